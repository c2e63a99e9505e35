"""Finding a system's fields, such as three displacements, so that multigrid keeps them apart."""

import numpy as np
import scipy.sparse as sp

from sparsebox.sparse.patterns import pattern_of, row_numbers

_MOST_FIELDS = 8
_SAMPLE = 200  # rows
_BALANCED = 0.05  # of its absolute sum is left of a stencil that takes a derivative
_NEARLY_ALL = 0.7  # of the links between fields: those of a boundary do not balance


def within_fields(matrix: sp.csr_array) -> sp.csr_array:
    """The matrix, with zeros for any entries that link two fields.

    The fields are of equal size, and interleaved or stacked. Each acts on another only at the same
    node, as in a reaction, or through derivatives, whose entries sum to zero, as in elasticity.
    """
    n, pattern = matrix.shape[0], pattern_of(matrix)
    sample = np.random.default_rng(0).integers(n, size=_SAMPLE)
    part = matrix[sample]
    owners = row_numbers(part.indptr)
    for count in (k for k in range(_MOST_FIELDS, 1, -1) if n % k == 0):
        for stacked in (False, True):
            own_field, own_node = _places(sample[owners], n, count, stacked)
            field, node = _places(part.indices, n, count, stacked)
            across, groups = field != own_field, owners * count + field
            links = np.bincount(groups, across * np.abs(part.data))
            sums = np.bincount(groups, across * part.data)
            distant = np.bincount(groups, across & (node != own_node) & (part.data != 0))
            fits = (np.abs(sums) <= _BALANCED * links) | (distant == 0)
            if np.count_nonzero(links) > _SAMPLE / 2 and fits[links > 0].mean() > _NEARLY_ALL:
                fields = _places(np.arange(n), n, count, stacked)[0].astype(np.int8)
                same = np.repeat(fields, np.diff(matrix.indptr)) == fields.take(matrix.indices)
                return pattern.matrix(matrix.data * same)
    return matrix


def _places(index: np.ndarray, n: int, count: int, stacked: bool) -> tuple[np.ndarray, np.ndarray]:
    """The field and the node of each unknown."""
    return np.divmod(index, n // count) if stacked else np.divmod(index, count)[::-1]
