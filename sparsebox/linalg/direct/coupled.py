"""Solving only the rows that are coupled, where most are not.

If row i has no off-diagonal nonzero, x_i = b_i / a_ii is found first. If column j has none, x_j
affects no other equation and is found last, by substitution. Only the remaining variables, the
coupled part, need a factorisation.
"""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Mask, Solve, Vector
from sparsebox.sparse.matrices import diagonal_of
from sparsebox.sparse.patterns import Pattern
from sparsebox_kernels.sparse.csr import mark_neighbours

# The part changes from matrix to matrix, and each new analysis costs about two factorisations.
_MAX_COUPLED_FRACTION = 1 / 3
_MIN_ROWS = 2000  # Factoring a smaller matrix whole takes no longer than extracting its part.


class CoupledPart:
    def __init__(self, matrix: sp.csr_array, diagonal: Vector, first: Mask, last: Mask) -> None:
        self._whole, self._diagonal, self._first, self._last = matrix, diagonal, first, last
        self._index = np.flatnonzero(~(first | last))
        part = matrix[self._index][:, self._index]
        pattern = Pattern(part.indptr.astype(np.int32), part.indices.astype(np.int32), part.shape)
        self.matrix = pattern.matrix(part.data)

    @classmethod
    def of(cls, matrix: sp.csr_array) -> "CoupledPart | None":
        """None unless the part is much cheaper to factor than the whole."""
        if (n := matrix.shape[0]) < _MIN_ROWS:
            return None
        in_row, in_column = np.zeros((2, n), bool)
        mark_neighbours(matrix.indptr, matrix.indices, matrix.data, in_row, in_column)
        if np.count_nonzero(in_row & in_column) > _MAX_COUPLED_FRACTION * n:
            return None
        diagonal = diagonal_of(matrix)
        first, last = (diagonal != 0) & ~in_row, (diagonal != 0) & in_row & ~in_column
        if np.count_nonzero(first | last) < (1 - _MAX_COUPLED_FRACTION) * n:
            return None
        return cls(matrix, diagonal, first, last)

    def solve(self, solve_part: Solve, b: Vector) -> Vector:
        x = np.where(self._first, b / self._diagonal, 0.0)
        x[self._index] = solve_part((b - self._whole @ x)[self._index])
        return np.where(self._last, (b - self._whole @ x) / self._diagonal, x)
