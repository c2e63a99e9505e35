"""The default method for complementarity problems."""

import contextlib
from functools import partial

import numpy as np
import scipy.sparse as sp

from sparsebox.complementarity.active_set import CURVED, ActiveSet, active_set
from sparsebox.complementarity.interior import interior
from sparsebox.complementarity.problem import Complementarity, base_of
from sparsebox.complementarity.semismooth import FischerBurmeister
from sparsebox.complementarity.transient import ProjectedFlow
from sparsebox.core.stages import UNSETTLED, Stage
from sparsebox.core.status import Status, Stop
from sparsebox.equations.auto import AutoOptions, RootSearch
from sparsebox.equations.system import SystemPoint
from sparsebox.equations.transient import pseudo_transient
from sparsebox.linalg.iterative.relaxation import relax
from sparsebox_kernels.vectors import norm

_INTERIOR_COST = 30  # of a whole solve, in active-set steps
_CONVERGING = 0.7  # of the residual is the most that a useful Newton step leaves
_FALLING = 0.95  # of the residual: enough, while the active set is settling in time
_SETBACKS = 2  # one alone is often followed by quick convergence
_FEW_CHANGES = 5  # Newton steps settle so few alone
_DOMINANCE = 0.45  # of its row: with about half, sweeps converge even without symmetry
_LANDING_STEPS, _LANDING_SHIFT = 5, 1e-7  # the face is known, but may be singular


def auto(problem: Complementarity, start: SystemPoint, options: AutoOptions) -> Status:
    try:
        return _solve(problem, start, options)
    except Stop as stop:
        # Active-set steps land by themselves, and leave off a bound only what belongs off it.
        last_method = problem.monitor.stages.records[-1]["method"]
        if stop.status is Status.SUCCESS and last_method != "active-set":
            _land_on_bounds(problem)
        raise


def _solve(problem: Complementarity, start: SystemPoint, options: AutoOptions) -> Status:
    stages, run_in_turn = problem.monitor.stages, problem.monitor.stages.run_in_turn
    quick = ActiveSet(problem, start, shifts=(0.0,), yields_to_curvature=True)
    curved = stages.run("active-set", partial(_active_set, problem, quick)) == CURVED
    follow_flow = partial(_pseudo_transient, problem, start)
    run_in_turn(
        Stage("pseudo-transient", follow_flow, lambda: curved),
        Stage("interior", partial(_interior, problem, start)),
    )
    problem.stop_at_conflict(start)
    # The rest is for an F that is not monotone, whose merit functions have local minima.
    if not curved:
        resume = partial(active_set, problem, quick.point)
        run_in_turn(Stage("active-set", resume), Stage("pseudo-transient", follow_flow))
    system = FischerBurmeister(problem, 1 / problem.row_sizes(start))
    search = RootSearch(system, system.lift(problem.move_inside(problem.best())))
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


def _active_set(problem: Complementarity, method: ActiveSet) -> str:
    """Take active-set steps while they promise to finish sooner than the interior method."""
    start, failure, steps = method.point, None, 0
    merit, least_changes, setbacks = norm(method.merits(start)), method.changes, 0
    while setbacks < _SETBACKS:
        if nearer := _nearer(problem, method, first=method.point is start):
            method.move_to(nearer)
        if (failure := method.step()) is not None:
            break
        problem.monitor.step(method.point)
        before, merit, steps = merit, norm(method.merits(method.point)), steps + 1
        settling = 0 < method.changes <= least_changes * (1 - 1 / _INTERIOR_COST)
        # If the changes die out geometrically, they are ahead of this schedule or behind it.
        on_time = 0 < method.changes <= start.z.size ** (1 - steps / _INTERIOR_COST)
        slow = merit >= (_FALLING if on_time else _CONVERGING) * before
        setbacks = 0 if settling else setbacks + slow
        least_changes = min(least_changes, method.changes)
    problem.monitor.stages.explain(failure or UNSETTLED)
    return failure or UNSETTLED


def _pseudo_transient(problem: Complementarity, start: SystemPoint) -> None:
    pseudo_transient(ProjectedFlow(problem, start))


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
