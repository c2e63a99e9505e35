"""Finding a system's fields, such as three displacements, so that multigrid keeps them apart.

A field is one physical quantity, with one unknown at each node of the mesh. Each way to split the
unknowns into equal fields is tested on a sample of rows. It is accepted if the fields act on each
other only at the same node, as in a reaction, or by entries that sum to zero, as in elasticity.
"""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Indices
from sparsebox.sparse.patterns import pattern_of, row_numbers

# The search considers systems with up to this many fields (unknowns per mesh node).
_MAX_FIELDS = 8
# The split of the unknowns into physical fields, such as three displacements, is detected from this
# many randomly chosen rows.
_SAMPLE_ROWS = 200
# A stencil, here the entries of one row in the columns of one other field, counts as a derivative
# if |sum of entries| <= this * sum of |entries|.
_ZERO_SUM_TOL = 0.05
# A trial split into physical fields, which multigrid keeps apart, is accepted if more than this
# fraction of the stencils between fields sum to zero, as derivatives do. The stencils at a boundary
# do not, so the fraction is well below 1.
_MIN_ZERO_SUM_FRACTION = 0.6
# A field is one physical quantity on the mesh, and multigrid aggregates each on its own. Fields
# count as coupled by a reaction if more than this fraction of the entries between them join
# unknowns at the same node, unless a_ij = a_ji for all entries between them. A scalar grid mistaken
# for eight fields reaches only 7/8.
_MIN_SAME_NODE_FRACTION = 0.98


def within_fields(matrix: sp.csr_array) -> sp.csr_array:
    """The matrix, with zeros for any entries that link two fields.

    The fields are of equal size, and interleaved or stacked.
    """
    n, pattern = matrix.shape[0], pattern_of(matrix)
    sample = np.random.default_rng(0).integers(n, size=_SAMPLE_ROWS)
    part = matrix[sample]
    part.eliminate_zeros()
    owners = row_numbers(part.indptr)
    mirror = pattern.locate(part.indices, sample[owners])
    # A symmetric exchange, as between the layers of a thin grid, is diffusion within one field.
    exchange = (mirror >= 0) & np.isclose(matrix.data[mirror], part.data, atol=0)
    for count in (k for k in range(_MAX_FIELDS, 1, -1) if n % k == 0):
        for stacked in (False, True):
            own_field, own_node = _places(sample[owners], n, count, stacked)
            field, node = _places(part.indices, n, count, stacked)
            if np.count_nonzero(across := field != own_field) < _SAMPLE_ROWS / 2:
                continue
            reaction = (node == own_node)[across].mean() > _MIN_SAME_NODE_FRACTION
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
    return bool((np.abs(sums) <= _ZERO_SUM_TOL * sizes)[sizes > 0].mean() > _MIN_ZERO_SUM_FRACTION)


def _places(index: np.ndarray, n: int, count: int, stacked: bool) -> tuple[np.ndarray, np.ndarray]:
    """The field and the node of each unknown."""
    return np.divmod(index, n // count) if stacked else np.divmod(index, count)[::-1]
