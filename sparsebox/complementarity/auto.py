"""The default method for complementarity problems: a chain of methods, each a fallback.

Active-set steps come first, then pseudo-transient continuation if F is strongly nonlinear, then
the interior method. Restarts follow, for an F that is not monotone. docs/algorithms.md has the
table of stages.
"""

from functools import partial

import scipy.sparse as sp

from sparsebox.complementarity.active_set import CURVED, ActiveSet, active_set
from sparsebox.complementarity.course import land_on_bounds
from sparsebox.complementarity.interior import interior
from sparsebox.complementarity.problem import Complementarity, base_of
from sparsebox.complementarity.semismooth import FischerBurmeister
from sparsebox.complementarity.transient import ProjectedFlow
from sparsebox.core.stages import UNSETTLED, Stage
from sparsebox.core.status import Status
from sparsebox.equations.auto import AutoOptions, RootSearch
from sparsebox.equations.system import SystemPoint
from sparsebox.equations.transient import pseudo_transient
from sparsebox.linalg.iterative.relaxation import relax
from sparsebox_kernels.vectors import norm

# A solve by the interior method is taken to cost this many active-set steps. Step k is "on
# schedule" if it pins or releases from 1 to n^(1 - k / this) variables, and then needs less fall in
# the residual to avoid counting as slow. The count of slow steps restarts when a step changes some
# variables, but at most 1 - 1 / this of the fewest so far.
_INTERIOR_COST = 30
# An active-set step counts as slow if it leaves at least this fraction of the residual norm, and
# slow steps lead to the interior method. While the number of changes to the active set is falling
# on schedule, _SLOW_RATIO_ON_SCHEDULE applies instead.
_SLOW_RATIO = 0.7
# If step k changes at least one and at most n^(1 - k / _INTERIOR_COST) members of the active set,
# it counts as slow only if it leaves at least this fraction of the residual norm. Where a free
# boundary moves steadily, as in cavitation, the residual may hardly fall until the set has settled.
_SLOW_RATIO_ON_SCHEDULE = 0.95
# The first active-set stage gives up after this many steps that hardly lower the residual. The
# count restarts when a step pins or releases some variables, but clearly fewer than any step
# before. One slow step alone is often followed by quick convergence.
_MAX_SLOW_STEPS = 2
# If the last step pinned or released at most this many variables, no multigrid or SOR sweeps are
# run before the next. Newton steps settle so few changes without help.
_FEW_CHANGES = 5
# Projected SOR sweeps, which predict the active set before a Newton step, are used only if each
# diagonal entry of the Jacobian exceeds this fraction of its row's 1-norm. With about half, they
# converge even without symmetry.
_MIN_DIAGONAL_DOMINANCE = 0.45


def auto(problem: Complementarity, start: SystemPoint, options: AutoOptions) -> Status:
    stages, run_in_turn = problem.monitor.stages, problem.monitor.stages.run_in_turn
    quick = ActiveSet(problem, start, shifts=(0.0,), yields_to_curvature=True)
    curved = stages.run("active-set", partial(_active_set, problem, quick)) == CURVED
    follow_flow = partial(_pseudo_transient, problem, start)
    run_in_turn(
        Stage("pseudo-transient", follow_flow, lambda: curved),
        Stage("interior", partial(_interior, problem, start)),
    )
    problem.stop_at_conflict(start)
    # The remaining stages are for an F that is not monotone, whose residual can have local minima.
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
    merit, least_changes, slow_steps = norm(method.merits(start)), method.changes, 0
    while slow_steps < _MAX_SLOW_STEPS:
        if nearer := _predict_active_set(problem, method, first=method.point is start):
            method.move_to(nearer)
        if (failure := method.step()) is not None:
            break
        problem.monitor.step(method.point, method.factor)
        before, merit, steps = merit, norm(method.merits(method.point)), steps + 1
        settling = 0 < method.changes <= least_changes * (1 - 1 / _INTERIOR_COST)
        # The steps are on schedule if they change the active set no more than a geometric fall from
        # n changes to 1 in _INTERIOR_COST steps would. Less decrease is then asked of them.
        on_time = 0 < method.changes <= start.z.size ** (1 - steps / _INTERIOR_COST)
        slow = merit >= (_SLOW_RATIO_ON_SCHEDULE if on_time else _SLOW_RATIO) * before
        slow_steps = 0 if settling else slow_steps + slow
        least_changes = min(least_changes, method.changes)
    problem.monitor.stages.explain(failure or UNSETTLED)
    return failure or UNSETTLED


def _pseudo_transient(problem: Complementarity, start: SystemPoint) -> None:
    pseudo_transient(ProjectedFlow(problem, start))


def _interior(problem: Complementarity, start: SystemPoint) -> None:
    """Run the interior method, and then put the nearly active variables on their bounds.

    Rounding in large rows can end the path before small variables have reached their bounds.
    """
    interior(problem, start)
    land_on_bounds(problem)
    problem.monitor.check()


def _predict_active_set(
    problem: Complementarity, method: ActiveSet, first: bool
) -> SystemPoint | None:
    """Return a point with a better active set, found by multigrid or projected SOR, or None.

    Newton steps alone would move the edge of the active set by one mesh cell at a time.
    """
    point, algebra, box = method.point, problem.algebra, problem.box
    if method.changes <= _FEW_CHANGES:
        return None
    if not isinstance(jacobian := problem.jacobian(point), sp.csr_array):
        return None
    if algebra.multigrid_leads("newton", jacobian):
        step_box = box.around(point.z)
        d = algebra.predict_active_set("newton", jacobian, point.residual, step_box, method.changes)
        z = None if d is None or not d.any() else box.step_to(point.z, d)
    elif first or algebra.last_used in ("dense", "banded"):
        return None
    else:
        z = relax(jacobian, point.z, point.residual, box, _MIN_DIAGONAL_DOMINANCE)
    return nearer if z is not None and (nearer := problem.evaluate(z)).finite else None
