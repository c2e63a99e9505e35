"""Finding a system's fields, such as three displacements, so that multigrid keeps them apart."""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Indices
from sparsebox.sparse.patterns import pattern_of, row_numbers

_MOST_FIELDS = 8
_SAMPLE = 200  # rows
_BALANCED = 0.05  # a stencil takes a derivative if |sum of entries| <= this * sum of |entries|
_INTERIOR = 0.6  # at least this share of the stencils must do so; those at a boundary do not
# In a reaction, this share of the links between fields stay at one node. A scalar grid that is
# mistaken for eight fields has only seven in eight.
_NEARLY_ALL = 0.98


def within_fields(matrix: sp.csr_array) -> sp.csr_array:
    """The matrix, with zeros for any entries that link two fields.

    The fields are of equal size, and interleaved or stacked.
    """
    n, pattern = matrix.shape[0], pattern_of(matrix)
    sample = np.random.default_rng(0).integers(n, size=_SAMPLE)
    part = matrix[sample]
    part.eliminate_zeros()
    owners = row_numbers(part.indptr)
    mirror = pattern.locate(part.indices, sample[owners])
    # A symmetric exchange, as between the layers of a thin grid, is diffusion within one field.
    exchange = (mirror >= 0) & np.isclose(matrix.data[mirror], part.data, atol=0)
    for count in (k for k in range(_MOST_FIELDS, 1, -1) if n % k == 0):
        for stacked in (False, True):
            own_field, own_node = _places(sample[owners], n, count, stacked)
            field, node = _places(part.indices, n, count, stacked)
            if np.count_nonzero(across := field != own_field) < _SAMPLE / 2:
                continue
            reaction = (node == own_node)[across].mean() > _NEARLY_ALL
            if (reaction and not exchange[across].all()) or _are_derivatives(
                (owners * count + field)[across], part.data[across]
            ):
                fields = _places(np.arange(n), n, count, stacked)[0].astype(np.int8)
                same = np.repeat(fields, np.diff(matrix.indptr)) == fields.take(matrix.indices)
                return pattern.matrix(matrix.data * same)
    return matrix


def _are_derivatives(stencils: Indices, entries: np.ndarray) -> bool:
    """Whether one field acts on another by entries that sum to zero, as in elasticity."""
    sums, sizes = np.bincount(stencils, entries), np.bincount(stencils, np.abs(entries))
    return bool((np.abs(sums) <= _BALANCED * sizes)[sizes > 0].mean() > _INTERIOR)


def _places(index: np.ndarray, n: int, count: int, stacked: bool) -> tuple[np.ndarray, np.ndarray]:
    """The field and the node of each unknown."""
    return np.divmod(index, n // count) if stacked else np.divmod(index, count)[::-1]
