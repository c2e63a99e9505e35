"""Operations on a matrix in any of its three forms: dense, canonical CSR, and operator."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.constants import SUM_ROUNDING
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.sparse.patterns import pattern_of
from sparsebox_kernels.sparse import csr as kernels
from sparsebox_kernels.vectors import all_finite

Product = Callable[[Vector], Vector]


class NoTranspose(ValueError):
    """An operator without `rmatvec` was asked for a product with its transpose."""


class Completed(LinearOperator):
    """An operator that differs only in a few rows from the sparse matrix `stand_in`."""

    def __init__(self, whole: LinearOperator, stand_in: csr_array) -> None:
        super().__init__(np.float64, whole.shape)
        self._whole, self.stand_in = whole, stand_in

    def _matvec(self, v: Vector) -> Vector:
        return self._whole.matvec(v)

    def _rmatvec(self, v: Vector) -> Vector:
        return self._whole.rmatvec(v)


def operator(shape: tuple[int, int], product: Product, transposed: Product) -> LinearOperator:
    return LinearOperator(shape, product, transposed, dtype=np.float64)


def stacked_operator(parts: list[Matrix]) -> LinearOperator:
    ends = np.cumsum([part.shape[0] for part in parts])

    def transposed(y: Vector) -> Vector:
        return np.sum(list(map(transposed_times, parts, np.split(y, ends[:-1]))), axis=0)

    shape = int(ends[-1]), parts[0].shape[1]
    return operator(shape, lambda v: np.concatenate([times(a, v) for a in parts]), transposed)


def is_finite(matrix: Matrix) -> bool:
    """Whether all stored entries are finite. An operator has none."""
    if isinstance(matrix, LinearOperator):
        return True
    return all_finite(matrix.reshape(-1) if isinstance(matrix, np.ndarray) else matrix.data)


def times(matrix: Matrix, x: Vector) -> Vector:
    """Return A x, bypassing SciPy's checks, which dominate the time for a small sparse A."""
    if not isinstance(matrix, csr_array):
        return matrix @ x
    image = np.empty(matrix.shape[0])
    kernels.multiply(matrix.indptr, matrix.indices, matrix.data, x, image)
    return image


def transposed_times(matrix: Matrix, y: Vector) -> Vector:
    """A^T y, without building A^T."""
    if not isinstance(matrix, csr_array):
        return matrix.T @ y
    image = np.zeros(matrix.shape[1])
    kernels.add_transposed(matrix.indptr, matrix.indices, matrix.data, y, image)
    return image


def term_sizes(matrix: Matrix, x: Vector) -> Vector:
    """Return |A| |x|, the size of the terms in each row of A x (estimated for an operator)."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix) @ np.abs(x)
    if isinstance(matrix, LinearOperator):
        probes = np.random.default_rng(0).uniform(-1.0, 1.0, (3, x.size))
        return np.max([np.abs(matrix @ (probe * x)) for probe in probes], axis=0)
    sizes = np.empty(matrix.shape[0])
    kernels.absolute_product(matrix.indptr, matrix.indices, matrix.data, x, sizes)
    return sizes


def diagonal_of(matrix: Matrix) -> Vector:
    if isinstance(matrix, csr_array):
        return matrix.data.take(pattern_of(matrix).diagonal)
    return matrix.diagonal()


def is_symmetric(matrix: csr_array) -> bool:
    mirror = pattern_of(matrix).mirror
    return mirror is not None and kernels.is_symmetric(matrix.data, mirror)


def weak_diagonals(matrix: csr_array, share: float) -> Mask:
    """Mark the rows whose diagonal entry is at most `share` times their 1-norm in magnitude."""
    diagonal = diagonal_of(matrix)
    return np.abs(diagonal) <= share * term_sizes(matrix, np.ones(diagonal.size))


def rounding_errors(jacobian: Matrix, x: Vector) -> Vector:
    """Estimate each row's error from rounding x and from summing the terms of J x."""
    sizes = term_sizes(jacobian, x)
    return SUM_ROUNDING * np.where(np.isfinite(sizes), sizes, 0.0)


def column_term_sizes(matrix: Matrix, y: Vector) -> Vector:
    """Return |A|^T |y| (estimated for an operator)."""
    matrix = matrix.stand_in if isinstance(matrix, Completed) else matrix
    if not isinstance(matrix, csr_array):
        return term_sizes(matrix.T, y)
    sizes = np.zeros(matrix.shape[1])
    kernels.add_absolute_transposed(matrix.indptr, matrix.indices, matrix.data, y, sizes)
    return sizes


def column_norms(matrix: Matrix, row_weights: Vector | None = None) -> Vector:
    """Return the column norms of diag(row_weights) A (estimated for an operator)."""
    if row_weights is None:
        row_weights = np.ones(matrix.shape[0])
    if isinstance(matrix, np.ndarray):
        return np.linalg.norm(row_weights[:, None] * matrix, axis=0)
    if isinstance(matrix, LinearOperator):
        probes = np.random.default_rng(0).standard_normal((4, row_weights.size))
        squares = np.mean([(matrix.T @ (probe * row_weights)) ** 2 for probe in probes], axis=0)
        # So few products can make a norm far too low, so the mean keeps it from zero.
        return np.sqrt(squares + squares.mean())
    squares = np.zeros(matrix.shape[1])
    kernels.add_column_squares(matrix.indptr, matrix.indices, matrix.data, row_weights, squares)
    return np.sqrt(squares)


def row_norms(matrix: Matrix) -> Vector:
    """Return the Euclidean norms of the rows (estimated for an operator)."""
    if not isinstance(matrix, csr_array):
        rng, n = np.random.default_rng(0), matrix.shape[1]
        return np.sqrt(sum((matrix @ rng.standard_normal(n)) ** 2 for _ in range(8)) / 8)
    return np.sqrt(times(pattern_of(matrix).matrix(matrix.data**2), np.ones(matrix.shape[1])))


def scaled(matrix: Matrix, left: Vector, right: Vector, diagonal: Vector | None = None) -> Matrix:
    """diag(left) A diag(right) + diag(diagonal), in the form and with the pattern of A."""
    if isinstance(matrix, LinearOperator):

        def apply(product: Product, before: Vector, after: Vector, v: Vector) -> Vector:
            result = after * product(before * v)
            return result if diagonal is None else result + diagonal * v

        forward = partial(apply, matrix.matvec, right, left)
        whole = operator(matrix.shape, forward, partial(apply, matrix.rmatvec, left, right))
        if isinstance(matrix, Completed):
            return Completed(whole, scaled(matrix.stand_in, left, right, diagonal))
        return whole
    if isinstance(matrix, np.ndarray):
        array = left[:, None] * matrix * right
        if diagonal is not None:
            array[np.diag_indices_from(array)] += diagonal
        return array
    pattern, data = pattern_of(matrix), np.empty_like(matrix.data)
    kernels.scale(matrix.indptr, matrix.indices, matrix.data, left, right, data)
    if diagonal is not None:
        kernels.scatter_add(data, pattern.diagonal, 1.0, diagonal)
    return pattern.matrix(data)
