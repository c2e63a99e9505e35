"""The problem in its free variables alone."""

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.box import Box
from sparsebox.core.types import Indices, Matrix, Vector
from sparsebox.sparse.matrices import Completed, operator
from sparsebox.sparse.padding import Unpadded
from sparsebox.sparse.patterns import Assembly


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
        self._used = Unpadded(keeps_diagonal=rows is columns)

    def of(self, matrix: Matrix) -> Matrix:
        if self._rows is None and self._columns is None:
            return matrix
        m, n = matrix.shape
        rows = np.arange(m) if self._rows is None else self._rows
        columns = np.arange(n) if self._columns is None else self._columns
        if isinstance(matrix, np.ndarray):
            return matrix[np.ix_(rows, columns)]
        if isinstance(matrix, LinearOperator):
            part = operator(
                (rows.size, columns.size),
                lambda v: (matrix @ _embed(v, columns, n))[rows],
                lambda v: matrix.rmatvec(_embed(v, rows, m))[columns],
            )
            if isinstance(matrix, Completed):
                return Completed(part, self.of(matrix.stand_in))
            return part
        if self._used.changes_with(matrix):
            i, j = _renumber(rows, m)[self._used.rows], _renumber(columns, n)[self._used.columns]
            kept = (i >= 0) & (j >= 0)
            self._kept = self._used.positions[kept]
            self._assembly = Assembly([(i[kept], j[kept])], (rows.size, columns.size))
        return self._assembly.matrix(matrix.data[self._kept])


def _embed(values: Vector, index: Indices, size: int) -> Vector:
    full = np.zeros(size)
    full[index] = values
    return full


def _renumber(kept: Indices, size: int) -> Indices:
    numbers = np.full(size, -1, np.int32)
    numbers[kept] = np.arange(kept.size)
    return numbers
