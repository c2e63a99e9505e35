"""Canonical sparse matrices whose pattern stays the same from call to call."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsebox.core.lazy import lazy
from sparsebox.core.types import Indices, Vector
from sparsebox.sparse.padding import Unpadded
from sparsebox_kernels.iterative.aggregation import widest_front
from sparsebox_kernels.sparse import csr as kernels
from sparsebox_kernels.sparse.blocks import label_blocks

MAX_INDEX = np.iinfo(np.int32).max
_INDEX = np.dtype(np.int32)
MAX_BORDER = 40  # Each dense row or column that is split off costs a solve per factorisation.
_DENSE_ROW_BASE_LENGTH = 100  # A row of a 3-D stencil may have nearly so many entries.


def _canonical_attributes() -> dict[str, Any]:
    """The attributes of a CSR matrix that SciPy knows to be sorted and free of duplicates."""
    matrix = sp.csr_array((1, 1))
    matrix.has_canonical_format = True
    return vars(matrix)


_CANONICAL_ATTRIBUTES = _canonical_attributes()


class Pattern:
    """Sorted CSR positions without duplicates; a square pattern includes the diagonal.

    Matrices made by `matrix` share one pattern object, so whatever was derived from it (an index
    map, an ordering, a symbolic factor) is known to hold while `pattern_of` returns that object.
    """

    def __init__(self, indptr: Indices, indices: Indices, shape: tuple[int, int]) -> None:
        self.indptr, self.indices, self.shape = indptr, indices, shape
        self.elimination: Any = None  # the symbolic factor from `eliminate`, finished or not

    @classmethod
    def from_blocks(cls, blocks: Sequence[tuple[Any, Any]], shape: tuple[int, int]) -> "Pattern":
        """Each block is a pair of arrays (rows, columns)."""
        return _compress(blocks, shape)[0]

    @property
    def nnz(self) -> int:
        return self.indices.size

    @lazy
    def rows(self) -> Indices:
        return row_numbers(self.indptr)

    @lazy
    def diagonal(self) -> Indices:
        """The positions of the diagonal entries."""
        everyone = np.arange(self.shape[0], dtype=np.int32)
        return self.locate(everyone, everyone)

    @lazy
    def mirror(self) -> Indices | None:
        """The position of (j, i) for each entry (i, j); None if the pattern is unsymmetric."""
        positions = np.empty_like(self.indices)
        return positions if kernels.mirror_positions(self.indptr, self.indices, positions) else None

    @lazy
    def bandwidths(self) -> tuple[int, int]:
        """The lower and upper bandwidths of a square pattern."""
        first, last = self.indices[self.indptr[:-1]], self.indices[self.indptr[1:] - 1]
        rows = np.arange(self.shape[0], dtype=np.int32)
        return int((rows - first).max()), int((last - rows).max())

    @lazy
    def separator(self) -> int:
        """The size of the widest breadth-first level: on a mesh, nearly the smallest separator."""
        return self.breadth_first()[1]

    def breadth_first(self) -> tuple[Indices, int]:
        """The order in which a search meets the rows, and the size of its widest level."""
        order = np.empty(self.shape[0], np.int32)
        return order, widest_front(self.indptr, self.indices, order)

    @lazy
    def is_connected(self) -> bool:
        """Whether the stored entries link all the rows and columns into one block."""
        rows, columns = (np.empty(size, np.int32) for size in self.shape)
        return label_blocks(self.indptr, self.indices, np.ones(self.nnz, bool), rows, columns) == 1

    @property
    def is_symmetric(self) -> bool:
        return self.shape[0] == self.shape[1] and self.mirror is not None

    def line_lengths(self) -> Indices:
        """For each i of a square pattern, the length of row i or of column i, whichever is more."""
        counts = np.zeros(self.shape[1], np.int32)
        kernels.count_indices(self.indices, counts)
        return np.maximum(counts, np.diff(self.indptr), out=counts)

    @lazy
    def border(self) -> Indices:
        """The indices whose row or column is dense, if there are only a few; else none."""
        n = self.shape[0]
        dense = _DENSE_ROW_BASE_LENGTH + 3 * n**0.5 + 3 * self.nnz / n
        border = np.flatnonzero(self.line_lengths() > dense).astype(np.int32)
        return border if border.size <= MAX_BORDER else border[:0]

    def locate(self, rows: Any, columns: Any) -> Indices:
        """The position of each entry, or -1 where it is not stored."""
        rows, columns = (np.ascontiguousarray(a, np.int32) for a in (rows, columns))
        positions = np.empty_like(rows)
        kernels.locate(self.indptr, self.indices, rows, columns, positions)
        return positions

    def matrix(self, data: Vector) -> sp.csr_array:
        matrix = object.__new__(sp.csr_array)  # SciPy's constructor checks the pattern every time
        matrix.__dict__ = attributes = self._attributes.copy()
        attributes["data"], attributes["pattern"] = data, self
        return matrix

    @lazy
    def _attributes(self) -> dict[str, Any]:
        shape = tuple(map(int, self.shape))
        own = {"_shape": shape, "indptr": self.indptr, "indices": self.indices}
        return _CANONICAL_ATTRIBUTES | own

    def equals(self, other: Any) -> bool:
        """Whether a pattern or CSR matrix stores the same positions in the same order."""
        if other is self:
            return True
        if other.shape != self.shape:
            return False
        indptr, indices = other.indptr, other.indices
        # Any other type or memory layout would make the kernel compile again.
        is_usual = indptr.dtype == indices.dtype == _INDEX
        if is_usual and indptr.flags.carray and indices.flags.carray:
            return kernels.same_pattern(indptr, indices, self.indptr, self.indices)
        return np.array_equal(indptr, self.indptr) and np.array_equal(indices, self.indices)


def _compress(blocks: Sequence[tuple[Any, Any]], shape: tuple[int, int]) -> tuple[Pattern, Indices]:
    """The pattern of these entries, and the position of each in it."""
    diagonal = np.arange(shape[0] if shape[0] == shape[1] else 0, dtype=np.int32)
    check_size(sum(len(rows) for rows, _ in blocks) + diagonal.size, shape)
    parts = zip(*blocks, (diagonal, diagonal), strict=True)
    rows, columns = (np.concatenate(part, dtype=np.int32, casting="unsafe") for part in parts)
    indptr = np.zeros(shape[0] + 1, np.int32)
    indices, places = np.empty_like(rows), np.empty_like(rows)
    nnz = kernels.compress(rows, columns, shape[1], indptr, indices, places)
    return Pattern(indptr, indices[:nnz].copy(), shape), places


def pattern_of(matrix: sp.csr_array) -> Pattern:
    """The pattern of a matrix made by `Pattern.matrix`."""
    return matrix.pattern


class Assembly:
    """Sums blocks of values into one matrix, through index maps made once."""

    def __init__(self, blocks: Sequence[tuple[Any, Any]], shape: tuple[int, int]) -> None:
        self.pattern, places = _compress(blocks, shape)
        ends = accumulate((len(rows) for rows, _ in blocks), initial=0)
        self.positions = [places[first:last] for first, last in pairwise(ends)]

    def matrix(self, *values: Vector) -> sp.csr_array:
        data = np.zeros(self.pattern.nnz)
        for positions, block in zip(self.positions, values, strict=True):
            kernels.scatter_add(data, positions, 1.0, block)
        return self.pattern.matrix(data)


class Stack:
    """Places matrices at offsets in a larger one, summing any that overlap."""

    _used: list["Unpadded"]  # Both are made by the first call, and anew for a new layout.
    _assembly: Assembly

    def __init__(self) -> None:
        self._layout: tuple[Any, ...] = ()

    def of(
        self, parts: Sequence[tuple[sp.csr_array, int, int]], shape: tuple[int, int]
    ) -> sp.csr_array:
        """Assemble parts given as (matrix, row offset, column offset)."""
        if len(parts) == 1 and parts[0][0].shape == shape:
            return parts[0][0]
        layout = shape, [(i, j) for _, i, j in parts]
        if is_new := layout != self._layout:
            self._layout = layout
            self._used = [Unpadded(i == j and shape[0] == shape[1]) for _, i, j in parts]
        pairs = list(zip(self._used, parts, strict=True))
        # A list, since `any` would skip the later parts, which must record their patterns too.
        changed = [used.changes_with(part) for used, (part, _, _) in pairs]
        if is_new or any(changed):
            blocks = [(used.rows + i, used.columns + j) for used, (_, i, j) in pairs]
            self._assembly = Assembly(blocks, shape)
        return self._assembly.matrix(*[used.values(part) for used, (part, _, _) in pairs])


def row_numbers(indptr: Indices) -> Indices:
    return np.arange(indptr.size - 1, dtype=np.int32).repeat(indptr[1:] - indptr[:-1])


def check_size(nnz: int, shape: tuple[int, int]) -> None:
    if max(nnz, *shape) >= MAX_INDEX:
        raise ValueError(
            f"A sparse matrix of shape {shape} with {nnz} entries is too big for 32-bit indices. "
            "Pass it as a LinearOperator."
        )
