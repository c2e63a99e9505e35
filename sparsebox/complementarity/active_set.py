"""Reduced-space Newton: pin the variables that look active, and solve for the rest."""

from collections import deque

import numpy as np

from sparsebox.complementarity.problem import Complementarity
from sparsebox.core.constants import ARMIJO
from sparsebox.core.options import NoOptions
from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.stagnation import Stagnation
from sparsebox.core.status import Status
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.equations.blockwise import backtrack, unsolved_blocks
from sparsebox.equations.system import SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox.sparse.blocks import Blocks
from sparsebox.sparse.matrices import times

_TIE = 1e-3  # small, so that F decides wherever it has something to say
_STALL_LIMIT, _ANY_FALL = 50, 0.01  # generous, since the set can improve while the residual stays
_SHIFTS = 0.0, 1e-6, 1e-2, 1.0  # of each row: from Newton's step to nearly a projection step
_MEMORY, _FREE_STEPS = 6, 3  # of the non-monotone search: enough to cross a ridge, but not to cycle
_SHORTEST = 0.5**10  # a direction that allows no more is better shifted
_SHORT_OF_BOUND = 0.9  # of a step that ends where F is undefined

CURVED = "F is too curved for Newton's step"


def active_set(
    problem: Complementarity, start: SystemPoint, options: NoOptions | None = None
) -> Status:
    method = ActiveSet(problem, start)
    stagnation = Stagnation(method.merits(start), _STALL_LIMIT, _ANY_FALL)
    while not stagnation.detected:
        blocks = problem.blocks
        if (failure := method.step()) is not None:
            problem.monitor.stages.explain(failure)
            break
        problem.monitor.step(method.point)
        if problem.blocks is not blocks:
            stagnation = Stagnation(method.merits(method.point), _STALL_LIMIT, _ANY_FALL)
        stagnation.record(method.merits(method.point))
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
        self.point, self._pins = start, self._pinned(start)
        self.changes = start.z.size  # how many variables the last step pinned or released

    def merits(self, point: SystemPoint) -> Vector:
        """Each block's norm of the natural residual, with F in the units of x."""
        return self._problem.blocks.rows.norms(self._errors(point))

    def step(self) -> str | None:
        """Move to the next point, or return the reason why none is found."""
        problem = self._problem
        if (jacobian := problem.jacobian(self.point)) is None:
            return BAD_JACOBIAN
        if (blocks := problem.split(jacobian)) is not self._blocks:
            self._blocks, self._free_steps = blocks, np.full(blocks.count, _FREE_STEPS)
            self._merits = deque([self.merits(self.point)], maxlen=_MEMORY)
        (lower, upper), moving = self._pins, unsolved_blocks(problem, self.point, jacobian)
        for shift in self._shifts:  # the later ones in case the reduced matrix is near singular
            if (target := self._newton_point(jacobian, lower, upper, shift)) is None:
                continue
            if (whole := self._whole_step(target)) is None:
                continue
            curved = moving & self._is_curved(jacobian, whole)
            if self._yields and curved.any():
                return CURVED
            if (trial := self._search(whole, target, moving, curved)) is not None:
                self._pins = now_lower, now_upper = self._pinned(trial, problem.box.excess(target))
                self.changes = int(np.count_nonzero((now_lower != lower) | (now_upper != upper)))
                self.point = trial
                problem.monitor.describe(shift=shift)
                self._merits.append(self.merits(trial))
                return None
        if target is None:
            return "the reduced matrix is singular"
        return "no step reduces the residual"

    def move_to(self, point: SystemPoint) -> None:
        self.point, self._pins = point, self._pinned(point)

    def _pinned(self, point: SystemPoint, overshoot: Vector | float = 0.0) -> tuple[Mask, Mask]:
        """`overshoot` is the part of a step that the box cut off.

        It breaks ties: a multiplier that was cut off has F = 0, and must not be left free again.
        """
        box, move = self._problem.box, point.residual / self._sizes - _TIE * overshoot
        return move > point.z - box.lb, move < point.z - box.ub

    def _newton_point(
        self, jacobian: Matrix, lower: Mask, upper: Mask, shift: float
    ) -> Vector | None:
        problem, point, pinned = self._problem, self.point, lower | upper
        bound = np.where(lower, problem.box.lb, problem.box.ub)
        a, b = np.where(pinned, 1.0, shift * self._sizes), np.where(pinned, 0.0, 1.0)
        try:
            inverse = problem.shifted_inverse(jacobian, a, b, problem.forcing_term(point))
            step = inverse(np.where(pinned, bound - point.z, -point.residual))
        except Singular:
            return None
        if shift == 0:
            problem.hold(inverse, pinned)
        return np.where(pinned, bound, point.z + step)

    def _whole_step(self, target: Vector) -> SystemPoint | None:
        problem, z = self._problem, self.point.z
        if np.array_equal(projected := problem.box.project(target), z):
            return None
        problem.monitor.offer(trial := problem.evaluate(projected))
        if not trial.finite:  # F may be undefined on the boundary only
            trial = problem.evaluate(z + _SHORT_OF_BOUND * (projected - z))
        return trial

    def _is_curved(self, jacobian: Matrix, trial: SystemPoint) -> Mask:
        """Where a step fails, and the error of the linear model alone is enough to explain it."""
        if not (failed := ~self._improves(trial, 1.0)).any():
            return failed
        linear = self.point.residual + times(jacobian, trial.z - self.point.z)
        errors = self._problem.blocks.rows.norms((trial.residual - linear) / self._sizes)
        return failed & ~(errors < self._merits[-1])

    def _search(
        self, whole: SystemPoint, target: Vector, moving: Mask, curved: Mask
    ) -> SystemPoint | None:
        """A non-monotone projected search.

        Projection can raise the residual while the active set improves, so a few full steps are
        taken on trust.
        """
        problem, z = self._problem, self.point.z
        if whole.finite and not self._usable(whole):  # J may be undefined on the boundary only
            whole = problem.evaluate(z + _SHORT_OF_BOUND * (whole.z - z))
        trusted = (self._free_steps > 0) & ~curved
        self._free_steps = self._free_steps - (trusted & ~self._improves(whole, 1.0))

        def trial_at(lengths: Vector) -> SystemPoint:
            problem.monitor.describe(step=lengths.max())
            if (lengths == moving).all():
                return whole
            shares = problem.blocks.columns.spread(np.where(moving, lengths, 1.0))
            shortened = problem.box.project(z + shares * (target - z))
            return problem.evaluate(np.where(shares == 1, whole.z, shortened))

        def cuts(trial: SystemPoint, lengths: Vector) -> Vector:
            passed = self._improves(trial, lengths) | (trusted & (lengths == 1)) | (lengths == 0)
            return np.where(passed & (not passed.all() or self._usable(trial)), 1.0, 0.5)

        return backtrack(trial_at, cuts, moving, _SHORTEST)[0]

    def _errors(self, point: SystemPoint) -> Vector:
        return self._problem.natural_residual(point.z, point.residual / self._sizes)

    def _usable(self, trial: SystemPoint) -> bool:
        problem = self._problem
        if not trial.finite:
            return False
        return problem.monitor.passes(trial) or problem.jacobian(trial) is not None

    def _improves(self, trial: SystemPoint, lengths: Vector | float) -> Mask:
        return self.merits(trial) <= np.max(self._merits, 0) - ARMIJO * lengths * self._merits[-1]
