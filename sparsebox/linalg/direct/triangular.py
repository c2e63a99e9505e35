"""Factoring only the diagonal blocks of a block-triangular matrix, as KLU does.

After its rows and columns are permuted, A x = b is solved by block forward substitution:

    A_kk x_k = b_k - sum over j < k of A_kj x_j.

Each diagonal block A_kk is factored by Gilbert and Peierls's LU; the other blocks cause no fill.
See T. Davis and E. Palamadai Natarajan, "Algorithm 907: KLU" (2010).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Indices, Vector
from sparsebox.linalg import costs
from sparsebox.linalg.backend import PIVOT_FLOOR, Backend, Singular
from sparsebox.linalg.direct.symbolic import Elimination, eliminate
from sparsebox.sparse.decomposition import TriangularForm, triangular_form
from sparsebox.sparse.patterns import MAX_INDEX, Pattern, pattern_of
from sparsebox.sparse.scaling import equilibrate
from sparsebox_kernels.sparse.blocks import factor_blocks, solve_blocks

_MAX_BLOCK_FRACTION = 0.5  # With a larger block, factoring the whole matrix costs little more.
_MAX_FILL_RATIO = 8  # Beyond this multiple of the predicted fill, pivoting has ruined the order.
_RUIZ_PASSES = 2  # Enough, since the scaling only guides the choice of pivots.


class Plan(NamedTuple):
    """The order of elimination: block after block, and by minimum degree within each."""

    rows: Indices
    diagonal: Indices  # the column of the preferred pivot, for each of `rows`
    starts: Indices  # where each block begins in `rows`
    block_of: Indices  # for each column
    skipped: Indices  # the positions of the stored zeros that the form leaves out
    elimination: Elimination

    @classmethod
    def of(cls, matrix: sp.csr_array, paired: bool) -> "Plan | None":
        """None if the matrix is structurally singular, or one block is too large.

        If rows are `paired` with variables, a zero on the diagonal still counts as an entry.
        """
        pattern = pattern_of(matrix)
        zeros = pattern.diagonal[matrix.data[pattern.diagonal] == 0]
        skipped = zeros[:0] if paired else zeros
        links = pattern.matrix(np.ones(matrix.nnz))
        if skipped.size:
            links.data[skipped] = 0.0
            links = links.copy()  # The pattern's own indices must not change.
            links.eliminate_zeros()
        if (form := triangular_form(links)) is None:
            return None
        if (sizes := np.bincount(form.block_of)).max() > _MAX_BLOCK_FRACTION * matrix.shape[0]:
            return None
        elimination = _eliminate_blocks(pattern, form, skipped)
        diagonal = elimination.order[np.argsort(form.block_of[elimination.order], kind="stable")]
        rows, starts = (a.astype(np.int32) for a in (form.rows[diagonal], np.r_[0, sizes.cumsum()]))
        return cls(rows, diagonal, starts, form.block_of, skipped, elimination)


class BlockTriangular(Backend):
    name = "block-triangular"

    def __init__(self, plan: Plan) -> None:
        self._plan, self._space = plan, 0  # the entries allocated for L and U

    def cost(self, matrix: sp.csr_array) -> costs.Cost:
        return self._plan.elimination.cost(costs.SIMPLICIAL, pattern_of(matrix))

    def prepare(self, matrix: sp.csr_array) -> float | None:
        if matrix.data[self._plan.skipped].any():
            if (plan := Plan.of(matrix, paired=False)) is None:
                raise Singular
            self._plan = plan
        elif self._space:
            return None
        self._space = self._predicted = 2 * self._plan.elimination.fill + matrix.shape[0]
        return 2 * self._plan.elimination.operations

    def factor(self, matrix: sp.csr_array) -> None:
        n, plan = matrix.shape[0], self._plan
        _, weights = equilibrate(matrix, _RUIZ_PASSES)
        self._matrix = matrix.indptr, matrix.indices, matrix.data
        steps = plan.rows, plan.diagonal, plan.starts, plan.block_of, weights, PIVOT_FLOOR
        while self._space <= min(_MAX_FILL_RATIO * self._predicted, MAX_INDEX):
            entries = np.empty(self._space, np.int32), np.empty(self._space)
            pivots = np.empty(n, np.int32), np.empty(n)
            self._factors = np.empty(2 * n + 1, np.int32), *entries, *pivots
            arrays: Any = *self._matrix, *steps, *self._factors
            if factor_blocks(*arrays):
                return
            self._space *= 2
        raise Singular

    def solve(self, b: Vector) -> Vector:
        x = np.zeros_like(b)
        solve_blocks(*self._matrix, self._plan.rows, self._plan.starts, *self._factors, b, x)
        return x


def _eliminate_blocks(pattern: Pattern, form: TriangularForm, skipped: Indices) -> Elimination:
    """A fill-reducing order for the entries within the diagonal blocks."""
    column_of = np.argsort(form.rows)
    rows, columns = column_of[pattern.rows], pattern.indices
    within = form.block_of[rows] == form.block_of[columns]
    within[skipped] = False
    return eliminate(Pattern.from_blocks([(rows[within], columns[within])], pattern.shape))
