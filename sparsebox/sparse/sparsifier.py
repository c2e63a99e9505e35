"""Any form of matrix as a sparse one."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.types import Matrix
from sparsebox.sparse.growing import GrowingPattern

# An operator is converted to a matrix, at one product per row or column, only if that takes at most
# this many products. Beyond that, a constraint Jacobian given as an operator is an error, and a
# constrained method approximates the Hessian of the Lagrangian instead of using an operator.
MAX_PRODUCTS = 500


class Sparsifier:
    """Gives the matrices of one function a sparse form, as the KKT system needs."""

    def __init__(self, symmetric: bool = False) -> None:
        self._pattern = GrowingPattern(symmetric)

    def of(self, matrix: Matrix) -> sp.csr_array:
        if isinstance(matrix, sp.csr_array):
            return matrix
        if isinstance(matrix, LinearOperator):
            matrix = _entries(matrix)
        return self._pattern.adopt(sp.csr_array(matrix))


def _entries(a: LinearOperator) -> Any:
    m, n = a.shape
    if min(m, n) > MAX_PRODUCTS:
        raise ValueError(
            f"A constraint Jacobian of shape {a.shape} must be a sparse matrix, not an operator. "
            "Give jac as a matrix, or its pattern as finite_diff_jac_sparsity."
        )
    if n <= MAX_PRODUCTS:
        return np.column_stack([a @ unit for unit in np.eye(n)])
    return np.vstack([a.rmatvec(unit) for unit in np.eye(m)])
