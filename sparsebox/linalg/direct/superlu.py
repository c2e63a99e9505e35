"""SciPy's SuperLU: the sparse solver that is always there."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sparsebox.core.types import Vector
from sparsebox.linalg.backend import Backend, Singular
from sparsebox.linalg.direct.memory import check_fits, physical_memory, too_big
from sparsebox.linalg.direct.symbolic import eliminate
from sparsebox.sparse.gram import Gram
from sparsebox.sparse.matrices import scaled
from sparsebox.sparse.patterns import Pattern, pattern_of

_MIN_DIAGONAL_DOMINANCE = 0.4  # The diagonal's share of each row; a Laplacian has one half.
_PIVOT_THRESHOLD = 0.01  # As SuperLU's guide advises for its symmetric mode.
_PIVOT_SHIFT = 1e-9  # Moves a tiny pivot from zero, so that rounding cannot change its sign.


class SuperLU(Backend):
    name = "superlu"
    conclusive = True

    def __init__(self, limited: bool) -> None:
        """If `limited`, this solver is a fallback, and `prepare` must first predict its cost."""
        self._unpriced = limited

    def prepare(self, matrix: sp.csr_array) -> float | None:
        """Whatever rows are exchanged, the fill stays within that of A^T A (George and Ng)."""
        if not self._unpriced:
            return None
        self._unpriced = False
        nonzero = matrix.copy()
        nonzero.eliminate_zeros()
        pattern = Pattern(nonzero.indptr, nonzero.indices, nonzero.shape)
        if not Gram.stays_sparse(pattern):
            return pattern.shape[0] ** 3 / 3
        return eliminate(Gram(pattern).pattern).operations

    def factor(self, matrix: sp.csr_array) -> None:
        pattern = _checked_pattern(matrix)
        # Dividing by the 1-norm also keeps dense rows, which would fill the factor, from pivoting.
        self._row_size = np.bincount(pattern.rows, np.abs(matrix.data), matrix.shape[0])
        if not self._row_size.all():
            raise Singular
        balanced = pattern.matrix(matrix.data / self._row_size[pattern.rows])
        # An ordering for A + A^T has far less fill, but only while the pivots stay on the diagonal.
        dominant = np.abs(balanced.data[pattern.diagonal]).min() > _MIN_DIAGONAL_DOMINANCE
        on_diagonal = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": _PIVOT_THRESHOLD}
        settings = on_diagonal if dominant else {}
        by_column = balanced.tocsc()
        # Zeros stored on the diagonal would ruin the ordering if the rows are out of order.
        by_column.eliminate_zeros()
        self._lu = _splu(by_column, **settings)

    def solve(self, b: Vector) -> Vector:
        return self._lu.solve(b / self._row_size)


class SuperLDL(Backend):
    """LU with every pivot on the diagonal, so that their signs give the inertia."""

    name, label = "superlu", "LDL"

    def factor(self, matrix: sp.csr_array) -> None:
        pattern = _checked_pattern(matrix)
        sizes = np.maximum.reduceat(np.abs(matrix.data), pattern.indptr[:-1])
        if not sizes.all():
            raise Singular
        self._scale = 1 / np.sqrt(sizes)
        diagonal = matrix.data[pattern.diagonal] / sizes
        nudge = np.where(np.abs(diagonal) < _PIVOT_SHIFT, np.copysign(_PIVOT_SHIFT, diagonal), 0.0)
        balanced: sp.csr_array = scaled(matrix, self._scale, self._scale, nudge)
        self._lu = _splu(balanced.T, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        if not np.array_equal(self._lu.perm_r, self._lu.perm_c):
            raise Singular
        self.negatives = int((self._lu.U.diagonal() < 0).sum())

    def solve(self, b: Vector) -> Vector:
        return self._scale * self._lu.solve(self._scale * b)


def _checked_pattern(matrix: sp.csr_array) -> Pattern:
    """SuperLU would take minutes to find that its factor does not fit."""
    pattern = pattern_of(matrix)
    if pattern.shape[0] * sum(pattern.bandwidths) > physical_memory():
        check_fits(eliminate(pattern).fill)
    return pattern


def _splu(*arguments: Any, **settings: Any) -> Any:
    """SuperLU has three exceptions for a lack of memory, and one of them also means singular."""
    try:
        return splu(*arguments, **settings)
    except (RuntimeError, MemoryError, SystemError) as error:
        if "singular" in str(error):
            raise Singular from None
        raise too_big(" for SuperLU") from error
