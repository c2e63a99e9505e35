"""A square pattern's dense border, and the sparse core that is left."""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Dense, Indices, Vector
from sparsebox.sparse.patterns import Pattern

# If most rows have no neighbour within so many places, each entry misses the processor's cache, and
# multigrid's pairs point in random directions.
_NEAR = 32
_SAMPLED_ROWS = 200  # enough to tell


class Split:
    """Takes the core out of each matrix of a pattern.

    `core` lists its unknowns, or is None for the whole matrix as it stands. With `renumbers`, a
    scattered numbering gives way to a breadth-first one.
    """

    def __init__(self, pattern: Pattern, renumbers: bool = True) -> None:
        self.pattern = self.core_pattern = pattern
        self.border = pattern.border
        self.core: Indices | None = None
        if self.border.size:
            self._keep(np.delete(np.arange(pattern.shape[0], dtype=np.int32), self.border))
            self._in_columns = np.flatnonzero(np.isin(pattern.indices, self.border, kind="table"))
        if renumbers and _is_scattered(self.core_pattern):
            order = self.core_pattern.breadth_first()[0][::-1]
            self._keep(order if self.core is None else self.core[order])

    def core_of(self, matrix: sp.csr_array) -> sp.csr_array:
        if self.core is None:
            return matrix
        return self.core_pattern.matrix(matrix.data.take(self._sources))

    def columns(self, matrix: sp.csr_array) -> Dense:
        """The border's columns, as the rows of an array."""
        found = self._in_columns
        columns = np.zeros((self.border.size, matrix.shape[0]))
        owners = np.searchsorted(self.border, matrix.indices[found])
        columns[owners, self.pattern.rows[found]] = matrix.data[found]
        return columns

    def restrict(self, vector: Vector) -> Vector:
        return vector if self.core is None else vector.take(self.core)

    def extend(self, part: Vector) -> Vector:
        """The vector with this core, and zeros on the border."""
        if self.core is None:
            return part
        whole = np.zeros(self.pattern.shape[0])
        whole[self.core] = part
        return whole

    def _keep(self, core: Indices) -> None:
        whole = self.pattern
        part = sp.csr_array((np.arange(whole.nnz), whole.indices, whole.indptr), whole.shape)
        part = part[core][:, core]
        part.sort_indices()
        indptr, indices = (a.astype(np.int32, copy=False) for a in (part.indptr, part.indices))
        self.core, self._sources = core.astype(np.intp), part.data
        self.core_pattern = Pattern(indptr, indices, part.shape)


def _is_scattered(pattern: Pattern) -> bool:
    n = pattern.shape[0]
    rows = np.arange(0, n, max(1, n // _SAMPLED_ROWS))
    own = pattern.diagonal[rows]
    before, after = (pattern.indices.take(own + step, mode="clip") for step in (-1, 1))
    gaps = np.minimum(
        np.where(own > pattern.indptr[rows], rows - before, n),
        np.where(own + 1 < pattern.indptr[rows + 1], after - rows, n),
    )
    return bool(np.count_nonzero((gaps > _NEAR) & (gaps < n)) > rows.size / 2)
