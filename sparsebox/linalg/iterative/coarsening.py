"""Which unknowns merge on the next level of multigrid, and the pattern that they then have."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsebox.core.threads import ThreadPool
from sparsebox.core.types import Indices, Vector
from sparsebox.sparse.matrices import weak_diagonals
from sparsebox.sparse.patterns import Pattern, pattern_of
from sparsebox_kernels.iterative import aggregation as kernels

# If each diagonal entry has this share of its row, as in a diffusion, the slow errors are nearly
# constant along every strong link, and no fields need be told apart.
_DOMINANT_DIAGONAL = 0.49


@dataclass(frozen=True, eq=False)
class Coarsening:
    group: Indices  # the aggregate of each unknown, or -1 if it has none
    starts: Indices
    members: Indices
    pattern: Pattern

    @property
    def size(self) -> int:
        return self.pattern.shape[0]

    def galerkin(
        self, shifted: tuple[Indices, Indices, Vector, Vector], weights: Vector, pool: ThreadPool
    ) -> sp.csr_array:
        """P^T (A + diag(shift)) P, where `shifted` holds A's three CSR arrays and the shift."""
        pattern, data, n = self.pattern, np.empty(self.pattern.nnz), weights.size
        groups = self.group, self.starts, self.members
        arrays = *shifted, weights, *groups, pattern.indptr, pattern.indices

        def work(part: slice) -> None:
            first, last = (end * self.size // n for end in (part.start, part.stop))
            kernels.galerkin(*arrays, data, first, last)

        pool.run(work)
        return pattern.matrix(data)


def coarsen(matrix: sp.csr_array, pool: ThreadPool) -> tuple[Coarsening, sp.csr_array]:
    """Notay's repeated pairing. Also return the matrix of the groups, for the next level."""
    guide, n = within_fields(matrix), matrix.shape[0]
    arrays: Any = guide.indptr, guide.indices, pattern_of(guide).diagonal, guide.data
    group, count = None, 0
    for _ in range(2):  # Pairs of pairs. An unknown without a partner joins a neighbouring pair.
        indptr, indices, diagonal, data = arrays
        pairs = np.full(indptr.size - 1, -1, np.int32)
        count = kernels.pair(indptr, indices, diagonal, data, pairs)
        nnz = indptr[-1]
        arrays = *(np.empty(k, np.int32) for k in (count + 1, nnz, count)), np.empty(nnz)
        kernels.merge(indptr, indices, data, pairs, *_members(pairs, count), *arrays)
        group = pairs if group is None else np.append(pairs, np.int32(-1)).take(group)
    assert group is not None
    indptr, indices, _, data = arrays
    kept = data[: indptr[-1]].copy(), indices[: indptr[-1]].copy(), indptr
    merged = sp.csr_array(kept, (count, count))
    merged.sort_indices()
    pattern = Pattern(merged.indptr, merged.indices, merged.shape)
    groups = Coarsening(group, *_members(group, count), pattern)
    if guide is matrix:
        return groups, pattern.matrix(merged.data)
    whole = matrix.indptr, matrix.indices, matrix.data, np.zeros(n)
    return groups, groups.galerkin(whole, np.ones(n), pool)


def may_have_fields(matrix: sp.csr_array) -> bool:
    return bool(weak_diagonals(matrix, _DOMINANT_DIAGONAL).any())


def within_fields(matrix: sp.csr_array) -> sp.csr_array:
    """The matrix, all but rid of the entries that link two fields, such as displacements.

    Smoothing makes a random error alike in neighbours of one field, and unrelated across fields.
    The difference that is left is the algebraic distance of Ron, Safro and Brandt 2011.
    """
    if not may_have_fields(matrix):
        return matrix
    pattern, data = pattern_of(matrix), matrix.data.copy()
    errors = np.random.default_rng(0).random((matrix.shape[0], kernels.PROBES), np.float32)
    errors -= 0.5
    kernels.weaken_distant(pattern.indptr, pattern.indices, pattern.diagonal, data, errors)
    return pattern.matrix(data)


def _members(group: Indices, count: int) -> tuple[Indices, Indices]:
    starts, members = np.zeros(count + 1, np.int32), np.empty_like(group)
    kernels.list_members(group, starts, members)
    return starts, members
