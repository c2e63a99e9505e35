"""Projected over-relaxation, which moves the active set far between factorisations."""

import numpy as np
import scipy.sparse as sp

from sparsebox.complementarity.problem import Complementarity
from sparsebox.equations.system import Iterate
from sparsebox.model.matrices import term_sizes
from sparsebox.model.patterns import pattern_of
from sparsebox_kernels.complementarity import projected_sor


def relax(problem: Complementarity, point: Iterate) -> Iterate | None:
    """Sweep over the linearised problem. None unless its matrix is nearly diagonally dominant."""
    jacobian = problem.jacobian(point)
    if not isinstance(jacobian, sp.csr_array):
        return None
    diagonal = jacobian.data[pattern_of(jacobian).diagonal]
    if not (diagonal > 0.45 * term_sizes(jacobian, np.ones_like(diagonal))).all():
        return None
    # About the work of one factorisation, and enough sweeps for the overshoot to die down.
    sweeps = max(10, int(diagonal.size**0.5 / 3))
    z, constant = point.z.copy(), point.residual - jacobian @ point.z
    arrays = jacobian.indptr, jacobian.indices, jacobian.data, constant
    projected_sor(*arrays, problem.box.lb, problem.box.ub, (2 - 3 / sweeps) / diagonal, sweeps, z)
    if not np.abs(z).max() <= 1e3 * (1 + np.abs(point.z).max()):
        return None
    relaxed = problem.evaluate(z)
    return relaxed if relaxed.finite else None
