"""The active-set (reduced-space) Newton method for complementarity problems.

With J the Jacobian of F and r_i the 1-norm of its row i, variable i is "pinned" (taken as active)
if x_i - F_i / r_i lies beyond one of its bounds. The step p solves

    p_i = bound_i - x_i                    for the pinned variables,
    (J p)_i + shift * r_i * p_i = -F_i     for the others.

The shift is 0 unless that step fails. A non-monotone search along clip(x + a p) then reduces the
norm of the natural residual x - clip(x - F / r), where clip projects onto the box.
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from sparsebox.complementarity.problem import Complementarity
from sparsebox.core.constants import ARMIJO
from sparsebox.core.factor import Factor
from sparsebox.core.options import NoOptions
from sparsebox.core.schedule import Steps, Stride, alone
from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.status import Status
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.equations.blockwise import backtrack, unsolved_blocks
from sparsebox.equations.system import SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox.sparse.blocks import Blocks
from sparsebox.sparse.matrices import times
from sparsebox_kernels.methods.complementarity import choose_sides, pinned_equations, pinned_point
from sparsebox_kernels.vectors import max_abs

_TIE_BREAK_WEIGHT = 1e-3  # of the part of a step that the box cut off; small, to break ties only
_SHIFTS = 0.0, 1e-6, 1e-2, 1.0  # tried in turn: from Newton's step to nearly a projection step
_MEMORY = 6  # The search looks back over so many merits: enough to cross a ridge, but not to cycle.
_MAX_RELAXED_STEPS = 3  # whole steps that each block may take on trust, for the same reason
_MIN_STEP = 0.5**10  # Shorter steps are better shifted than cut.
_FRACTION_TO_BOUNDARY = 0.9  # F or its Jacobian may be undefined only on the boundary.

CURVED = "F is too curved for Newton's step"  # On this failure `auto` turns to pseudo-time.


def active_set(
    problem: Complementarity, start: SystemPoint, options: NoOptions | None = None
) -> Status:
    alone(problem.monitor, ActiveSet(problem, problem.with_jacobian(start)).steps())
    return Status.STALLED


class ActiveSet:
    """The state of the iteration. Pinned variables keep their place in the matrix's pattern."""

    def __init__(
        self,
        problem: Complementarity,
        start: SystemPoint,
        shifts: tuple[float, ...] = _SHIFTS,
        yields_to_curvature: bool = False,
    ) -> None:
        self._problem, self._shifts, self._yields = problem, shifts, yields_to_curvature
        self._sizes = problem.row_sizes(start)
        self._blocks: Blocks | None = None
        self._merit_at: tuple[SystemPoint, Blocks, Vector] | None = None
        self._sides = np.zeros(start.z.size)  # -1 if pinned below, 1 if above, and 0 if free
        self.point, self.failure = start, ""
        self.factor: Factor | None = None  # that of the last step, unless it was shifted
        self._pin(start, start.z)
        self.changes = start.z.size  # how many variables the last step pinned or released

    def merits(self, point: SystemPoint) -> Vector:
        """Each block's norm of the natural residual, with F in the units of x."""
        blocks, known = self._problem.blocks, self._merit_at
        if known is None or known[0] is not point or known[1] is not blocks:
            errors = self._problem.natural_residual(point.z, point.residual / self._sizes)
            known = self._merit_at = point, blocks, blocks.rows.norms(errors)
        return known[2]

    def steps(self, predict: Callable[["ActiveSet"], object] = lambda _: None) -> Steps:
        """The active set can settle while the residual stays the same, so that is progress too."""
        while True:
            predict(self)
            if (failure := self.step()) is not None:
                self.failure = failure
                return self._problem.monitor.stages.explain(failure)
            self._problem.monitor.step(self.point, self.factor)
            self.factor = None  # Another stage may replace it.
            yield Stride(self.point, np.append(self.merits(self.point), self.changes or np.inf))

    def step(self) -> str | None:
        """Move to the next point, or return the reason why none is found."""
        problem = self._problem
        self.factor = None
        if (jacobian := problem.jacobian(self.point)) is None:
            return BAD_JACOBIAN
        if (blocks := problem.split(jacobian)) is not self._blocks:
            self._blocks = blocks
            self._relaxed_left = np.full(blocks.count, _MAX_RELAXED_STEPS)
            self._recent = deque([self.merits(self.point)], maxlen=_MEMORY)
        moving = unsolved_blocks(problem, self.point, jacobian)
        for shift in self._shifts:
            if (target := self._newton_point(jacobian, shift)) is None:
                continue
            if (whole := self._whole_step(target)) is None:
                continue
            if problem.monitor.passes(whole, self.factor):
                problem.monitor.describe(step=1.0, shift=shift)
                self.point = whole
                return None
            curved = moving & self._is_curved(jacobian, whole)
            if self._yields and curved.any():
                return CURVED
            if (trial := self._search(whole, target, moving, curved)) is not None:
                self.point, self.changes = trial, self._pin(trial, target)
                problem.monitor.describe(shift=shift)
                self._recent.append(self.merits(trial))
                return None
        if target is None:
            return "the reduced matrix is singular"
        return "no step reduces the residual"

    def move_to(self, point: SystemPoint) -> None:
        self.point = point
        self._pin(point, point.z)

    def _pin(self, point: SystemPoint, target: Vector) -> int:
        """Choose the variables to pin, and return how many changed.

        `target` is where the step to `point` would have led without the box. It breaks ties: a
        multiplier that was cut off has F = 0, and must not be left free again.
        """
        z, f, box = point.z, point.residual, self._problem.box
        return choose_sides(
            z, f, self._sizes, target, _TIE_BREAK_WEIGHT, box.lb, box.ub, self._sides
        )

    def _newton_point(self, jacobian: Matrix, shift: float) -> Vector | None:
        problem, z, sides = self._problem, self.point.z, self._sides
        bounds = problem.box.lb, problem.box.ub
        a, b, right = np.empty((3, z.size))
        pinned_equations(z, self.point.residual, self._sizes, shift, sides, *bounds, a, b, right)
        self.factor = None
        try:
            rtol = problem.forcing_term(self.point)
            inverse = problem.shifted_inverse(jacobian, a, b, rtol, max_abs(self._sizes))
            target = inverse(right)
        except Singular:
            return None
        if shift == 0:
            pinned = sides != 0
            reduced = inverse.inside(lambda solve, r: solve(np.where(pinned, 0.0, r)))
            self.factor = reduced.of(jacobian)
        pinned_point(z, sides, *bounds, target)
        return target

    def _whole_step(self, target: Vector) -> SystemPoint | None:
        problem, z = self._problem, self.point.z
        if np.array_equal(projected := problem.box.project(target), z):
            return None
        trial = problem.evaluate(projected)
        problem.monitor.offer(trial, self.factor)
        if not trial.finite:
            trial = problem.evaluate(z + _FRACTION_TO_BOUNDARY * (projected - z))
        return trial

    def _is_curved(self, jacobian: Matrix, trial: SystemPoint) -> Mask:
        """Mark the blocks whose step fails, and whose linearisation error alone explains that."""
        if not (failed := ~self._improves(trial, 1.0)).any():
            return failed
        linear = self.point.residual + times(jacobian, trial.z - self.point.z)
        errors = self._problem.blocks.rows.norms((trial.residual - linear) / self._sizes)
        return failed & ~(errors < self._recent[-1])

    def _search(
        self, whole: SystemPoint, target: Vector, moving: Mask, curved: Mask
    ) -> SystemPoint | None:
        """Projection can raise the merit as the active set improves, so some steps go on trust."""
        problem, z = self._problem, self.point.z
        if whole.finite and not self._usable(whole):
            whole = problem.evaluate(z + _FRACTION_TO_BOUNDARY * (whole.z - z))
        trusted = (self._relaxed_left > 0) & ~curved
        self._relaxed_left = self._relaxed_left - (trusted & ~self._improves(whole, 1.0))

        def trial_at(lengths: Vector) -> SystemPoint:
            problem.monitor.describe(step=lengths.max())
            if (lengths == moving).all():
                return whole
            shares = problem.blocks.columns.spread(np.where(moving, lengths, 1.0))
            shortened = problem.box.project(z + shares * (target - z))
            return problem.evaluate(np.where(shares == 1, whole.z, shortened))

        def cuts(trial: SystemPoint, lengths: Vector) -> Vector:
            passed = self._improves(trial, lengths) | (trusted & (lengths == 1)) | (lengths == 0)
            if passed.all() and not self._usable(trial):
                return np.full(lengths.size, 0.5)
            return np.where(passed, 1.0, 0.5)

        return backtrack(trial_at, cuts, moving, _MIN_STEP)[0]

    def _usable(self, trial: SystemPoint) -> bool:
        problem = self._problem
        if not trial.finite:
            return False
        if problem.monitor.passes(trial, self.factor):
            return True
        self.factor = None  # It is freed before the next Jacobian is evaluated.
        return problem.jacobian(trial) is not None

    def _improves(self, trial: SystemPoint, lengths: Vector | float) -> Mask:
        return self.merits(trial) <= np.max(self._recent, 0) - ARMIJO * lengths * self._recent[-1]
