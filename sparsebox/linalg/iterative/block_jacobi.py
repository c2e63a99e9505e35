"""A preconditioner for the normal equations: their diagonal blocks."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Vector
from sparsebox_kernels.iterative.block_jacobi import factor_groups, group_columns, solve_groups

_LARGEST_GROUP = 12  # columns; a camera has nine, and the cost grows with the square
_LIFT = 1e-10  # each diagonal is raised by this share, in case a group's columns are dependent


def block_jacobi(a: sp.csr_array) -> Callable[[Vector], Vector]:
    """For A^T A + I. A block is a run of parameters that always act together, as a point's do."""
    first = np.empty(a.shape[1], np.int32)
    group_columns(a.indptr, a.indices, _LARGEST_GROUP, first)
    lower = np.zeros((first.size, 1 + (np.arange(first.size) - first).max()))
    factor_groups(a.indptr, a.indices, a.data, first, _LIFT, lower)
    return partial(solve_groups, first, lower)
