"""A fill-reducing order for a pattern, and what factoring in that order would cost."""

from dataclasses import dataclass

import numpy as np

from sparsebox.core.types import Indices
from sparsebox.sparse.patterns import Pattern
from sparsebox_kernels.direct import elimination as kernels
from sparsebox_kernels.direct.ordering import minimum_degree

# Rows longer than max(this * the mean row length, _MIN_LONG_ROW_LENGTH) are placed last, outside
# the minimum-degree ordering, if their number squared is at most twice the number of off-diagonal
# entries of A + A^T. No mesh has such rows.
_LONG_ROW_RATIO = 20
# A row is left out of the minimum-degree ordering for being far longer than the mean only if it
# also has more than this many entries, which no row of a mesh has.
_MIN_LONG_ROW_LENGTH = 100


@dataclass(frozen=True, eq=False)
class Elimination:
    """The symbolic factorisation of A + A^T, short of the factor's own pattern."""

    order: Indices
    rank: Indices
    parent: Indices  # This is each column's parent in the elimination tree.
    counts: Indices  # These count the entries below the diagonal in each column of L.
    fill: int  # This is the number of entries of L below the diagonal.
    operations: float  # This is the count for L D L^T; L D U takes twice as many.


def eliminate(pattern: Pattern) -> Elimination:
    pattern.elimination = pattern.elimination or _by_minimum_degree(pattern)
    return pattern.elimination


def _by_minimum_degree(pattern: Pattern) -> Elimination:
    n = pattern.shape[0]
    indptr, lists = kernels.symmetric_graph(pattern.indptr, pattern.indices)
    order, rank = np.empty(n, np.int32), np.empty(n, np.int32)
    minimum_degree(indptr, lists.copy(), _longest_ordinary_row(np.diff(indptr)), order)
    rank[order] = np.arange(n, dtype=np.int32)
    parent = kernels.elimination_tree(indptr, lists, order, rank)
    kernels.postorder(parent, order, rank)
    counts = kernels.column_counts(indptr, lists, order, rank, parent)
    operations = float(np.square(counts, dtype=float).sum())
    return Elimination(order, rank, parent, counts, int(counts.sum(dtype=np.int64)), operations)


def dense_row_length(n: int) -> float:
    """The row length beyond which minimum degree takes quadratic time, as in Davis's AMD."""
    return max(16, 10 * n**0.5)


def _longest_ordinary_row(lengths: Indices) -> int:
    """Return the length above which a row is placed last instead of being ordered.

    Besides the dense rows, this applies to rows far above the mean length, if they are few enough
    that a full block of them is no bigger than the matrix.
    """
    outlying = max(_MIN_LONG_ROW_LENGTH, int(_LONG_ROW_RATIO * lengths.mean()))
    few = np.count_nonzero(lengths > outlying) ** 2 <= 2 * lengths.sum(dtype=np.int64)
    usual = int(dense_row_length(lengths.size))
    return min(usual, outlying) if few else usual
