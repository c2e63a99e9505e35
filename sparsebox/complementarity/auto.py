"""The default method for complementarity problems."""

import contextlib

import numpy as np
import scipy.sparse as sp

from sparsebox.complementarity.active_set import ActiveSet
from sparsebox.complementarity.interior import interior
from sparsebox.complementarity.problem import Complementarity, base_of
from sparsebox.complementarity.semismooth import FischerBurmeister
from sparsebox.core.status import Status, Stop
from sparsebox.equations.auto import AutoOptions, descend, settle
from sparsebox.equations.newton import projected_newton
from sparsebox.equations.restarts import restart
from sparsebox.equations.stationarity import at_rounding_level
from sparsebox.equations.system import SystemPoint
from sparsebox.linalg.iterative.relaxation import relax
from sparsebox_kernels.vectors import max_abs

_INTERIOR_COST = 30  # of a whole solve, in active-set steps
_CONVERGING = 0.7  # of the residual is the most that a useful Newton step leaves
_SETBACKS = 2  # one alone is often followed by quick convergence
_BETTER_START = 0.1  # of the first residual: a smaller gain does not repay starting on the bounds
_FEW_CHANGES = 5  # Newton steps settle so few alone
_PROXIMAL_ROUNDS = 20  # the pull can then span fourteen orders of magnitude
_SUBPROBLEM_SOLVED = 0.01  # of its first residual: the centre needs no more accuracy
_RUN_OFF = 1e4  # times the size of the first centre
_LANDING_STEPS, _LANDING_SHIFT = 5, 1e-7  # the face is known, but may be singular


def auto(problem: Complementarity, start: SystemPoint, options: AutoOptions) -> Status:
    try:
        return _solve(problem, start, options)
    except Stop as stop:
        if stop.status is Status.SUCCESS:
            _land_on_bounds(problem)
        raise


def _solve(problem: Complementarity, start: SystemPoint, options: AutoOptions) -> Status:
    run = problem.monitor.stages.run
    reached = run("active-set", _active_set, problem, start)
    is_better = reached.norm < _BETTER_START * start.norm
    run("interior", interior, problem, reached if is_better else start)
    system = FischerBurmeister(problem, 1 / problem.row_sizes(start))
    best = descend(system, system.lift(problem.move_inside(problem.best())))
    if not at_rounding_level(system, best):
        run("proximal", _perturb, problem, base_of(best))
    for attempt in range(options.costly_restarts_for(start.z.size)):
        if at_rounding_level(system, best):
            break
        point = problem.evaluate(restart(problem.box, start.z, best.z, attempt))
        if point.finite:
            problem.monitor.note(f"restart {attempt + 1}")
            run("interior", interior, problem, point)
            best = min(best, descend(system, system.lift(point)), key=lambda p: p.norm)
    return settle(system, best)


def _active_set(problem: Complementarity, start: SystemPoint) -> SystemPoint:
    """Take active-set steps while they promise to finish sooner than the interior method."""
    method, explain = ActiveSet(problem, start, shifts=(0.0,)), problem.monitor.stages.explain
    best, merit = start, method.merit(start)
    least_merit, least_changes, setbacks = merit, method.changes, 0
    while setbacks < _SETBACKS:
        if nearer := _nearer(problem, method, first=method.point is start):
            method.move_to(nearer)
        if (failure := method.step()) is not None:
            explain(failure)
            return best
        problem.monitor.step(method.point)
        before, merit = merit, method.merit(method.point)
        settling = 0 < method.changes <= least_changes * (1 - 1 / _INTERIOR_COST)
        setbacks = 0 if settling else setbacks + (merit >= _CONVERGING * before)
        least_changes = min(least_changes, method.changes)
        if merit < least_merit:
            best, least_merit = method.point, merit
    explain("the active set is not settling")
    return best


def _nearer(problem: Complementarity, method: ActiveSet, first: bool) -> SystemPoint | None:
    """A point with a better active set, whose edge Newton steps would move a cell at a time."""
    point, algebra, box = method.point, problem.algebra, problem.box
    if method.changes <= _FEW_CHANGES:
        return None
    if not isinstance(jacobian := problem.jacobian(point), sp.csr_array):
        return None
    if algebra.multigrid("newton", jacobian):
        d = algebra.approach(
            "newton", jacobian, point.residual, box.around(point.z), method.changes
        )
        z = None if d is None or not d.any() else box.step_to(point.z, d)
    elif first or algebra.last_used in ("dense", "banded"):
        return None
    else:
        z = relax(jacobian, point.z, point.residual, box, dominance=0.45)
    return nearer if z is not None and (nearer := problem.evaluate(z)).finite else None


def _perturb(problem: Complementarity, point: SystemPoint) -> None:
    """Billups's proximal perturbation: solve F + pull * (x - centre), move the centre, repeat.

    The centres follow -F whatever the merit function does, and so leave its local minima.
    """
    scale, pull = 1 / problem.row_sizes(point), 1.0
    plain = FischerBurmeister(problem, scale)
    goal, far = 0.5 * plain.lift(point).norm, _RUN_OFF * (1 + max_abs(point.z))
    for _ in range(_PROXIMAL_ROUNDS):
        system = FischerBurmeister(problem, scale, pull=pull, centre=point.z)
        first = system.lift(point)
        reached = projected_newton(system, first, goal=_SUBPROBLEM_SOLVED * first.norm)
        if reached.norm > _SUBPROBLEM_SOLVED * first.norm:
            pull *= 5
            continue
        point, pull = base_of(reached), pull / 2
        if max_abs(point.z) > far:
            break
        if plain.lift(point).norm < goal:
            point = base_of(projected_newton(plain, plain.lift(point)))
            goal = 0.5 * plain.lift(point).norm


def _land_on_bounds(problem: Complementarity) -> None:
    """Put the active variables of the solution exactly on their bounds, if it stays a solution."""
    point, monitor = problem.best(), problem.monitor
    z = problem.box.snapped(point.z, max(monitor.goal, point.optimality))
    if np.array_equal(z, point.z):
        return
    with contextlib.suppress(Stop):
        landed = problem.evaluate(z)
        if landed.finite and not monitor.passes(landed):
            method = ActiveSet(problem, landed, shifts=(_LANDING_SHIFT,))
            for _ in range(_LANDING_STEPS):  # each step offers its Newton point
                if method.step() or monitor.passes(method.point):
                    break
    if not monitor.solved:
        monitor.keep(point)
