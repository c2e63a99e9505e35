"""Block elimination of a few dense rows and columns.

With the dense rows and columns last, the system is [[A, B], [C, D]] [x, y] = [f, g], where A is
sparse and D is small. The dense Schur complement S = D - C A^-1 B gives

    y = S^-1 (g - C A^-1 f),    x = A^-1 f - (A^-1 B) y.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Indices, Vector
from sparsebox.linalg.backend import Backend, Singular
from sparsebox.linalg.direct.dense import DenseLU
from sparsebox.model.free import Submatrix
from sparsebox.sparse.patterns import Pattern, pattern_of
from sparsebox_kernels.vectors import max_abs

# If the sparse block A is singular, this multiple of its largest entry is added to its diagonal.
# The shift is above rounding level, yet small enough for iterative refinement to remove.
_SINGULAR_BLOCK_SHIFT = 1e-12


class Bordered(Backend):
    """Solves [[A, B], [C, D]] from a sparse factor of A and the small matrix D - C A^-1 B."""

    name = "bordered"  # The inner solver's name replaces this once that solver is chosen.

    def __init__(self, n: int, border: Indices, choose: Callable[[Pattern], Backend]) -> None:
        inside = np.ones(n, bool)
        inside[border] = False
        self._border, self._core = border, np.flatnonzero(inside).astype(np.int32)
        self._blocks = [Submatrix(i, j) for i in (self._core, border) for j in (self._core, border)]
        self._choose = choose
        self._inner: Backend | None = None
        self._schur = DenseLU()

    def prepare(self, matrix: sp.csr_array) -> float | None:
        blocks: list[sp.csr_array] = [block.of(matrix) for block in self._blocks]
        a, b, self._c, d = blocks
        self._rest = a, b, d
        if self._inner is None:
            self._inner = self._choose(pattern_of(a))
            self.name = self._inner.name
        return self._inner.prepare(a)

    def factor(self, matrix: sp.csr_array) -> None:
        assert self._inner is not None
        a, b, d = self._rest
        del self._rest
        try:
            self._inner.factor(a)
        except Singular:
            # The border often supplies the rank that A lacks; refinement removes this shift.
            a.data[pattern_of(a).diagonal] += _SINGULAR_BLOCK_SHIFT * max_abs(a.data)
            self._inner.factor(a)
        columns = b.T.toarray(order="C")
        self._solved = np.stack([self._inner.solve(column) for column in columns], axis=1)
        self._schur.factor(d - self._c @ self._solved)

    def solve(self, b: Vector) -> Vector:
        assert self._inner is not None
        core, x = self._inner.solve(b[self._core]), np.empty_like(b)
        x[self._border] = border = self._schur.solve(b[self._border] - self._c @ core)
        x[self._core] = core - np.einsum("ij,j", self._solved, border)
        return x
