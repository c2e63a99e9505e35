"""A primal-dual barrier method with a filter search: the main stage of `auto`.

It follows Waechter and Biegler 2006. Each iteration takes a Newton step on

    g - J^T y = w_x,    y = w_s,    c(x) - s + delta * y = 0,    gaps * w = mu.

g is the gradient of f, J the Jacobian of c, and s the slacks. `gaps` are the distances of x and s
from their bounds, w holds their multipliers, and w_x and w_s are its signed sums by variable. The
penalty parameter delta is 0 until the constraints prove degenerate. If no step passes the filter,
a restoration phase reduces the violation. `subproblem` has the problem behind these equations,
and `update` the choice of the barrier parameter mu.
"""

import math
from collections.abc import Generator

import numpy as np

from sparsebox.constrained.course import Start
from sparsebox.constrained.infeasibility import Contradiction
from sparsebox.constrained.kkt import KktSystem
from sparsebox.constrained.lagrangian import Lagrangian
from sparsebox.constrained.path_following.barrier import (
    Barrier,
    Direction,
    Iterate,
    Primal,
    longest_step,
)
from sparsebox.constrained.path_following.directions import Directions
from sparsebox.constrained.path_following.filter import CoarseFilter
from sparsebox.constrained.path_following.restoration import KAPPA_RESTO, Restoration
from sparsebox.constrained.path_following.search import Step, filter_search
from sparsebox.constrained.path_following.start import (
    first_iterate,
    with_least_multipliers,
    with_multipliers,
)
from sparsebox.constrained.path_following.subproblem import NEGLIGIBLE_TOL_FRACTION, Subproblem
from sparsebox.constrained.path_following.update import BarrierUpdate
from sparsebox.constrained.program import Program
from sparsebox.core.factor import Factor
from sparsebox.core.schedule import Stride, finished
from sparsebox.core.stages import NO_STEP
from sparsebox.core.stagnation import Stagnation
from sparsebox.core.status import Status
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.vectors import max_abs, sum_abs

_TINY_STEP = 1e-2  # A run of shorter steps will not reach the constraints, so restoration begins.
_MAX_TINY_STEPS = 3
_WARM_SHORT_STEP = 0.3  # A shorter step counts against a warm start.
_MAX_WARM_SHORT_STEPS = 1  # A new active set may cost one; more show that mu is too small.
_QUADRATIC_RTOL = 1e-8  # Rounding may explain so small an error of the trapezoidal rule.
_DEEP_CUT = 0.3  # If the search cuts a step to this share, the next Hessian gets no smaller shift.


def follow_path(
    program: Program, lagrangian: Lagrangian, start: Start, stall_limit: int, adaptive: bool = True
) -> Status:
    return finished(path_steps(program, lagrangian, start, stall_limit, adaptive))


def path_steps(
    program: Program, lagrangian: Lagrangian, start: Start, stall_limit: int, adaptive: bool = True
) -> Generator[Stride, None, Status]:
    """Iterate until stalled. INFEASIBLE means a contradiction, so that no other path can help."""
    kkt = KktSystem(program)
    if start.y is not None:
        _follow_warm_start(_PathFollowing(program, kkt, lagrangian, start, adaptive))
        # The start may have been a solution up to rounding, which only the looser test accepts.
        program.monitor.check_after_stall()
        program.monitor.note("the warm start does not pay, so only its x is used")
    method = _PathFollowing(program, kkt, lagrangian, Start(start.values, None), adaptive)
    stagnation, coarse = Stagnation(math.inf, stall_limit), CoarseFilter(program.goal)
    contradiction, least_violation = Contradiction(program, start.values), math.inf
    while not stagnation.detected:
        if method.step():
            optimality = method.report()
        elif method.restore():
            optimality = math.inf
        else:
            stuck = method.at.primal.violation > program.goal
            program.monitor.stages.explain("the violation stays" if stuck else NO_STEP)
            break
        primal = method.at.primal
        is_blocked = primal.violation > max(KAPPA_RESTO * least_violation, program.goal)
        if is_blocked and contradiction.follows_from(primal.values, method.at.y):
            program.monitor.stages.explain("the constraints contradict each other")
            return Status.INFEASIBLE
        least_violation = min(least_violation, primal.violation)
        advanced = coarse.admits(primal.violation, primal.values.f)
        stagnation.record(optimality, advanced)
        program.monitor.linearisations += 1
        yield Stride(None, np.array([optimality]), advanced)
    return Status.STALLED


def _follow_warm_start(method: "_PathFollowing") -> None:
    """Go on from a warm start until the steps show that it was not near a solution."""
    short_steps = 0
    while short_steps <= _MAX_WARM_SHORT_STEPS and method.step():
        method.report()
        if method.is_struggling:
            short_steps += 1


class _PathFollowing:
    def __init__(
        self, program: Program, kkt: KktSystem, lagrangian: Lagrangian, start: Start, adaptive: bool
    ) -> None:
        self._program, self._lagrangian = program, lagrangian
        self._barrier, self._kkt = Barrier(program), kkt
        self.at, mu = first_iterate(self._barrier, self._kkt, lagrangian, start, spread=adaptive)
        self._subproblem = Subproblem(self._barrier, mu, self.at.primal)
        self._update = BarrierUpdate(self._subproblem, adaptive)
        self._is_quadratic = program.has_exact_hessian  # until a step shows otherwise
        self._is_degenerate = False  # If so, a quadratic penalty replaces the constraints.
        self._factor: Factor | None = None  # that of the last step
        self._last_length, self._least_shift, self._tiny_steps = 1.0, 0.0, 0

    def step(self) -> bool:
        """Take a Newton step. Return False if none passes, or the last few were all tiny."""
        if self._tiny_steps > _MAX_TINY_STEPS:
            return False
        subproblem, kkt = self._subproblem, self._kkt
        at = self.at = self._update.review(self.at, self._last_length)
        self._is_degenerate |= not self._update.is_free
        if self._is_degenerate:
            subproblem.update_penalty(at.y)
        if (step := self._search(at)) is None:
            return False
        shift = kkt.correction.shift
        self.at, self._last_length = self._moved(at, step), step.length
        self._program.monitor.describe(step=step.length, mu=subproblem.mu, shift=shift)
        # A shift suggests degeneracy too, since diverging multipliers bring negative curvature.
        self._is_degenerate |= shift > 0 or kkt.rank_deficient
        was_cut = step.length < _DEEP_CUT * min(1.0, step.direction.max_primal_step)
        self._least_shift = shift if was_cut else 0.0
        is_tiny = step.length < _TINY_STEP and max_abs(at.primal.residual) > self._program.goal
        self._tiny_steps = self._tiny_steps + 1 if is_tiny else 0
        return True

    def report(self) -> float:
        """Hand the iterate to the monitor, which may end the solve. Return its optimality."""
        return self._program.step(self.at.primal.values, self.at.y, self._factor).optimality

    @property
    def is_struggling(self) -> bool:
        return self._last_length < _WARM_SHORT_STEP or not self._update.is_free

    def restore(self) -> bool:
        """Cut the violation until the filter lets the method go on."""
        subproblem, barrier, start = self._subproblem, self._barrier, self.at.primal
        if max_abs(start.residual) <= NEGLIGIBLE_TOL_FRACTION * self._program.goal:
            return False
        self._program.monitor.note("restoring feasibility")
        subproblem.filter.forbid(*barrier.measures(start, subproblem.mu))

        def enough(at: Primal) -> bool:
            lower = at.violation <= KAPPA_RESTO * start.violation
            return lower and subproblem.filter.allows(*barrier.measures(at, subproblem.mu))

        restoration = Restoration(barrier, self._kkt, self._lagrangian.zero(start.values))
        if (restored := restoration.run(start, subproblem.mu, enough)) is None:
            return False
        # With w off the central path, the adaptive mu would rise at every restoration.
        central = subproblem.mu / restored.gaps
        self.at = with_multipliers(barrier, self._kkt, self._lagrangian, restored, central)
        self._update.forget_last_good()
        self._least_shift, self._tiny_steps = 0.0, 0
        return True

    def _search(self, at: Iterate) -> Step | None:
        subproblem, is_free = self._subproblem, self._update.is_free
        self._factor = None  # The old KKT matrix is freed before the new one is built.
        hessian = self._lagrangian.at(at.primal.values, at.y)
        try:
            directions = Directions(subproblem, self._kkt, hessian, at, is_free, self._least_shift)
            self._factor = directions.factor.for_gradients()
            direction = directions.corrected(self._update.least_mu)
            convex = self._is_quadratic and not directions.factor.shift
            if self._follows_mehrotra and convex and (step := self._whole_step(at, direction)):
                return step
            return filter_search(subproblem, directions, at, direction)
        except Singular:
            return None

    def _whole_step(self, at: Iterate, direction: Direction) -> Step | None:
        """Step as far as the bounds allow, with no search. Return None if f is not quadratic."""
        length = longest_step(direction.max_primal_step, self._subproblem.mu)
        trial = self._barrier.trial(at.primal, direction, length)
        old, new = at.primal.values, trial.values
        if new.smooth:
            trapezoid = 0.5 * (old.g + new.g) * (new.x - old.x)
            terms = sum_abs(trapezoid) + abs(old.f) + abs(new.f)
            if abs(new.f - old.f - trapezoid.sum()) <= _QUADRATIC_RTOL * terms:
                return Step(trial, direction, length)
        self._is_quadratic = False
        return None

    def _moved(self, at: Iterate, step: Step) -> Iterate:
        trial, direction, length = step
        barrier, mu = self._barrier, self._subproblem.mu
        w = barrier.moved_multipliers(at, direction, trial, mu)
        if self._kkt.rank_deficient and not self._is_degenerate:
            # The rows have just proved dependent, so y may have grown along the null space of J^T.
            moved = Iterate(trial, at.y, w)
            return with_least_multipliers(barrier, self._kkt, self._lagrangian, moved)
        if self._follows_mehrotra and not self._subproblem.delta:
            length = longest_step(direction.max_dual_step, mu)
        return Iterate(trial, at.y + length * direction.y, w)

    @property
    def _follows_mehrotra(self) -> bool:
        """If so, y takes the step length of w, and a convex QP needs no line search."""
        return self._update.is_free and self._program.has_linear_rows
