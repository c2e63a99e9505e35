"""LAPACK's factorisations."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs, dsytrf, dsytrs

from sparsebox.core.types import Vector
from sparsebox.linalg.backend import Backend, Singular


class DenseLU(Backend):
    name = "dense"
    conclusive = True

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


class DenseLDL(Backend):
    """Bunch and Kaufman's factorisation, after a symmetric equilibration."""

    name = "dense"
    conclusive = True

    def factor(self, matrix: Any) -> None:
        array = matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
        sizes = np.abs(array).max(axis=1)
        if not sizes.all():
            raise Singular
        self._scale = 1 / np.sqrt(sizes)
        balanced = (self._scale[:, None] * array * self._scale).T
        self._ldl, self._pivots, info = dsytrf(balanced, lwork=64 * len(array), overwrite_a=True)
        if info:
            raise Singular
        # Each 2 by 2 pivot has one eigenvalue of each sign.
        single = self._pivots > 0
        self.negatives = int((self._ldl.diagonal()[single] < 0).sum() + (~single).sum() // 2)

    def solve(self, b: Vector) -> Vector:
        return self._scale * dsytrs(self._ldl, self._pivots, self._scale * b)[0]
