"""Block elimination of a few dense rows and columns, the *border*.

With the border last, the system is [[A, B], [C, D]] [x, y] = [f, g], where the *core* A is sparse
and D is small. The dense Schur complement S = D - C A^-1 B gives

    y = S^-1 (g - C A^-1 f),    x = A^-1 f - (A^-1 B) y.

If A is nearly singular this alone is unstable, but one step of refinement mends it (Govaerts and
Pryce 1990). So it serves only inside refinement or a Krylov iteration, and A^-1 may be rough.
"""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Solve, Vector
from sparsebox.linalg.backend import Backend, Singular
from sparsebox.linalg.costs import Cost
from sparsebox.linalg.direct.dense import DenseLU
from sparsebox.sparse.matrices import times
from sparsebox.sparse.patterns import pattern_of
from sparsebox.sparse.split import Split
from sparsebox_kernels.vectors import max_abs

_SINGULAR_CORE_SHIFT = 1e-12  # Relative: above rounding, yet small enough for refinement to remove.


def with_border(
    split: Split, matrix: sp.csr_array, shift: Vector | None, solve_core: Solve
) -> Solve:
    """Extend a solve with the core of matrix + diag(shift) to the whole."""
    if split.core is None:
        return solve_core
    added = np.zeros(split.border.size) if shift is None else shift[split.border]
    free = np.isfinite(added)
    border = split.border[free]

    def in_core(b: Vector) -> Vector:
        return split.extend(solve_core(split.restrict(b)))

    if not border.size:
        return in_core
    # The modes are the columns of [[-A^-1 B], [I]], which the border's rows [C, D] map to S.
    modes = np.array([-in_core(b) for b in split.columns(matrix)[free]])
    modes[np.arange(border.size), border] = 1.0
    rows, schur = matrix[border], DenseLU()
    schur.factor(rows @ modes.T + np.diag(added[free]))

    def solve(b: Vector) -> Vector:
        x = in_core(b)
        # `einsum` avoids BLAS, whose spinning threads would slow the next kernel.
        return x + np.einsum("i,ij", schur.solve(b[border] - times(rows, x)), modes)

    return solve


class Bordered(Backend):
    """Factors the core by `inner`."""

    def __init__(self, split: Split, inner: Backend) -> None:
        self._split, self._inner, self.name = split, inner, inner.name

    def cost(self, matrix: sp.csr_array) -> Cost:
        set_up, factoring, solve = self._inner.cost(matrix)
        return Cost(set_up, factoring + self._split.border.size * solve, solve)

    def prepare(self, matrix: sp.csr_array) -> float | None:
        self._core = self._split.core_of(matrix)
        return self._inner.prepare(self._core)

    def factor(self, matrix: sp.csr_array) -> None:
        core = self._core
        del self._core
        try:
            self._inner.factor(core)
        except Singular:  # The border often supplies the rank that the core lacks.
            core.data[pattern_of(core).diagonal] += _SINGULAR_CORE_SHIFT * max_abs(core.data)
            self._inner.factor(core)
        self._solve = with_border(self._split, matrix, None, self._inner.solve)

    def solve(self, b: Vector) -> Vector:
        return self._solve(b)
