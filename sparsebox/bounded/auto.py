"""The default method for minimisation with bounds: a race of stages, each from the best point.

Without second derivatives it starts with the quasi-Newton method UBOPT. Projected Newton joins if a
Hessian is given or is cheap to estimate. If that ends and there are bounds, the projected interior
method takes over, and projected Newton ends the solve on the face that it finds.

To add a stage, write a method of `_Stages` that yields after each iteration, and give it a `Runner`
in `auto`, which says when it may run. `core.schedule` has the rules of the race.
"""

from dataclasses import dataclass

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.course import BoxCourse
from sparsebox.bounded.faces import FaceFinder
from sparsebox.bounded.framework import Directions, SearchOptions, iterates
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
    stages = _Stages(problem, start, options)
    quasi_newton = Runner(
        "limited-memory" if stages.uses_pairs else "ubopt",
        stages.quasi_newton,
        when=lambda: not stages.was_given_hessian,
        resumes=False,
    )
    newton = Runner(
        "projected-newton",
        stages.newton,
        when=lambda: stages.has_hessian() or (quasi_newton.has_ended and stages.is_small()),
        resumes=False,
    )
    interior = Runner(
        "projected-interior", stages.interior, when=lambda: newton.has_ended and stages.has_bounds()
    )
    last_newton = Runner("projected-newton", stages.last_newton, when=lambda: interior.has_ended)
    runners = quasi_newton, newton, interior, last_newton

    # Work is counted in gradients, of which a dense Hessian by differences takes n.
    budget = max(_EXPECTED_NEWTON_STEPS * problem.box.size, _SHORTEST_TURN)
    race(problem.monitor, *runners, first=budget, work=lambda: problem.monitor.njev)


class _Stages:
    """The steps of each stage, and the facts that decide whether it runs."""

    def __init__(self, problem: Minimisation, start: BoxPoint, options: AutoOptions) -> None:
        self._problem, self._start, self._options = problem, start, options
        self._second = problem.objective.second
        self._earlier_turns = len(problem.monitor.stages.records)
        self._newton = _NewtonUntilUnsettled(problem, options)
        self._pattern_search = _PatternSearch(problem)
        is_large = problem.box.size > DENSE_ON_REQUEST_UP_TO
        self.uses_pairs = is_large or problem.algebra.has_preconditioner
        self.was_given_hessian = self._second.available
        # Differences of a differenced gradient would be mostly noise. A fit's gradient costs a
        # whole Jacobian, and its own stages have used curvature already.
        is_worthwhile = problem.objective.exact_gradient and not problem.is_nonlinear_fit
        self._may_be_dense = is_worthwhile and self._second.may_difference and not is_large

    def quasi_newton(self) -> Steps:
        problem, options = self._problem, self._options
        if self.uses_pairs:
            directions: Directions = LimitedMemory(problem, options.memory)
        else:
            directions = ReducedHessian(problem, options)
        for _ in iterates(problem, self._first_point(), directions, options):
            if self._pattern_search.succeeds():
                problem.monitor.stages.hand_over("the Hessian proves sparse")
                return
            yield None

    def newton(self, allowance: float = MAX_WORKING_SET_CHANGES) -> Steps:
        if self._may_be_dense and not self.was_given_hessian:
            self._second.request_dense()
        return self._newton.steps(self._first_point(), allowance)

    def interior(self) -> Steps:
        _stop_if_unbounded(self._problem, self._start)
        projected_interior(self._problem, self._problem.best(), ProjectedInteriorOptions())
        yield from ()  # It never pauses.

    def last_newton(self) -> Steps:
        return self.newton(allowance=np.inf)

    def has_hessian(self) -> bool:
        return self._second.available or self._may_be_dense

    def is_small(self) -> bool:
        """Whether even a noisy or costly Hessian by differences is worth a last try."""
        return self._problem.box.size <= DENSE_UP_TO and self._second.may_difference

    def has_bounds(self) -> bool:
        return bool(np.isfinite([self._problem.box.lb, self._problem.box.ub]).any())

    def _first_point(self) -> BoxPoint:
        turn = len(self._problem.monitor.stages.records) - self._earlier_turns
        return self._problem.best() if turn > 1 else self._start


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
        self._problem, self._options = problem, options
        self._changes = problem.box.size  # of the working set, in the last step
        self._faces, self._valley = FaceFinder(problem), Valley(problem, options)
        self._allowance: float = MAX_WORKING_SET_CHANGES

    def steps(self, point: BoxPoint, allowance: float) -> Steps:
        """Iterate. If H is factored, only `allowance` steps may change the working set."""
        self._allowance = allowance
        while True:
            for reached in iterates(self._problem, point, self, self._options):
                point = reached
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
        if self._changes:
            self._allowance -= 1

    def _newton(self, point: BoxPoint) -> Vector:
        settled = self._changes < _SETTLED_CHANGE_FACTOR * point.x.size**0.5
        if settled or (d := self._faces.step(point, self._changes)) is None:
            return super()._newton(point)
        # The step may release bounds, so every variable that it moves leaves the working set.
        point.flags[d != 0] &= NEAR_LOWER | NEAR_UPPER
        return d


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
