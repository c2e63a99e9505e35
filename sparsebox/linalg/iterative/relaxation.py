"""Projected over-relaxation, which moves an active set far between factorisations."""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.types import Vector
from sparsebox.sparse.matrices import term_sizes
from sparsebox.sparse.patterns import pattern_of
from sparsebox_kernels.methods.complementarity import projected_sor
from sparsebox_kernels.vectors import max_abs

_FEWEST_SWEEPS = 10  # with fewer, the factor 2 - 3 / sweeps would hardly over-relax
_DIVERGED = 1e3  # times the size of x


def relax(matrix: sp.csr_array, x: Vector, f: Vector, box: Box, dominance: float) -> Vector | None:
    """Approach the y in the box at which f + A (y - x) is zero or pushes against a bound.

    None if the sweeps diverge, or a diagonal entry is below `dominance` times its row's 1-norm.
    """
    diagonal = matrix.data[pattern_of(matrix).diagonal]
    if not (diagonal > dominance * term_sizes(matrix, np.ones_like(x))).all():
        return None
    mirror = pattern_of(matrix).mirror
    if mirror is not None and (matrix.data * matrix.data.take(mirror)).min() < 0:
        return None  # over-relaxation amplifies the rotation that such a pair of entries makes
    # About the work of one factorisation, and enough sweeps for the overshoot to die down.
    sweeps = max(_FEWEST_SWEEPS, int(x.size**0.5 / 3))
    y, gain = x.copy(), (2 - 3 / sweeps) / diagonal
    arrays = matrix.indptr, matrix.indices, matrix.data, f - matrix @ x
    projected_sor(*arrays, box.lb, box.ub, gain, sweeps, y)
    return y if max_abs(y) <= _DIVERGED * (1 + max_abs(x)) else None
