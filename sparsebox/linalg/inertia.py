"""Inertia correction: the least shift that gives a symmetric matrix the inertia of a minimum."""

from collections.abc import Callable

from sparsebox.core.types import Matrix, Vector
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import Singular, WrongInertia
from sparsebox.linalg.direct.checked import FULL_ACCURACY, Accuracy

# The paper's values, but for the largest, which is 1e40 there.
_SMALLEST_SHIFT, _FIRST_SHIFT, _LARGEST_SHIFT = 1e-20, 1e-4, 1e30
_FALL, SHIFT_RISE, _FIRST_RISE = 3, 8, 100


class InertiaCorrection:
    """Algorithm IC of Waechter and Biegler 2006, for a matrix that has been scaled."""

    def __init__(
        self,
        algebra: LinearAlgebra,
        role: str,
        negatives: int = 0,
        accuracy: Accuracy = FULL_ACCURACY,
    ) -> None:
        self._algebra, self._role, self._negatives = algebra, role, negatives
        self._accuracy = accuracy
        self.shift = 0.0  # in the last matrix
        self._last_needed = 0.0

    def solve(
        self,
        shifted: Callable[[float], Matrix],
        right_side: Callable[[], Vector],
        least: float = 0.0,
        regularise: Callable[[], bool] = lambda: False,
    ) -> tuple[Vector, Callable[[Vector], Vector]]:
        """Solve with `shifted(shift)`; return the solution, and the solve for further use.

        Shifts start from `least`. A singular matrix first gets `regularise`, which says whether it
        changed anything. Raises `Singular` if nothing works.
        """
        self.shift = least
        while self.shift <= _LARGEST_SHIFT:
            try:
                matrix = shifted(self.shift)
                inverse = self._algebra.factor_with_inertia(
                    self._role, matrix, self._negatives, self._accuracy
                )
                x = inverse(right_side())
            except Singular as failure:
                if isinstance(failure, WrongInertia) or not regularise():
                    self.shift = self._next_shift(least)
            else:
                self._last_needed = self.shift if self.shift > least else self._last_needed
                return x, inverse
        raise Singular

    def _next_shift(self, least: float) -> float:
        if self.shift > least:
            return self.shift * (SHIFT_RISE if self._last_needed else _FIRST_RISE)
        resumed = self._last_needed / _FALL if self._last_needed else _FIRST_SHIFT
        return max(_SMALLEST_SHIFT, resumed, SHIFT_RISE * least)
