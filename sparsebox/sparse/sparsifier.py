"""Any form of matrix as a sparse one."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.types import Matrix
from sparsebox.sparse.growing import GrowingPattern

MAX_PRODUCTS = 500  # Forming an operator's matrix takes a product for each row or column.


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


def is_too_big_to_form(matrix: Matrix) -> bool:
    return isinstance(matrix, LinearOperator) and min(matrix.shape) > MAX_PRODUCTS


def _entries(a: LinearOperator) -> Any:
    m, n = a.shape
    if is_too_big_to_form(a):
        raise ValueError(f"An operator of shape {a.shape} is too big here. Give a sparse matrix.")
    if n <= MAX_PRODUCTS:
        return np.column_stack([a @ unit for unit in np.eye(n)])
    return np.vstack([a.rmatvec(unit) for unit in np.eye(m)])
