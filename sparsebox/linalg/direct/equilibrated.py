"""Equilibration for factorisations without row exchanges.

A x = b is solved as (L A R) y = L b and x = R y, where the diagonal L and R are Ruiz's scalings.
"""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import EPS, Vector
from sparsebox.linalg.backend import Backend
from sparsebox.linalg.costs import Cost
from sparsebox.sparse.matrices import scaled
from sparsebox.sparse.patterns import pattern_of
from sparsebox.sparse.scaling import equilibrate, symmetrising_signs
from sparsebox_kernels.sparse.equilibration import sign_zero_pivots

_RUIZ_PASSES = 4  # Each takes the square root of the spread in sizes, so 1e16 becomes 10.


class Equilibrated(Backend):
    """Hands `inner` a matrix with entries up to 1, so that "a small pivot" has a meaning.

    The signs of rows are changed if that makes the matrix symmetric.
    """

    def __init__(self, inner: Backend) -> None:
        self._inner, self.name, self.label = inner, inner.name, inner.label
        self._signs: Vector | None = None

    def cost(self, matrix: sp.csr_array) -> Cost:
        cost = self._inner.cost(matrix)
        return cost._replace(matrix=cost.matrix + 4 * _RUIZ_PASSES * matrix.nnz)

    def prepare(self, matrix: sp.csr_array) -> float | None:
        self._left, self._right = equilibrate(matrix, _RUIZ_PASSES)
        self._signs = symmetrising_signs(matrix, self._signs)
        if self._signs is not None:
            self._left = self._signs * self._right
        self._balanced: sp.csr_array = scaled(matrix, self._left, self._right)
        _mark_zero_pivots(self._balanced)
        return self._inner.prepare(self._balanced)

    def factor(self, matrix: sp.csr_array) -> None:
        self._inner.factor(self._balanced)
        del self._balanced

    def solve(self, b: Vector) -> Vector:
        x = self._inner.solve(self._left * b)
        x *= self._right
        return x

    def determinant_sign(self) -> int:
        return self._inner.determinant_sign() * (-1) ** int(np.count_nonzero(self._left < 0))


def _mark_zero_pivots(matrix: sp.csr_array) -> None:
    """Replace zeros on the diagonal by tiny values with the sign that elimination would give.

    Raising a pivot keeps its sign, so a saddle-point matrix becomes quasi-definite.
    """
    pattern = pattern_of(matrix)
    if pattern.mirror is not None:
        arrays = pattern.indptr, pattern.indices, pattern.mirror, pattern.diagonal
        sign_zero_pivots(*arrays, EPS * EPS, matrix.data)
