"""A preconditioner for the normal equations: their diagonal blocks."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Vector
from sparsebox_kernels.iterative.block_jacobi import factor_groups, group_columns, solve_groups

# A block of the preconditioner has at most this many columns, since its cost grows with the square
# of its size. A camera in bundle adjustment has nine parameters.
_MAX_BLOCK_SIZE = 12
# The diagonal of each block of A^T A is increased by this fraction of itself, in case the block's
# columns are linearly dependent.
_RELATIVE_SHIFT = 1e-10


def block_jacobi(a: sp.csr_array) -> Callable[[Vector], Vector]:
    """Return a function that applies the inverse of the block diagonal of A^T A + I.

    A block is a run of adjacent columns with the same rows, such as the coordinates of one point.
    """
    first = np.empty(a.shape[1], np.int32)
    group_columns(a.indptr, a.indices, _MAX_BLOCK_SIZE, first)
    lower = np.zeros((first.size, 1 + (np.arange(first.size) - first).max()))
    factor_groups(a.indptr, a.indices, a.data, first, _RELATIVE_SHIFT, lower)
    return partial(solve_groups, first, lower)
