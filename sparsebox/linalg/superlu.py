"""SciPy's SuperLU: the sparse solver that is always there."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sparsebox.core.types import Vector
from sparsebox.linalg.backend import Backend, Singular
from sparsebox.model.patterns import pattern_of


class SuperLU(Backend):
    name = "superlu"
    conclusive = True

    def factor(self, matrix: sp.csr_array) -> None:
        pattern = pattern_of(matrix)
        # Dividing by the 1-norm also keeps dense rows, which would fill the factor, from pivoting.
        self._row_size = np.bincount(pattern.rows, np.abs(matrix.data), matrix.shape[0])
        if not self._row_size.all():
            raise Singular
        scaled = pattern.matrix(matrix.data / self._row_size[pattern.rows])
        # An ordering for A + A^T has far less fill, but only while the pivots stay on the diagonal.
        dominant = np.abs(scaled.data[pattern.diagonal]).min() > 0.4
        settings = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01} if dominant else {}
        try:
            self._lu = splu(scaled.tocsc(), **settings)
        except RuntimeError:
            raise Singular from None

    def solve(self, b: Vector) -> Vector:
        return self._lu.solve(b / self._row_size)
