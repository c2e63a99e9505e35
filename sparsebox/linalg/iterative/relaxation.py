"""Projected over-relaxation, which moves an active set far between factorisations.

Projected SOR seeks y in [lb, ub] at which each entry of r = f + A (y - x) is zero or pushes y
against a bound. Each sweep updates the entries in turn:

    y_i <- clip(y_i - omega r_i / a_ii, lb_i, ub_i),    omega = 2 - 3 / (number of sweeps).
"""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.types import Vector
from sparsebox.sparse.matrices import diagonal_of, term_sizes
from sparsebox.sparse.patterns import pattern_of
from sparsebox_kernels.methods.complementarity import projected_sor
from sparsebox_kernels.vectors import max_abs

_MIN_SWEEPS = 10  # With fewer, omega would hardly over-relax.
_DIVERGENCE_RATIO = 1e3  # Sweeps that enlarge x by more have diverged.


def relax(matrix: sp.csr_array, x: Vector, f: Vector, box: Box, dominance: float) -> Vector | None:
    """Return y; None if the sweeps diverge, or some a_ii is below `dominance` of its row's norm."""
    diagonal = diagonal_of(matrix)
    if not (diagonal > dominance * term_sizes(matrix, np.ones_like(x))).all():
        return None
    mirror = pattern_of(matrix).mirror
    if mirror is not None and (matrix.data * matrix.data.take(mirror)).min() < 0:
        return None  # Opposite signs in a_ij and a_ji are a rotation, which SOR amplifies.
    # So many sweeps cost about one factorisation, and let the overshoot die down.
    sweeps = max(_MIN_SWEEPS, int(x.size**0.5 / 3))
    y, gain = x.copy(), (2 - 3 / sweeps) / diagonal
    arrays = matrix.indptr, matrix.indices, matrix.data, f - matrix @ x
    projected_sor(*arrays, box.lb, box.ub, gain, sweeps, y)
    return y if max_abs(y) <= _DIVERGENCE_RATIO * (1 + max_abs(x)) else None
