"""The user's matrices, checked and converted to a dense array, a CSR array or an operator."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.arrays import real_array, real_vector
from sparsebox.core.monitor import Monitor
from sparsebox.core.types import Matrix, Vector
from sparsebox.sparse.growing import GrowingPattern
from sparsebox.sparse.matrices import NoTranspose, operator


class MatrixReader:
    """Reads the matrices of one function, whose sparse ones come to share a pattern."""

    def __init__(self, name: str, monitor: Monitor, symmetric: bool = False) -> None:
        self._name, self._monitor = name, monitor
        self._symmetric = symmetric
        self._pattern: GrowingPattern | None = None

    def read(self, value: Any, shape: tuple[int, int]) -> Matrix:
        if type(value) is sp.csr_array and value.shape == shape and value.data.dtype == float:
            return self._adopt(value)  # The usual case needs no further checks.
        if not (sp.issparse(value) or isinstance(value, LinearOperator)):
            value = real_array(value, self._name)
        if value.ndim < 2 and 1 in shape and np.prod(value.shape) == np.prod(shape):
            value = value.reshape(shape)
        if value.shape != shape:
            hint = " Return the matrix or operator, not a product." if value.ndim == 1 else ""
            raise ValueError(
                f"{self._name} has shape {value.shape} where {shape} is expected.{hint}"
            )
        if value.dtype is not None and value.dtype.kind == "c":
            raise TypeError(f"{self._name} must be real, but it is of type {value.dtype}.")
        if isinstance(value, LinearOperator):
            return self._guard(value)
        return self._adopt(value) if sp.issparse(value) else value

    def _adopt(self, value: Any) -> sp.csr_array:
        if self._pattern is None:
            parts, owner = self._monitor.parts, (self._name, self._symmetric)
            kept = parts.take(GrowingPattern, owner)
            value = value.tocsr()
            self._pattern = (
                kept if kept and kept.last_saw(value) else GrowingPattern(self._symmetric)
            )
            parts.keep(self._pattern, owner)
        return self._pattern.adopt(value)

    def _guard(self, given: LinearOperator) -> LinearOperator:
        def product(v: Vector) -> Vector:
            return real_vector(self._monitor.call(given.matvec, v.copy()), self._name)

        def transposed(v: Vector) -> Vector:
            try:
                return real_vector(self._monitor.call(given.rmatvec, v.copy()), self._name)
            except NotImplementedError:
                raise NoTranspose(
                    f"This method needs products with the transpose of {self._name}. "
                    "Give the LinearOperator an rmatvec."
                ) from None

        return operator(given.shape, product, transposed)
