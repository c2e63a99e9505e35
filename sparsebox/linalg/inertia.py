"""Inertia correction: the least shift that gives a symmetric matrix the inertia of a minimum."""

from collections.abc import Callable

from sparsebox.core.types import Matrix, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.solver import LinearAlgebra


class InertiaCorrection:
    """Algorithm IC of Waechter and Biegler 2006, with shifts relative to the matrix's size."""

    def __init__(self, algebra: LinearAlgebra, role: str, negatives: int = 0) -> None:
        self._algebra, self._role, self._negatives = algebra, role, negatives
        self.shift = 0.0  # in the last matrix
        self._last_needed = 0.0

    def solve(
        self, shifted: Callable[[float], Matrix], b: Vector, size: float, least: float = 0.0
    ) -> tuple[Vector, Callable[[Vector], Vector]]:
        """Solve with `shifted(shift)`; return the solution, and the solve for further use.

        Shifts start from `least`. Raises `Singular` if none works.
        """
        self.shift = least
        while self.shift <= 1e30 * size:
            try:
                inverse = self._algebra.factor_with_inertia(
                    self._role, shifted(self.shift), self._negatives
                )
                x = inverse(b)
            except Singular:
                self.shift = self._next_shift(size, least)
            else:
                self._last_needed = self.shift if self.shift > least else self._last_needed
                return x, inverse
        raise Singular

    def _next_shift(self, size: float, least: float) -> float:
        if self.shift > least:
            return self.shift * (8 if self._last_needed else 100)
        first = max(1e-20 * size, self._last_needed / 3) if self._last_needed else 1e-4 * size
        return max(first, 8 * least)
