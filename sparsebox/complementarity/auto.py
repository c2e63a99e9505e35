"""The default method for complementarity problems: a race of stages, and then restarts.

Active-set steps lead. The interior method follows, or pseudo-transient continuation if F is
strongly nonlinear. The restarts are for an F that is not monotone.

The stages are listed in `_Stages.runners`. To add one, write a method there that returns its
`Steps`, and give it a line in the list. `core.schedule` has the rules of the race.
"""

from functools import cache, partial

import scipy.sparse as sp

from sparsebox.complementarity.active_set import CURVED, ActiveSet
from sparsebox.complementarity.course import land_on_bounds
from sparsebox.complementarity.interior import interior_steps
from sparsebox.complementarity.problem import Complementarity, base_of
from sparsebox.complementarity.semismooth import FischerBurmeister
from sparsebox.complementarity.transient import ProjectedFlow
from sparsebox.core.schedule import (
    SECOND,
    SLOW_PROGRESS,
    Runner,
    Steps,
    one_turn,
    race,
    winner_first,
)
from sparsebox.core.status import Status
from sparsebox.equations.auto import AutoOptions
from sparsebox.equations.homotopy import FixedPointHomotopy, homotopy_steps
from sparsebox.equations.pattern_race import race_for_pattern
from sparsebox.equations.search import RootSearch
from sparsebox.equations.system import SystemPoint
from sparsebox.equations.transient import pseudo_transient
from sparsebox.linalg.iterative.relaxation import relax

_FEW_CHANGES = 5  # Newton's steps settle so few changes of the active set without help.
# With about half of each row's 1-norm on the diagonal, SOR converges even without symmetry.
_MIN_DIAGONAL_DOMINANCE = 0.45


def auto(problem: Complementarity, start: SystemPoint, options: AutoOptions) -> Status:
    monitor = problem.monitor
    start, anderson = race_for_pattern(problem, start)
    start = problem.with_jacobian(start)
    race(monitor, *winner_first(monitor, _Stages(problem, start).runners(*anderson)))
    system = FischerBurmeister(problem, 1 / problem.row_sizes(start))
    search = RootSearch(system, system.lift(problem.move_inside(problem.best())))
    for _, point in search.restarts(start, options.costly_restarts_for(start.z.size)):
        one_turn(monitor, Runner("interior", partial(interior_steps, problem, base_of(point))))
        search.descend_from(point)
    return search.conclude()


class _Stages:
    """Plain active-set steps and their rivals. Why those steps failed decides which come next."""

    def __init__(self, problem: Complementarity, start: SystemPoint) -> None:
        self._problem, self._start = problem, start
        self._quick = ActiveSet(problem, start, shifts=(0.0,), yields_to_curvature=True)
        self._stop_at_conflict = cache(partial(problem.stop_at_conflict, start))  # checked once

    def runners(self, *anderson: Runner) -> list[Runner]:
        slow = partial(Runner, progress=SLOW_PROGRESS)
        return [
            Runner("active-set", self._unshifted),
            slow("pseudo-transient", self._transient, handicap=self._if_curved),
            slow("interior", self._interior, after=self._land),
            Runner("active-set", self._shifted, when=self._may_need_shifts),
            slow("homotopy", self._homotopy, handicap=lambda: SECOND),
            *anderson,
        ]

    def _unshifted(self) -> Steps:
        return self._quick.steps(partial(_predict_active_set, self._problem, self._start))

    def _transient(self) -> Steps:
        return pseudo_transient(ProjectedFlow(self._problem, self._start))

    def _interior(self) -> Steps:
        return interior_steps(self._problem, self._start)

    def _shifted(self) -> Steps:
        return ActiveSet(self._problem, self._quick.point).steps()

    def _homotopy(self) -> Steps:
        problem = self._problem
        inside = problem.move_inside(self._start)
        curve = FixedPointHomotopy(problem, inside, problem.row_sizes(inside))
        return homotopy_steps(curve, lambda end: ActiveSet(problem, end).steps())

    def _if_curved(self) -> float:
        return 1 if self._quick.failure == CURVED else SECOND

    def _may_need_shifts(self) -> bool:
        return self._quick.failure not in ("", CURVED)

    def _land(self, _: object) -> None:
        """Rounding in large rows can end the path before small variables reach their bounds."""
        land_on_bounds(self._problem)
        self._problem.monitor.check()
        self._stop_at_conflict()


def _predict_active_set(problem: Complementarity, start: SystemPoint, method: ActiveSet) -> None:
    """Move to a point with a better active set, if multigrid or projected SOR finds one.

    Newton steps alone would move the edge of the active set by one mesh cell at a time.
    """
    point, algebra, box = method.point, problem.algebra, problem.box
    if method.changes <= _FEW_CHANGES:
        return
    if not isinstance(jacobian := problem.jacobian(point), sp.csr_array):
        return
    if algebra.multigrid_leads("newton", jacobian):
        step_box = box.around(point.z)
        d = algebra.predict_active_set("newton", jacobian, point.residual, step_box, method.changes)
        z = None if d is None or not d.any() else box.step_to(point.z, d)
    elif point is start or algebra.last_used in ("dense", "banded"):
        return
    else:
        z = relax(jacobian, point.z, point.residual, box, _MIN_DIAGONAL_DOMINANCE)
    if z is not None and (nearer := problem.evaluate(z)).finite:
        method.move_to(nearer)
