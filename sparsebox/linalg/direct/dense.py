"""LAPACK's factorisations."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, dsytrf, dsytrs

from sparsebox.core.types import Dense, Vector
from sparsebox.linalg import costs
from sparsebox.linalg.backend import Backend, Singular
from sparsebox_kernels.sparse.equilibration import balanced_dense, negative_pivots

_LAPACK_BLOCK_SIZE = 64  # Without a workspace of so many columns, dsytrf runs unblocked.


class _Dense(Backend):
    name = "dense"
    conclusive = True

    def cost(self, matrix: Any) -> costs.Cost:
        return costs.dense(matrix.shape[0])


class DenseLU(_Dense):
    def factor(self, matrix: Any) -> None:
        array = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        self._row_size = np.abs(array).max(axis=1)
        if not self._row_size.all():
            raise Singular
        scaled = np.divide(array, self._row_size[:, None], order="F")
        self._lu, self._pivots, info = dgetrf(scaled, overwrite_a=True)
        if info:
            raise Singular

    def solve(self, b: Vector) -> Vector:
        return dgetrs(self._lu, self._pivots, b / self._row_size)[0]

    def determinant_sign(self) -> int:
        swaps = np.count_nonzero(self._pivots != np.arange(self._pivots.size))
        return (-1) ** int(swaps + np.count_nonzero(self._lu.diagonal() < 0))


class DenseLDL(_Dense):
    """Bunch and Kaufman's factorisation, after a symmetric equilibration."""

    def factor(self, matrix: Any) -> None:
        balanced = self._balance(matrix).T
        self._ldl, self._pivots, info = dsytrf(
            balanced, lwork=_LAPACK_BLOCK_SIZE * len(balanced), overwrite_a=True
        )
        if info:
            raise Singular
        self.negatives = negative_pivots(self._ldl.T, self._pivots)

    def _balance(self, matrix: Any) -> Dense:
        if isinstance(matrix, np.ndarray):
            if not (sizes := np.abs(matrix).max(axis=1)).all():
                raise Singular
            self._scale = 1 / np.sqrt(sizes)
            return self._scale[:, None] * matrix * self._scale
        self._scale, balanced = np.empty(matrix.shape[0]), np.zeros(matrix.shape)
        if not balanced_dense(matrix.indptr, matrix.indices, matrix.data, self._scale, balanced):
            raise Singular
        return balanced

    def solve(self, b: Vector) -> Vector:
        return self._scale * dsytrs(self._ldl, self._pivots, self._scale * b)[0]
