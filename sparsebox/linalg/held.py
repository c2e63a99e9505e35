"""Newton systems in which some variables are held, wholly or in part."""

from functools import partial

import numpy as np

from sparsebox.core.factor import Factor
from sparsebox.core.types import Matrix, Solve, Vector
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.direct.checked import Accuracy
from sparsebox.linalg.system import Balanced
from sparsebox.sparse.matrices import scaled, times
from sparsebox_kernels.methods.complementarity import split_right_side, symmetric_scaling

_MIN_SCALE_FACTOR = 1e-9  # Its square is below rounding, so a smaller one uncouples its variable.


def held_inverse(
    algebra: LinearAlgebra,
    role: str,
    jacobian: Matrix,
    weights: tuple[Vector, Vector],
    size: float,
    rtol: float,
    accuracy: Accuracy,
) -> Factor:
    """The map from r to the p with (diag(a) + diag(b) J) p = r, for the `weights` a, b >= 0.

    Where a far outweighs b, p is nearly r / a. `size` is the magnitude of the largest row of J.
    """
    a, b = weights
    balance = partial(_balanced, jacobian, a, b, size)
    inverse = algebra.factor(role, jacobian, rtol, accuracy, a / b, balance)

    def solve(reduced: Solve, r: Vector) -> Vector:
        direct, rest = np.empty_like(r), np.empty_like(r)
        if split_right_side(r, a, b, size, direct, rest):
            rest -= times(jacobian, direct)
        direct += reduced(rest)
        return direct

    return inverse.inside(solve)


def _balanced(jacobian: Matrix, a: Vector, b: Vector, size: float) -> Balanced:
    """S (J + diag(a / b)) S, for a diagonal S that bounds the entries and keeps J's symmetry."""
    scale, diagonal = np.empty_like(a), np.empty_like(a)
    symmetric_scaling(a, b, size, _MIN_SCALE_FACTOR, scale, diagonal)
    return Balanced(scaled(jacobian, scale, scale, diagonal), scale, scale)
