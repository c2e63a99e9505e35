"""Canonical sparse matrices whose pattern stays the same from call to call."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Indices, Vector
from sparsebox_kernels import sparse as kernels

MAX_INDEX = np.iinfo(np.int32).max
_MAX_BORDER = 40


class Pattern:
    """Sorted CSR positions without duplicates; a square pattern includes the diagonal.

    Matrices made by `matrix` share one pattern object, so whatever was derived from it (an index
    map, an ordering, a symbolic factor) is known to hold while `pattern_of` returns that object.
    """

    def __init__(self, indptr: Indices, indices: Indices, shape: tuple[int, int]) -> None:
        self.indptr, self.indices, self.shape = indptr, indices, shape

    @classmethod
    def from_blocks(cls, blocks: Sequence[tuple[Any, Any]], shape: tuple[int, int]) -> "Pattern":
        """Each block is the rows and the columns of some entries."""
        diagonal = np.arange(shape[0] if shape[0] == shape[1] else 0, dtype=np.int32)
        rows, columns = (
            np.concatenate(part) for part in zip(*blocks, (diagonal, diagonal), strict=True)
        )
        _check_size(len(rows), shape)
        marks = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)
        return cls(marks.indptr.astype(np.int32), marks.indices.astype(np.int32), shape)

    @property
    def nnz(self) -> int:
        return self.indices.size

    @cached_property
    def rows(self) -> Indices:
        return _rows(self.indptr)

    @cached_property
    def diagonal(self) -> Indices:
        """The positions of the diagonal entries."""
        everyone = np.arange(self.shape[0], dtype=np.int32)
        return self.locate(everyone, everyone)

    @cached_property
    def mirror(self) -> Indices | None:
        """The position of (j, i) for each entry (i, j); None if the pattern is unsymmetric."""
        positions = np.empty_like(self.indices)
        return positions if kernels.mirror_positions(self.indptr, self.indices, positions) else None

    @property
    def is_symmetric(self) -> bool:
        return self.shape[0] == self.shape[1] and self.mirror is not None

    def line_lengths(self) -> Indices:
        """For each i of a square pattern, the length of row i or of column i, whichever is more."""
        counts = np.zeros(self.shape[1], np.int32)
        kernels.count_indices(self.indices, counts)
        return np.maximum(counts, np.diff(self.indptr), out=counts)

    def dense_border(self) -> Indices | None:
        """The indices whose row or column is dense, if there are some but only a few."""
        n = self.shape[0]
        dense = 100 + 3 * n**0.5 + 3 * self.nnz / n
        border = np.flatnonzero(self.line_lengths() > dense).astype(np.int32)
        return border if 0 < border.size <= _MAX_BORDER else None

    def locate(self, rows: Any, columns: Any) -> Indices:
        """The position of each entry, or -1 where it is not stored."""
        rows, columns = (np.ascontiguousarray(a, np.int32) for a in (rows, columns))
        positions = np.empty_like(rows)
        kernels.locate(self.indptr, self.indices, rows, columns, positions)
        return positions

    def matrix(self, data: Vector) -> sp.csr_array:
        matrix = sp.csr_array((data, self.indices, self.indptr), shape=self.shape)
        matrix.has_canonical_format = True
        matrix.pattern = self
        return matrix

    def equals(self, other: Any) -> bool:
        """Whether a pattern or CSR matrix stores the same positions in the same order."""
        return other is self or (
            other.shape == self.shape
            and np.array_equal(other.indptr, self.indptr)
            and np.array_equal(other.indices, self.indices)
        )


def pattern_of(matrix: sp.csr_array) -> Pattern:
    """The pattern of a matrix made by `Pattern.matrix`."""
    return matrix.pattern


class Assembly:
    """Sums blocks of values into one matrix, through index maps made once."""

    def __init__(self, blocks: Sequence[tuple[Any, Any]], shape: tuple[int, int]) -> None:
        self.pattern = Pattern.from_blocks(blocks, shape)
        self._positions = [self.pattern.locate(*block) for block in blocks]

    def matrix(self, *values: Vector) -> sp.csr_array:
        data = np.zeros(self.pattern.nnz)
        for positions, block in zip(self._positions, values, strict=True):
            kernels.scatter_add(data, positions, 1.0, block)
        return self.pattern.matrix(data)


class Stack:
    """Places matrices at offsets in a larger one, summing any that overlap."""

    def __init__(self) -> None:
        self._patterns: list[Pattern] | None = None

    def of(
        self, parts: Sequence[tuple[sp.csr_array, int, int]], shape: tuple[int, int]
    ) -> sp.csr_array:
        """Each part is a matrix with its first row and first column."""
        if len(parts) == 1 and parts[0][0].shape == shape:
            return parts[0][0]
        if (patterns := [pattern_of(part[0]) for part in parts]) != self._patterns:
            blocks = [(pattern_of(a).rows + i, a.indices + j) for a, i, j in parts]
            self._patterns, self._assembly = patterns, Assembly(blocks, shape)
        return self._assembly.matrix(*(part[0].data for part in parts))


class GrowingPattern:
    """Copies one function's sparse matrices into the union of the patterns it has shown.

    SciPy drops entries that happen to be zero. Without the union each would cost a new analysis.
    """

    def __init__(self, symmetric: bool = False) -> None:
        self._symmetric = symmetric  # whether to store (j, i) along with (i, j)
        self._pattern: Pattern | None = None
        self._seen: Pattern | None = None  # the user's last layout, canonical or not
        self._positions: Indices | None = None  # from that layout into the union, if they differ

    def adopt(self, matrix: Any) -> sp.csr_array:
        matrix = matrix.tocsr()
        if self._seen is None or not self._seen.equals(matrix):
            self._learn(matrix)
        assert self._pattern is not None
        values = matrix.data[: matrix.indptr[-1]]
        if self._positions is None:
            return self._pattern.matrix(values.astype(np.float64))
        data = np.zeros(self._pattern.nnz)
        kernels.scatter_add(data, self._positions, 1.0, np.require(values, np.float64, ["C", "W"]))
        return self._pattern.matrix(data)

    def _learn(self, matrix: Any) -> None:
        nnz, shape = int(matrix.indptr[-1]), matrix.shape
        _check_size(nnz, shape)
        seen = Pattern(matrix.indptr.astype(np.int32), matrix.indices[:nnz].astype(np.int32), shape)
        if nnz and not 0 <= seen.indices.min() <= seen.indices.max() < shape[1]:
            raise ValueError(f"A sparse matrix of shape {shape} has an index out of range.")
        known, self._seen, self._positions = self._pattern, seen, None
        if known is not None and known.equals(seen):
            self._seen = known
            return
        canonical = known is None and kernels.is_canonical(
            seen.indptr, seen.indices, shape[0] == shape[1]
        )
        if canonical and not (self._symmetric and seen.mirror is None):
            self._pattern = seen
            return
        rows, columns = _rows(seen.indptr), seen.indices
        if known is not None:
            self._positions = known.locate(rows, columns)
            if self._positions.min(initial=0) >= 0:
                return
        blocks = [(rows, columns), (columns, rows)] if self._symmetric else [(rows, columns)]
        # A pattern that wanders must not pile up for ever.
        if known is not None and known.nnz <= 4 * (len(blocks) * nnz + shape[0]):
            blocks.append((known.rows, known.indices))
        self._pattern = Pattern.from_blocks(blocks, shape)
        if known is not None and self._symmetric:
            self._pattern = _with_whole_stencil(self._pattern)
        self._positions = self._pattern.locate(rows, columns)


def _with_whole_stencil(pattern: Pattern) -> Pattern:
    """Fill the holes in a grid's stencil now, rather than a few at each iteration."""
    n = pattern.shape[0]
    used = np.zeros(2 * n, bool)
    used[pattern.indices - pattern.rows + n] = True
    if not 1000 < n * np.count_nonzero(used) <= min(1.25 * pattern.nnz, 30 * n):
        return pattern
    # Entries two steps apart cannot wrap around the edge of the grid.
    marks = pattern.matrix(np.ones(pattern.nnz))
    near = (marks @ marks).tocoo()
    keep = used[near.col - near.row + n]
    return Pattern.from_blocks([(near.row[keep], near.col[keep])], pattern.shape)


def _rows(indptr: Indices) -> Indices:
    return np.repeat(np.arange(indptr.size - 1, dtype=np.int32), np.diff(indptr))


def _check_size(nnz: int, shape: tuple[int, int]) -> None:
    if max(nnz, *shape) >= MAX_INDEX:
        raise ValueError(
            f"A sparse matrix of shape {shape} with {nnz} entries is too big for 32-bit indices. "
            "Pass it as a LinearOperator."
        )
