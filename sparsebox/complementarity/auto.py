"""The default method for complementarity problems."""

import contextlib
from functools import partial

import numpy as np
import scipy.sparse as sp

from sparsebox.complementarity.active_set import ActiveSet
from sparsebox.complementarity.interior import interior
from sparsebox.complementarity.problem import Complementarity, base_of
from sparsebox.complementarity.proximal import perturb
from sparsebox.complementarity.semismooth import FischerBurmeister
from sparsebox.core.stages import UNSETTLED, Stage
from sparsebox.core.status import Status, Stop
from sparsebox.equations.auto import AutoOptions, RootSearch
from sparsebox.equations.system import SystemPoint
from sparsebox.linalg.iterative.relaxation import relax

_INTERIOR_COST = 30  # of a whole solve, in active-set steps
_CONVERGING = 0.7  # of the residual is the most that a useful Newton step leaves
_SETBACKS = 2  # one alone is often followed by quick convergence
_FEW_CHANGES = 5  # Newton steps settle so few alone
_DOMINANCE = 0.45  # of its row: with about half, sweeps converge even without symmetry
_LANDING_STEPS, _LANDING_SHIFT = 5, 1e-7  # the face is known, but may be singular


def auto(problem: Complementarity, start: SystemPoint, options: AutoOptions) -> Status:
    try:
        return _solve(problem, start, options)
    except Stop as stop:
        if stop.status is Status.SUCCESS:
            _land_on_bounds(problem)
        raise


def _solve(problem: Complementarity, start: SystemPoint, options: AutoOptions) -> Status:
    run_in_turn = problem.monitor.stages.run_in_turn
    run_in_turn(
        Stage("active-set", partial(_active_set, problem, start)),
        Stage("interior", partial(_interior, problem, start)),
    )
    problem.stop_at_conflict(start)
    # The rest is for an F that is not monotone, whose merit functions have local minima.
    system = FischerBurmeister(problem, 1 / problem.row_sizes(start))
    search = RootSearch(system, first := system.lift(problem.move_inside(problem.best())))
    run_in_turn(
        Stage("newton", partial(search.newton, first)),
        Stage("levenberg-marquardt", search.go_on),
        Stage("proximal", lambda: perturb(problem, base_of(search.best)), search.is_unfinished),
    )
    for attempt in range(options.costly_restarts_for(start.z.size)):
        if not search.is_unfinished():
            break
        if (point := search.restart(start, attempt)).finite:
            run_in_turn(
                Stage("interior", partial(interior, problem, base_of(point))),
                Stage("newton", partial(search.newton, point)),
                Stage("levenberg-marquardt", search.go_on),
            )
    return search.conclude()


def _active_set(problem: Complementarity, start: SystemPoint) -> None:
    """Take active-set steps while they promise to finish sooner than the interior method."""
    method, explain = ActiveSet(problem, start, shifts=(0.0,)), problem.monitor.stages.explain
    merit, least_changes, setbacks = method.merit(start), method.changes, 0
    while setbacks < _SETBACKS:
        if nearer := _nearer(problem, method, first=method.point is start):
            method.move_to(nearer)
        if (failure := method.step()) is not None:
            return explain(failure)
        problem.monitor.step(method.point)
        before, merit = merit, method.merit(method.point)
        settling = 0 < method.changes <= least_changes * (1 - 1 / _INTERIOR_COST)
        setbacks = 0 if settling else setbacks + (merit >= _CONVERGING * before)
        least_changes = min(least_changes, method.changes)
    explain(UNSETTLED)


def _interior(problem: Complementarity, start: SystemPoint) -> None:
    """Rounding in large rows can end the path before small variables have reached their bounds."""
    interior(problem, start)
    _land_on_bounds(problem)
    problem.monitor.check()


def _nearer(problem: Complementarity, method: ActiveSet, first: bool) -> SystemPoint | None:
    """A point with a better active set, whose edge Newton steps would move a cell at a time."""
    point, algebra, box = method.point, problem.algebra, problem.box
    if method.changes <= _FEW_CHANGES:
        return None
    if not isinstance(jacobian := problem.jacobian(point), sp.csr_array):
        return None
    if algebra.multigrid("newton", jacobian):
        room = box.around(point.z)
        d = algebra.approach("newton", jacobian, point.residual, room, method.changes)
        z = None if d is None or not d.any() else box.step_to(point.z, d)
    elif first or algebra.last_used in ("dense", "banded"):
        return None
    else:
        z = relax(jacobian, point.z, point.residual, box, _DOMINANCE)
    return nearer if z is not None and (nearer := problem.evaluate(z)).finite else None


def _land_on_bounds(problem: Complementarity) -> None:
    """Put the active variables of the best point on their bounds, unless it is then worse."""
    point, monitor, solved = problem.best(), problem.monitor, problem.monitor.solved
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
    if solved and not monitor.solved:
        monitor.keep(point)
