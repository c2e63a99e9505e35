"""LAPACK's LU."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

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
