"""Scalings that balance a square matrix, or make it symmetric."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.types import Matrix, Vector
from sparsebox.sparse.matrices import diagonal_of, term_sizes, times, transposed_times
from sparsebox.sparse.patterns import pattern_of
from sparsebox_kernels.sparse import equilibration as kernels
from sparsebox_kernels.vectors import norm

_MAX_PASSES = 10  # Each takes the square root of the spread in size, so these suffice for floats.
_ASYMMETRY_RATIO = 0.8  # Weights must cut the asymmetry to this share. A flow's part will stay.


def equilibrate(matrix: Matrix, passes: int = _MAX_PASSES) -> tuple[Vector, Vector]:
    """Ruiz's row and column factors, equal if |A| is symmetric. An operator gets one estimate."""
    left, right = np.ones(matrix.shape[0]), np.ones(matrix.shape[1])
    if isinstance(matrix, LinearOperator):
        factor = (term_sizes(matrix, right).max() or 1.0) ** -0.5
        return factor * left, factor * right
    entries = sp.csr_array(matrix) if isinstance(matrix, np.ndarray) else matrix
    kernels.ruiz(entries.indptr, entries.indices, entries.data, passes, left, right)
    return left, right


def symmetrising_signs(matrix: sp.csr_array, guess: Vector | None = None) -> Vector | None:
    """Return row signs that make the matrix symmetric, as for a KKT system; None if none do."""
    if (mirror := pattern_of(matrix).mirror) is None:
        return None
    arrays = matrix.indptr, matrix.indices, matrix.data, mirror
    signs = np.ones(matrix.shape[0]) if guess is None else guess
    if kernels.is_symmetric_with(*arrays, signs):
        return signs
    signs = np.empty_like(signs)
    return signs if kernels.symmetrising_signs(*arrays, signs) else None


def common_units(matrix: sp.csr_array) -> Vector | None:
    """Return 1 / diagonal, if as weights of the rows it brings the matrix nearer to symmetry.

    That undoes the units and the signs in which the equations of a diffusion were written.
    """
    diagonal = diagonal_of(matrix)
    low, high = sorted((diagonal.min(), diagonal.max()), key=abs)
    if not diagonal.all() or 0 < high / low < 2:  # Within a factor of 2, units are alike.
        return None
    probe = np.random.default_rng(0).random(diagonal.size) - 0.5
    image = times(matrix, probe)
    before, after = (
        norm(weights * image - transposed_times(matrix, weights * probe)) / norm(weights * image)
        for weights in (1.0, 1 / diagonal)
    )
    return 1 / diagonal if after < _ASYMMETRY_RATIO * before else None
