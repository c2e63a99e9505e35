"""One pattern for all the sparse matrices that a function returns."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Indices
from sparsebox.sparse.patterns import Pattern, check_size, row_numbers
from sparsebox_kernels.sparse import csr as kernels

_MAX_PADDING_RATIO = 1.35  # Guessed entries are stored zeros, which slow every product.
_MAX_STENCIL_POINTS = 30  # A full three-dimensional stencil has 27.
_MIN_STENCIL_ROWS = 100  # Fewer do not reveal a stencil, and are cheap to analyse again.
_MAX_OLD_RATIO = 4  # Old entries that so outnumber the new are dropped, to bound the union.


class GrowingPattern:
    """Copies one function's sparse matrices into the union of the patterns it has shown.

    SciPy drops entries that happen to be zero. Without the union each would cost a new analysis.
    A pattern that has grown once will grow again, so the entries likely to come are added too.
    """

    def __init__(self, symmetric: bool = False) -> None:
        self._symmetric = symmetric  # whether (j, i) is stored along with (i, j)
        self._pattern: Pattern | None = None
        self._seen: Pattern | None = None  # the last matrix's layout, perhaps not canonical
        self._positions: Indices | None = None  # of its entries in the union, unless the same
        self._left_out: Indices = np.empty(0, np.intp)  # its stored zeros outside the union

    def last_saw(self, matrix: Any) -> bool:
        """Whether a CSR matrix is laid out like the one before."""
        return self._seen is not None and self._seen.equals(matrix)

    def adopt(self, matrix: Any) -> sp.csr_array:
        matrix, left_out = matrix.tocsr(), self._left_out
        if not self.last_saw(matrix) or (left_out.size and matrix.data[left_out].any()):
            self._learn(matrix)
        assert self._pattern is not None and self._seen is not None
        values = matrix.data[: self._seen.indices.size]
        if self._positions is None:
            return self._pattern.matrix(values.astype(np.float64))
        data = np.zeros(self._pattern.nnz)
        kernels.scatter_add(data, self._positions, 1.0, np.require(values, np.float64, ["C", "W"]))
        return self._pattern.matrix(data)

    def _learn(self, matrix: Any) -> None:
        nnz, shape = int(matrix.indptr[-1]), matrix.shape
        check_size(nnz, shape)
        seen = Pattern(matrix.indptr.astype(np.int32), matrix.indices[:nnz].astype(np.int32), shape)
        if nnz and not 0 <= seen.indices.min() <= seen.indices.max() < shape[1]:
            raise ValueError(
                f"A sparse matrix of shape {shape} has an index out of range. "
                "Check the column indices that it was built from, which count from 0."
            )
        self._seen, self._positions, self._left_out = seen, None, self._left_out[:0]
        known = self._pattern
        if known is not None and known.equals(seen):
            self._seen = known
            return
        square = shape[0] == shape[1]
        canonical = known is None and kernels.is_canonical(seen.indptr, seen.indices, square)
        if canonical and not (self._symmetric and seen.mirror is None):
            self._pattern = seen
            return
        rows, columns = row_numbers(seen.indptr), seen.indices
        if known is not None:
            self._positions = known.locate(rows, columns)
            outside = np.flatnonzero(self._positions < 0)
            # A zero is added to the first entry, where it changes nothing.
            if not matrix.data[outside].any() and (known.nnz or not outside.size):
                self._left_out, self._positions[outside] = outside, 0
                return
        blocks = [(rows, columns), (columns, rows)] if self._symmetric else [(rows, columns)]
        if known is not None and known.nnz <= _MAX_OLD_RATIO * (len(blocks) * nnz + shape[0]):
            blocks.append((known.rows, known.indices))
        self._pattern = Pattern.from_blocks(blocks, shape)
        if known is not None and square:
            self._pattern = _with_whole_stencil(self._pattern) or _with_mirror_images(self._pattern)
        self._positions = self._pattern.locate(rows, columns)


def _with_whole_stencil(pattern: Pattern) -> Pattern | None:
    """Add the missing entries of a grid's stencil; None if the pattern is not a stencil."""
    n = pattern.shape[0]
    offset_of = pattern.indices - pattern.rows
    used = np.zeros(2 * n + 1, bool)
    used[n + offset_of] = True
    offsets = np.flatnonzero(used | used[::-1]) - n
    affordable = _MAX_PADDING_RATIO * pattern.nnz / n
    if n < _MIN_STENCIL_ROWS or offsets.size > min(_MAX_STENCIL_POINTS, affordable):
        return None
    strides = [s for s in offsets[offsets > 1] if n % s == 0]
    blocks = []
    for offset in offsets[offsets > 0]:
        linked = np.zeros(n, bool)
        linked[np.minimum(pattern.rows, pattern.indices)[np.abs(offset_of) == offset]] = True
        wanted = np.arange(n) < n - offset
        # An entry that every line of the grid lacks would cross the grid's edge.
        for stride in strides:
            wanted &= np.tile(linked.reshape(-1, stride).any(axis=0), n // stride)
        rows = np.flatnonzero(wanted)
        blocks += [(rows, rows + offset), (rows + offset, rows)]
    return Pattern.from_blocks(blocks, pattern.shape)


def _with_mirror_images(pattern: Pattern) -> Pattern:
    """Add (j, i) for each (i, j), if few are missing. With diagonal pivots they add no fill."""
    missing = pattern.locate(pattern.indices, pattern.rows) < 0
    if not 0 < np.count_nonzero(missing) <= (_MAX_PADDING_RATIO - 1) * pattern.nnz:
        return pattern
    blocks = [(pattern.rows, pattern.indices), (pattern.indices[missing], pattern.rows[missing])]
    return Pattern.from_blocks(blocks, pattern.shape)
