"""Inertia correction: the least shift that gives a symmetric matrix the inertia of a minimum.

The Hessian block of the matrix is shifted by delta >= 0 (delta_w in the paper) until the matrix is
nonsingular and has the required number of negative eigenvalues. The caller's least shift, usually
zero, is tried first. The next trial is a fraction of the last shift that was needed, and the trials
then grow geometrically. This is Algorithm IC of Waechter and Biegler (2006), and the constants have
the paper's values except where noted.
"""

from collections.abc import Callable

from sparsebox.core.factor import Factor
from sparsebox.core.types import Matrix, Vector
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import Singular, WrongInertia
from sparsebox.linalg.direct.checked import FULL_ACCURACY, Accuracy
from sparsebox_kernels.vectors import dot

_SMALLEST_SHIFT = 1e-20  # delta_w^min
_FIRST_SHIFT = 1e-4  # delta_w^0
_LARGEST_SHIFT = 1e30  # delta_w^max, which is 1e40 in the paper
_SHIFT_DECREASE = 3  # 1 / kappa_w^-
_SHIFT_INCREASE = 8  # kappa_w^+
_FIRST_SHIFT_INCREASE = 100  # kappa_w^+ with a bar, used until some matrix has needed a shift


class InertiaCorrection:
    """Solves with a sequence of scaled matrices, and remembers the last shift that was needed."""

    def __init__(
        self,
        algebra: LinearAlgebra,
        role: str,
        negatives: int = 0,
        accuracy: Accuracy = FULL_ACCURACY,
    ) -> None:
        self._algebra, self._role, self.negatives = algebra, role, negatives
        self._accuracy = accuracy
        self.shift = 0.0  # of the last matrix that was factored
        self._last_needed = 0.0

    @property
    def knows_inertia(self) -> bool:
        return self._algebra.knows_inertia(self._role)

    def solve(
        self,
        shifted: Callable[[float], Matrix],
        right_side: Callable[[], Vector],
        least: float = 0.0,
        regularise: Callable[[], bool] = lambda: False,
    ) -> tuple[Vector, Factor]:
        """Solve with `shifted(shift)`; return the solution, and the solve for further use.

        Shifts start from `least`. A singular matrix first gets `regularise`, which says whether it
        changed anything. Raises `Singular` if nothing works.
        """
        self.shift = least
        while self.shift <= _LARGEST_SHIFT:
            try:
                matrix = shifted(self.shift)
                inverse = self._algebra.factor_with_inertia(
                    self._role, matrix, self.negatives, self._accuracy
                )
                x = inverse(b := right_side())
                if not self.knows_inertia:
                    _check_curvature(x, b, x.size - self.negatives)
            except Singular as failure:
                if isinstance(failure, WrongInertia) or not regularise():
                    self.shift = self._next_shift(least)
            else:
                if self.shift > least:
                    self._last_needed = self.shift
                return x, inverse
        raise Singular

    def _next_shift(self, least: float) -> float:
        if self.shift > least:
            return self.shift * (_SHIFT_INCREASE if self._last_needed else _FIRST_SHIFT_INCREASE)
        resumed = self._last_needed / _SHIFT_DECREASE if self._last_needed else _FIRST_SHIFT
        return max(_SMALLEST_SHIFT, resumed, _SHIFT_INCREASE * least)


def _check_curvature(x: Vector, b: Vector, n: int) -> None:
    """Chiang and Zavala's (2016) test, in place of the inertia: the step must meet no concavity.

    For [[W, J^T], [J, -C]] [d, y] = b, the sum d.W d + y.C y is d.b_d - y.b_y.
    """
    if dot(x[:n], b[:n]) < dot(x[n:], b[n:]):
        raise WrongInertia
