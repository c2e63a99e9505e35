"""The problem in its free variables alone."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.box import Box
from sparsebox.core.types import Indices, Matrix, Vector
from sparsebox.sparse.matrices import operator
from sparsebox.sparse.patterns import Assembly, Pattern, pattern_of


class FreeVariables:
    """Maps between all variables and those that are not fixed; at no cost if none is."""

    def __init__(self, box: Box) -> None:
        self.full_box = box
        self.index = np.flatnonzero(~box.fixed) if np.count_nonzero(box.fixed) else None
        self.box = box if self.index is None else box.part(self.index)

    def reduce(self, x: Vector) -> Vector:
        return x if self.index is None else x[self.index]

    def expand(self, z: Vector) -> Vector:
        if self.index is None:
            return z
        x = self.full_box.lb.copy()
        x[self.index] = z
        return x


class Submatrix:
    """Takes chosen rows and columns (None for all) from each of a sequence of matrices."""

    def __init__(self, rows: Indices | None, columns: Indices | None) -> None:
        self._rows, self._columns = rows, columns
        self._source: Pattern | None = None

    def of(self, matrix: Matrix) -> Matrix:
        if self._rows is None and self._columns is None:
            return matrix
        m, n = matrix.shape
        rows = np.arange(m) if self._rows is None else self._rows
        columns = np.arange(n) if self._columns is None else self._columns
        if isinstance(matrix, np.ndarray):
            return matrix[np.ix_(rows, columns)]
        if isinstance(matrix, LinearOperator):
            return operator(
                (rows.size, columns.size),
                lambda v: (matrix @ _embed(v, columns, n))[rows],
                lambda v: matrix.rmatvec(_embed(v, rows, m))[columns],
            )
        if (source := pattern_of(matrix)) is not self._source:
            i, j = _renumber(rows, m)[source.rows], _renumber(columns, n)[source.indices]
            self._source, self._kept = source, np.flatnonzero((i >= 0) & (j >= 0))
            self._assembly = Assembly([(i[self._kept], j[self._kept])], (rows.size, columns.size))
        return self._assembly.matrix(matrix.data[self._kept])


def _embed(values: Vector, index: Indices, size: int) -> Vector:
    full = np.zeros(size)
    full[index] = values
    return full


def _renumber(kept: Indices, size: int) -> Indices:
    numbers = np.full(size, -1, np.int32)
    numbers[kept] = np.arange(kept.size)
    return numbers
