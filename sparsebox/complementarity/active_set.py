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
from sparsebox.equations.system import SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.complementarity import natural_residual
from sparsebox_kernels.vectors import norm

_TIE = 1e-3  # small, so that F decides wherever it has something to say
_STALL_LIMIT, _ANY_FALL = 50, 0.01  # generous, since the set can improve while the residual stays
_SHIFTS = 0.0, 1e-6, 1e-2, 1.0  # of each row: from Newton's step to nearly a projection step
_MEMORY, _FREE_STEPS = 6, 3  # of the non-monotone search: enough to cross a ridge, but not to cycle
_LENGTHS = 0.5 ** np.arange(1, 12)  # a direction that allows no more is better shifted
_SHORT_OF_BOUND = 0.9  # of a step that ends where F is undefined


def active_set(problem: Complementarity, start: SystemPoint, options: NoOptions) -> Status:
    method = ActiveSet(problem, start)
    stagnation = Stagnation(method.merit(start), _STALL_LIMIT, _ANY_FALL)
    while not stagnation.detected:
        if (failure := method.step()) is not None:
            problem.monitor.stages.explain(failure)
            break
        problem.monitor.step(method.point)
        stagnation.record(method.merit(method.point))
    return Status.STALLED


class ActiveSet:
    """The state of the iteration. Pinned variables keep their place in the matrix's pattern."""

    def __init__(
        self,
        problem: Complementarity,
        start: SystemPoint,
        shifts: tuple[float, ...] = _SHIFTS,
    ) -> None:
        self._problem, self._shifts = problem, shifts
        self._sizes = problem.row_sizes(start)
        self._merits = deque([self.merit(start)], maxlen=_MEMORY)
        self._free_steps = _FREE_STEPS
        self.point, self._pins = start, self._pinned(start)
        self.changes = start.z.size  # how many variables the last step pinned or released

    def merit(self, point: SystemPoint) -> float:
        """The norm of the natural residual, with F in the units of x."""
        box, error = self._problem.box, np.empty_like(point.z)
        natural_residual(point.z, point.residual / self._sizes, box.lb, box.ub, error)
        return norm(error)

    def step(self) -> str | None:
        """Move to the next point, or return the reason why none is found."""
        if (jacobian := self._problem.jacobian(self.point)) is None:
            return BAD_JACOBIAN
        lower, upper = self._pins
        for shift in self._shifts:  # the later ones in case the reduced matrix is near singular
            target = self._newton_point(jacobian, lower, upper, shift)
            if target is not None and (trial := self._search(target)) is not None:
                overshoot = self._problem.box.excess(target)
                self._pins = now_lower, now_upper = self._pinned(trial, overshoot)
                self.changes = int(np.count_nonzero((now_lower != lower) | (now_upper != upper)))
                self.point = trial
                self._problem.monitor.describe(shift=shift)
                self._merits.append(self.merit(trial))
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

    def _search(self, target: Vector) -> SystemPoint | None:
        """A non-monotone projected search.

        Projection can raise the residual while the active set improves, so a few full steps are
        taken on trust.
        """
        problem, z = self._problem, self.point.z
        projected = problem.box.project(target)
        if np.array_equal(projected, z):
            return None
        trial = problem.evaluate(projected)
        problem.monitor.describe(step=1.0)
        problem.monitor.offer(trial)
        if not self._usable(trial):  # F or J may be undefined on the boundary only
            trial = problem.evaluate(z + _SHORT_OF_BOUND * (projected - z))
        if self._free_steps and self._usable(trial) and not self._improves(trial, 1.0):
            self._free_steps -= 1
            return trial
        for length in _LENGTHS:
            if self._improves(trial, 2 * length) and self._usable(trial):
                return trial
            trial = problem.evaluate(problem.box.project(z + length * (target - z)))
            problem.monitor.describe(step=length)
        return None

    def _usable(self, trial: SystemPoint) -> bool:
        problem = self._problem
        if not trial.finite:
            return False
        return problem.monitor.passes(trial) or problem.jacobian(trial) is not None

    def _improves(self, trial: SystemPoint, length: float) -> bool:
        return self.merit(trial) <= max(self._merits) - ARMIJO * length * self._merits[-1]
