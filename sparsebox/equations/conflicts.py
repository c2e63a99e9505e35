"""Finding linear rows of a function that contradict each other.

Rows that agree with their linearisation at other points are treated as linear. By Farkas's lemma,
weights y on those rows can prove that no x in the box satisfies them all.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.box import Box
from sparsebox.core.constants import ROUNDING
from sparsebox.core.types import Indices, Mask, Matrix, Vector
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.farkas import farkas_weights
from sparsebox.sparse.matrices import term_sizes
from sparsebox.sparse.sparsifier import Sparsifier


class Tangent(NamedTuple):
    """A function, with its value and Jacobian at x."""

    function: Callable[[Vector], Vector]
    x: Vector
    value: Vector
    jacobian: Matrix

    def holds_at(self, z: Vector) -> Mask:
        """The rows that are linear, to rounding, from x to z."""
        misfit = self.function(z) - self.value - self.jacobian @ (z - self.x)
        terms = term_sizes(self.jacobian, np.abs(z) + np.abs(self.x)) + np.abs(self.value)
        return np.abs(misfit) <= ROUNDING * terms


def signs_at_a_solution(box: Box) -> Box:
    """Return the range of each F_i at a solution of a complementarity problem on `box`.

    F_i can be positive only if x_i has a lower bound, and negative only if it has an upper one.
    """
    return Box(np.where(box.ub < np.inf, -np.inf, 0.0), np.where(box.lb > -np.inf, np.inf, 0.0))


def conflicting_rows(
    tangent: Tangent,
    linear: Mask,
    sides: Box,
    box: Box,
    tol: float,
    algebra: LinearAlgebra,
    witnesses: Iterable[Vector] = (),
) -> Indices | None:
    """Some of the `linear` rows that no x in `box` puts within `tol` of their `sides`.

    The weightiest come first. Rows that only seem linear must prove so at each of the `witnesses`.
    """
    if isinstance(tangent.jacobian, LinearOperator) or not linear.any():
        return None
    matrix: sp.csr_array = Sparsifier().of(tangent.jacobian)
    constant = tangent.value - matrix @ tangent.x
    lb = np.where(linear, sides.lb - constant, -np.inf)
    ub = np.where(linear, sides.ub - constant, np.inf)
    y = farkas_weights(matrix, Box(lb, ub), box, tangent.x, tol, algebra)
    if y is None or not all(tangent.holds_at(z)[y != 0].all() for z in witnesses):
        return None
    rows = np.flatnonzero(y)
    # Single precision makes ties of weights that differ only by rounding.
    return rows[np.argsort(-np.abs(y[rows]).astype(np.float32), kind="stable")]
