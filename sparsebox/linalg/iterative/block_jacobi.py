"""A preconditioner for the normal equations: their diagonal blocks."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Solve
from sparsebox_kernels.iterative.block_jacobi import factor_groups, group_columns, solve_groups

_MAX_BLOCK_SIZE = 12  # The cost grows with its square. A camera in bundle adjustment needs nine.
_RELATIVE_SHIFT = 1e-10  # In case the columns of a block are linearly dependent.


def block_jacobi(a: sp.csr_array) -> Solve:
    """The inverse of the block diagonal of A^T A + I.

    A block is a run of adjacent columns with the same rows, such as the coordinates of one point.
    """
    first = np.empty(a.shape[1], np.int32)
    group_columns(a.indptr, a.indices, _MAX_BLOCK_SIZE, first)
    lower = np.zeros((first.size, 1 + (np.arange(first.size) - first).max()))
    factor_groups(a.indptr, a.indices, a.data, first, _RELATIVE_SHIFT, lower)
    return partial(solve_groups, first, lower)
