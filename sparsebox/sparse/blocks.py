"""Independent blocks: sets of equations and variables that share nothing with the rest.

A method keeps one step length, damping or radius for each block, in an array. With a single block
that array has one entry, and broadcasts.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Indices, Mask, Matrix, Vector
from sparsebox.sparse.matrices import diagonal_of
from sparsebox.sparse.patterns import Pattern, pattern_of
from sparsebox.sparse.sparsifier import Sparsifier
from sparsebox_kernels.sparse.blocks import label_blocks
from sparsebox_kernels.vectors import dot, max_abs, norm


@dataclass(frozen=True, eq=False)
class Partition:
    """The block of each row, or of each column. A single block needs no labels."""

    count: int = 1
    labels: Indices | None = None

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Expand one value per block into one value per member of the block."""
        return values if self.labels is None else values.take(self.labels)

    def dots(self, a: Vector, b: Vector) -> Vector:
        if self.labels is None:
            return np.array([dot(a, b)])
        return np.asarray(np.bincount(self.labels, a * b, self.count), float)

    def norms(self, v: Vector) -> Vector:
        return np.array([norm(v)]) if self.labels is None else np.sqrt(self.dots(v, v))

    def largest(self, v: Vector) -> Vector:
        """The max-norm of v within each block."""
        if self.labels is None:
            return np.array([max_abs(v)])
        largest = np.zeros(self.count)
        np.maximum.at(largest, self.labels, np.abs(v))
        return largest

    def any(self, marked: Mask) -> Mask:
        if self.labels is None:
            return np.array([marked.any()])
        return np.bincount(self.labels[marked], minlength=self.count) > 0

    def inherit(self, earlier: "Partition", values: Vector) -> Vector:
        """Carry positive `values` over from blocks that have since merged, by geometric means."""
        if earlier is self:
            return values
        logs = earlier.spread(np.log(values))
        if self.labels is None:
            return np.exp([logs.mean()])
        sums = np.bincount(self.labels, np.broadcast_to(logs, self.labels.shape), self.count)
        return np.exp(sums / np.bincount(self.labels, minlength=self.count).clip(1))


@dataclass(frozen=True, eq=False)
class Blocks:
    rows: Partition
    columns: Partition

    @property
    def count(self) -> int:
        return self.rows.count


ONE_BLOCK = Blocks(Partition(), Partition())


class BlockFinder:
    """Finds the blocks of each Jacobian in turn. A dense matrix or an operator is one block."""

    def __init__(self, paired: bool) -> None:
        """If `paired`, row i and variable i share a block even when J[i, i] is zero."""
        self.blocks, self._paired = ONE_BLOCK, paired
        self._pattern: Pattern | None = None
        self._links: Mask = np.empty(0, bool)  # the stored entries that link a row and a column
        self._across: Indices = np.empty(0, np.intp)  # the stored zeros between two blocks

    def update(self, jacobian: Matrix) -> Blocks:
        if not isinstance(jacobian, sp.csr_array) or (self._pattern and self.blocks is ONE_BLOCK):
            return self.blocks
        pattern = pattern_of(jacobian)
        if self._pattern is None and self._links_every_entry(jacobian) and pattern.is_connected:
            self._pattern = pattern
            return ONE_BLOCK
        if pattern is not self._pattern:
            self._links, self._pattern = self._stated_entries(pattern), pattern
        elif not jacobian.data[self._across].any():
            return self.blocks
        self._links |= jacobian.data != 0
        rows, columns = (np.empty(size, np.int32) for size in pattern.shape)
        count = label_blocks(pattern.indptr, pattern.indices, self._links, rows, columns)
        if count == 1:
            self.blocks, self._links = ONE_BLOCK, self._links[:0].copy()
        else:
            self._across = np.flatnonzero(rows[pattern.rows] != columns[pattern.indices])
            if not self._is_unchanged(rows, columns):
                self.blocks = Blocks(Partition(count, rows), Partition(count, columns))
        return self.blocks

    def _links_every_entry(self, first: sp.csr_array) -> bool:
        """Whether the blocks follow from the pattern alone, which remembers them between solves."""
        if self._paired or first.shape[0] != first.shape[1]:
            return True
        return bool(diagonal_of(first).all())

    def _stated_entries(self, pattern: Pattern) -> Mask:
        """Mark the entries that link their row and column even while their value is zero.

        Only the first pattern is trusted, since one that has grown may hold guessed entries. The
        diagonal, which a square pattern always stores, counts only if rows are paired.
        """
        stated = np.full(pattern.nnz, self._pattern is None)
        if pattern.shape[0] == pattern.shape[1]:
            stated[pattern.diagonal] = self._paired
        return stated

    def _is_unchanged(self, rows: Indices, columns: Indices) -> bool:
        pairs = (rows, self.blocks.rows.labels), (columns, self.blocks.columns.labels)
        return all(old is not None and np.array_equal(new, old) for new, old in pairs)


def blocks_of(matrix: Matrix, paired: bool) -> Blocks:
    """The blocks of one matrix, dense or sparse."""
    if isinstance(matrix, np.ndarray):
        if matrix.all(axis=1).any() and matrix.any(axis=1).all():
            return ONE_BLOCK  # A full row links every column, and no row is empty.
        matrix = Sparsifier().of(matrix)
    return BlockFinder(paired).update(matrix)
