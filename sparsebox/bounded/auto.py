"""The default method for minimisation with bounds: a race of stages, each from the best point.

Without second derivatives it starts with the quasi-Newton method UBOPT. Projected Newton joins if a
Hessian is given or is cheap to estimate. If that ends and there are bounds, the projected interior
method takes over, and projected Newton ends the solve on the face that it finds.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.course import BoxCourse
from sparsebox.bounded.faces import FaceFinder
from sparsebox.bounded.framework import SearchOptions, iterates
from sparsebox.bounded.limited_memory import LimitedMemory
from sparsebox.bounded.problem import Minimisation
from sparsebox.bounded.projected_interior import ProjectedInteriorOptions, projected_interior
from sparsebox.bounded.projected_newton import NewtonDirections
from sparsebox.bounded.ubopt import ReducedHessian, UboptOptions
from sparsebox.bounded.valleys import Valley
from sparsebox.core.schedule import Runner, Steps, race
from sparsebox.core.stages import UNSETTLED
from sparsebox.core.status import Conflict, Status
from sparsebox.core.types import Vector
from sparsebox.derivatives.symmetric import DENSE_ON_REQUEST_UP_TO, DENSE_UP_TO, Effort
from sparsebox.equations.conflicts import Tangent, conflicting_rows, signs_at_a_solution
from sparsebox.equations.restarts import every_kind_of_restart
from sparsebox.sparse.matrices import is_finite
from sparsebox_kernels.methods.paths import NEAR_LOWER, NEAR_UPPER
from sparsebox_kernels.vectors import max_abs

MAX_WORKING_SET_CHANGES = 25  # So many factorisations cost about one whole interior solve.
_SETTLED_CHANGE_FACTOR = 0.1  # Times sqrt(n), the length of an active set's edge on a grid.
_FIRST_PATTERN_SEARCH = 50  # By this iteration a well-conditioned problem is solved anyway.
_PATTERN_SEARCH_GROWTH = 4  # All the failed searches then cost a third more than the last.
_EXPECTED_NEWTON_STEPS = 5  # About so many finish a solve that quasi-Newton steps have begun.
_DIVERGENCE_RATIO = 100  # A proof of unboundedness is sought once x has grown so much.
_SHORTEST_TURN = 100  # Quasi-Newton steps solve most small problems within so many gradients.


@dataclass(frozen=True)
class AutoOptions(UboptOptions):
    cubic_secant: bool = True


def auto(problem: Minimisation, start: BoxPoint, options: AutoOptions) -> None:
    monitor, second, n = problem.monitor, problem.objective.second, problem.box.size
    # Differences of a gradient that is itself made of differences would be mostly noise. A fit's
    # gradient costs a whole Jacobian, and its own stages have used curvature already.
    is_sound = problem.objective.exact_gradient and not problem.is_nonlinear_fit
    is_sound &= second.may_difference
    may_be_dense, is_given = is_sound and n <= DENSE_ON_REQUEST_UP_TO, second.available
    uses_pairs = n > DENSE_ON_REQUEST_UP_TO or problem.algebra.has_preconditioner
    directions, search = _NewtonUntilUnsettled(problem, options), _PatternSearch(problem)

    def quasi_newton_steps() -> Steps:
        kind = (
            LimitedMemory(problem, options.memory)
            if uses_pairs
            else ReducedHessian(problem, options)
        )
        for _ in iterates(problem, point(), kind, options):
            if search.succeeds():
                return monitor.stages.hand_over("the Hessian proves sparse")
            yield None

    def newton_steps(allowance: float = MAX_WORKING_SET_CHANGES) -> Steps:
        if may_be_dense and not is_given:
            second.request_dense()
        return directions.steps(point(), allowance)

    def interior_steps() -> Steps:
        _stop_if_unbounded(problem, start)
        projected_interior(problem, problem.best(), ProjectedInteriorOptions())
        yield from ()

    def point() -> BoxPoint:
        return problem.best() if len(monitor.stages.records) > first_record else start

    def has_hessian() -> bool:
        is_small = n <= DENSE_UP_TO and second.may_difference and quasi_newton.has_ended
        return second.available or may_be_dense or is_small

    def has_faces() -> bool:
        return newton.has_ended and bool(np.isfinite([problem.box.lb, problem.box.ub]).any())

    first_record = len(monitor.stages.records) + 1
    quasi_newton = Runner(
        "limited-memory" if uses_pairs else "ubopt",
        quasi_newton_steps,
        lambda: not is_given,
        resumes=False,
    )
    newton = Runner("projected-newton", newton_steps, has_hessian, resumes=False)
    interior = Runner("projected-interior", interior_steps, has_faces)
    last = Runner("projected-newton", partial(newton_steps, np.inf), lambda: interior.has_ended)
    first = max(_EXPECTED_NEWTON_STEPS * n, _SHORTEST_TURN)
    race(monitor, quasi_newton, newton, interior, last, first=first, work=lambda: monitor.njev)


class AutoCourse(BoxCourse):
    def land(self, status: Status) -> None:
        if status in (Status.STALLED, Status.UNBOUNDED):
            assert isinstance(self.monitor.start, BoxPoint)
            _stop_if_unbounded(self.problem, self.monitor.start)


def _stop_if_unbounded(problem: Minimisation, start: BoxPoint) -> None:
    """Stop with UNBOUNDED if x has grown large and the gradient shows that f has no minimum.

    The evidence is a set of gradient entries that are linear in x and cannot all meet the
    optimality conditions. There is then a line along which f keeps falling.
    """
    box, best, tol = problem.box, problem.best().x, problem.monitor.verdict.given_tol
    diverged = max_abs(best) > _DIVERGENCE_RATIO * max_abs(start.x)
    if not (diverged and problem.objective.second.exact and is_finite(problem.hessian(start))):
        return
    problem.monitor.check_after_stall()
    slopes = Tangent(problem.objective.gradient_at, start.x, start.gradient, problem.hessian(start))
    linear, sides = slopes.holds_at(best), signs_at_a_solution(box)
    witnesses = every_kind_of_restart(box, start.x, best)
    rows = conflicting_rows(slopes, linear, sides, box, tol, problem.algebra, witnesses)
    if rows is not None:
        raise Conflict(Status.UNBOUNDED, rows)


class _PatternSearch:
    """Looks for the Hessian's pattern now and then, with as many gradients as the steps so far."""

    def __init__(self, problem: Minimisation) -> None:
        self._problem = problem
        self._due = _FIRST_PATTERN_SEARCH if problem.box.size > DENSE_UP_TO else np.inf

    def succeeds(self) -> bool:
        if (steps := self._problem.monitor.nit) < self._due:
            return False
        self._due = _PATTERN_SEARCH_GROWTH * steps
        # A switch pays only if the remaining Hessians cost fewer gradients than the steps so far.
        effort = Effort(min(steps // _EXPECTED_NEWTON_STEPS, DENSE_UP_TO), steps)
        return self._problem.objective.find_hessian_pattern(self._problem.best().x, effort)


class _NewtonUntilUnsettled(NewtonDirections):
    """Gives Newton directions until the working set proves slow to settle.

    While that set is changing, `FaceFinder` predicts it from the quadratic model.
    """

    def __init__(self, problem: Minimisation, options: SearchOptions) -> None:
        super().__init__(problem.curvature)
        self._problem, self._options, self._changes = problem, options, problem.box.size
        self._faces, self._valley = FaceFinder(problem), Valley(problem, options)
        self._allowance: float = MAX_WORKING_SET_CHANGES

    def steps(self, point: BoxPoint, allowance: float) -> Steps:
        self._allowance = allowance
        while True:
            for point in iterates(self._problem, point, self, self._options):  # noqa: B007, B020
                yield None
            if not self._valley.found:
                return
            point = self._valley.follow(point)

    def at(self, point: BoxPoint) -> tuple[Vector, float] | None:
        if self._valley.found:
            return None
        if self._allowance <= 0 and self._curvature.has_factored:
            self._problem.monitor.stages.hand_over(UNSETTLED)
            return None
        return super().at(point)

    def learn(self, old: BoxPoint, new: BoxPoint) -> None:
        super().learn(old, new)
        self._valley.note(new)
        self._changes = int(np.count_nonzero(old.working != new.working))
        self._allowance -= bool(self._changes)

    def _newton(self, point: BoxPoint) -> Vector:
        settled = self._changes < _SETTLED_CHANGE_FACTOR * point.x.size**0.5
        if settled or (d := self._faces.step(point, self._changes)) is None:
            return super()._newton(point)
        # The step may release bounds, so every variable that it moves leaves the working set.
        point.flags[d != 0] &= NEAR_LOWER | NEAR_UPPER
        return d
