"""The default method for complementarity problems."""

import contextlib

import numpy as np
import scipy.sparse as sp

from sparsebox.complementarity.active_set import ActiveSet
from sparsebox.complementarity.interior import CentralPath
from sparsebox.complementarity.problem import Complementarity, base_of
from sparsebox.complementarity.semismooth import FischerBurmeister
from sparsebox.core.status import Status, Stop
from sparsebox.equations.auto import AutoOptions, descend, settle
from sparsebox.equations.newton import projected_newton
from sparsebox.equations.patience import Patience
from sparsebox.equations.restarts import restart
from sparsebox.equations.stationarity import at_rounding_level
from sparsebox.equations.system import Iterate
from sparsebox.linalg.iterative.relaxation import relax
from sparsebox_kernels.vectors import max_abs


def auto(problem: Complementarity, start: Iterate, options: AutoOptions) -> Status:
    try:
        return _solve(problem, start, options)
    except Stop as stop:
        if stop.status is Status.SUCCESS:
            _land_on_bounds(problem)
        raise


def _solve(problem: Complementarity, start: Iterate, options: AutoOptions) -> Status:
    reached = _active_set(problem, start)
    _follow_path(problem, reached if reached.norm < 0.1 * start.norm else start)
    system = FischerBurmeister(problem, 1 / problem.row_sizes(start))
    best = descend(system, system.lift(problem.move_inside(problem.best())))
    if not at_rounding_level(system, best):
        _perturb(problem, base_of(best))
    for attempt in range(options.restarts_for(start.z.size) // 3):
        if at_rounding_level(system, best):
            break
        point = problem.evaluate(restart(problem.box, start.z, best.z, attempt))
        if point.finite:
            _follow_path(problem, point)
            best = min(best, descend(system, system.lift(point)), key=lambda p: p.norm)
    return settle(system, best)


def _active_set(problem: Complementarity, start: Iterate) -> Iterate:
    """Take active-set steps for as long as the set is settling quickly."""
    problem.monitor.enter("active-set")
    method = ActiveSet(problem, start)
    best, patience = start, Patience(method.merit(start), iterations=4)
    allowance, relaxing = 2, True
    while allowance and patience.remains:
        before = method.changes
        if not method.step():
            break
        problem.monitor.step(method.point)
        if patience.note(method.merit(method.point)):
            best = method.point
        # On a grid the edge of the active set creeps a cell at a time.
        if method.changes > max(0.7 * before, 5):
            allowance -= 1
        if relaxing and method.changes > 5 and problem.algebra.last_used not in ("dense", "banded"):
            relaxed = _relaxed(problem, method.point)
            method.point, relaxing = relaxed or method.point, relaxed is not None
    return best


def _relaxed(problem: Complementarity, point: Iterate) -> Iterate | None:
    jacobian = problem.jacobian(point)
    if not isinstance(jacobian, sp.csr_array):
        return None
    z = relax(jacobian, point.z, point.residual, problem.box, dominance=0.45)
    return relaxed if z is not None and (relaxed := problem.evaluate(z)).finite else None


def _follow_path(problem: Complementarity, start: Iterate) -> None:
    """Follow the central path, and try to finish with active-set steps once it is near its end."""
    path = CentralPath(problem, start)
    patience, near = Patience(path.merit, iterations=12), 1e-7
    while patience.remains and path.step():
        problem.monitor.enter("interior")
        problem.monitor.step(path.point)
        patience.note(path.merit)
        if path.merit < near:
            _active_set(problem, path.point)
            near = 1e-4 * path.merit


def _perturb(problem: Complementarity, point: Iterate) -> None:
    """Billups's proximal perturbation: solve F + pull * (x - centre), move the centre, repeat.

    The centres follow -F whatever the merit function does, and so leave its local minima.
    """
    scale, pull = 1 / problem.row_sizes(point), 1.0
    plain = FischerBurmeister(problem, scale)
    goal, far = 0.5 * plain.lift(point).norm, 1e4 * (1 + max_abs(point.z))
    for _ in range(20):
        problem.monitor.enter("proximal")
        system = FischerBurmeister(problem, scale, pull=pull, centre=point.z)
        first = system.lift(point)
        reached = projected_newton(system, first, goal=0.01 * first.norm)
        if reached.norm > 0.01 * first.norm:
            pull *= 5
            continue
        point, pull = base_of(reached), pull / 2
        if max_abs(point.z) > far:
            break
        if plain.lift(point).norm < goal:
            point = base_of(descend(plain, plain.lift(point)))
            goal = 0.5 * plain.lift(point).norm


def _land_on_bounds(problem: Complementarity) -> None:
    """Put the active variables of the solution exactly on their bounds, if it stays a solution."""
    point, monitor = problem.best(), problem.monitor
    z = problem.box.snapped(point.z, monitor.tol)
    if np.array_equal(z, point.z):
        return
    with contextlib.suppress(Stop):
        landed = problem.evaluate(z)
        monitor.offer(landed)
        method = ActiveSet(problem, landed, least_shift=1e-7)
        for _ in range(5):  # each step offers its Newton point
            if monitor.best is not point or not method.point.finite or not method.step():
                break
