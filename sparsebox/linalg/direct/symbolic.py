"""A fill-reducing order for a pattern, and what factoring in that order would cost."""

from dataclasses import dataclass

import numpy as np

from sparsebox.core.types import Indices
from sparsebox.sparse.patterns import Pattern
from sparsebox_kernels.direct import elimination as kernels
from sparsebox_kernels.direct.ordering import minimum_degree

_OUTLYING, _NEVER_OUTLYING = 20, 100  # times the mean length, and entries: no mesh has such rows


@dataclass(frozen=True, eq=False)
class Elimination:
    """The symbolic factorisation of A + A^T, short of the factor's own pattern."""

    order: Indices
    rank: Indices
    parent: Indices  # in the elimination tree
    counts: Indices  # of the entries below the diagonal, by column of L
    fill: int  # their sum
    operations: float  # for L D L^T; L D U takes twice as many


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
    """The limit in Davis's AMD, beyond which a row makes minimum degree quadratic."""
    return max(16, 10 * n**0.5)


def _longest_ordinary_row(lengths: Indices) -> int:
    """Longer rows go last without being ordered.

    Besides the dense ones, these are rows far above the mean, if they are few enough that a full
    block of them is no bigger than the matrix.
    """
    outlying = max(_NEVER_OUTLYING, int(_OUTLYING * lengths.mean()))
    few = np.count_nonzero(lengths > outlying) ** 2 <= 2 * lengths.sum(dtype=np.int64)
    usual = int(dense_row_length(lengths.size))
    return min(usual, outlying) if few else usual
