"""A fill-reducing order for a pattern, and what factoring in that order would cost."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from sparsebox.core.types import Indices
from sparsebox.linalg.costs import Cost, Rates
from sparsebox.sparse.patterns import Pattern
from sparsebox_kernels.direct import dissection, ordering
from sparsebox_kernels.direct import elimination as kernels

_WORK_PER_SCAN = 10.0  # For one entry of the ordering's lists.
_SCANS_PER_PAUSE = 2_000_000  # About 20 milliseconds.
_LONG_ROW_RATIO = 20  # No row of a mesh is this many times longer than the mean.
_MIN_LONG_ROW_LENGTH = 100  # Nor has any more entries than this.


@dataclass(frozen=True, eq=False)
class Elimination:
    """The symbolic factorisation of A + A^T, short of the factor's own pattern."""

    order: Indices
    rank: Indices
    parent: Indices  # of each column, in the elimination tree
    counts: Indices  # the entries below the diagonal in each column of L
    fill: int  # their sum
    operations: float  # for L D L^T; L D U takes twice as many

    def cost(self, rates: Rates, pattern: Pattern) -> Cost:
        halves = 1 if pattern.is_symmetric else 2
        return rates.cost(self.order.size, halves * self.fill, halves * self.operations)


Watch = Callable[[float], None]
_watches: ContextVar[tuple[Watch, ...]] = ContextVar("watches", default=())


@contextmanager
def watching(watch: Watch) -> Iterator[None]:
    """Tell `watch` the work done at each pause of an ordering. If it raises, that work is kept."""
    token = _watches.set((*_watches.get(), watch))
    try:
        yield
    finally:
        _watches.reset(token)


def eliminate(pattern: Pattern) -> Elimination:
    """Order by minimum degree. The pattern keeps the result, or the ordering that was paused."""
    if not isinstance(pattern.elimination, Elimination):
        pattern.elimination = pattern.elimination or _MinimumDegree(pattern)
        pattern.elimination = pattern.elimination.finish()
    return pattern.elimination


def dissect(pattern: Pattern) -> Elimination:
    """Order by nested dissection, which takes little time and wins on many 3-D meshes."""
    indptr, lists = kernels.symmetric_graph(pattern.indptr, pattern.indices)
    is_long = np.diff(indptr) > _longest_ordinary_row(np.diff(indptr))
    order = np.argsort(is_long, kind="stable").astype(np.int32)
    dissection.dissect(indptr, lists, order[: order.size - np.count_nonzero(is_long)])
    return _in_order(indptr, lists, order)


def _in_order(indptr: Indices, lists: Indices, order: Indices) -> Elimination:
    """The elimination of a symmetric graph, whose `order` is changed to an equivalent one."""
    rank = np.empty_like(order)
    rank[order] = np.arange(order.size, dtype=np.int32)
    parent = kernels.elimination_tree(indptr, lists, order, rank)
    kernels.postorder(parent, order, rank)
    counts = kernels.column_counts(indptr, lists, order, rank, parent)
    operations = float(np.square(counts, dtype=float).sum())
    return Elimination(order, rank, parent, counts, int(counts.sum(dtype=np.int64)), operations)


class _MinimumDegree:
    """An ordering under way."""

    def __init__(self, pattern: Pattern) -> None:
        n = pattern.shape[0]
        self._graph = indptr, lists = kernels.symmetric_graph(pattern.indptr, pattern.indices)
        variables, elements = np.zeros((n, 8), np.int32), np.zeros((n, 5), np.int32)
        by_degree, by_hash = np.full(n + 1, -1, np.int32), np.full(n, -1, np.int32)
        rings, marks = np.arange(n, dtype=np.int32), np.zeros(n, np.int64)
        self._order, self._pool = np.empty(n, np.int32), np.empty(2 * n + 16, np.int32)
        tables = lists.copy(), variables, elements, by_degree, self._order
        left = ordering.begin(indptr, _longest_ordinary_row(np.diff(indptr)), *tables)
        self._arrays = *tables, by_hash, rings, marks
        self._counts = np.array([left, 0, 0, 0], np.int64)

    def finish(self) -> Elimination:
        while True:
            arguments = *self._arrays, self._pool, self._counts, _SCANS_PER_PAUSE
            self._pool = ordering.minimum_degree(*arguments)
            if not self._counts[0]:
                return _in_order(*self._graph, self._order)
            for watch in _watches.get():
                watch(_WORK_PER_SCAN * _SCANS_PER_PAUSE)


def _longest_ordinary_row(lengths: Indices) -> int:
    """The length above which a row is placed last instead of being ordered.

    Rows far above the mean go too, if a full block of them is no bigger than the matrix.
    """
    outlying = max(_MIN_LONG_ROW_LENGTH, int(_LONG_ROW_RATIO * lengths.mean()))
    few = np.count_nonzero(lengths > outlying) ** 2 <= 2 * lengths.sum(dtype=np.int64)
    # Beyond this length minimum degree takes quadratic time; the rule is that of Davis's AMD.
    usual = int(max(16, 10 * lengths.size**0.5))
    return min(usual, outlying) if few else usual
