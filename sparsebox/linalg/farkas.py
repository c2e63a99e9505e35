"""Proving that no x in a box has A x in another box.

By Farkas's lemma, no x in the box X has A x in the box S if some row weights y satisfy

    min over x in X of (A^T y) . x  >  max over s in S of y . s.

The row violations at a least-squares solution of the inequalities are such weights, and Han's
Newton method (1980) reaches them in finitely many steps. Each step solves a least-squares problem
in the rows and bounds that are violated, and a line search follows.
"""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.types import Vector
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.damped import DampedLeastSquares
from sparsebox.sparse.matrices import column_term_sizes, scaled, term_sizes
from sparsebox.sparse.scaling import equilibrate
from sparsebox_kernels.vectors import dot, max_abs

_MAX_NEWTON_STEPS = 50  # At one factorisation each, they cost no more than a long solve.
_DAMPING = 1e-7  # Makes the step unique, and shortens it only where A is singular to rounding.
_REFINEMENTS = 3  # With the first solve counted, these leave only rounding in the weights.
_WEIGHT_DROP_TOL = 1e-10  # A smaller share of the largest weight is rounding error.
_ZERO_RTOL = 1e-13  # A sum counts as zero below this share of the magnitudes of its terms.
_MIN_RELATIVE_GAP = 1e-7  # With a smaller gap in the inequality, a point may pass as a solution.


def farkas_weights(
    a: sp.csr_array, rows: Box, box: Box, start: Vector, tol: float, algebra: LinearAlgebra
) -> Vector | None:
    """Return verified Farkas weights for the rows, scaled to max-norm 1; None if none are found.

    Every x in `box` then violates some row that has a weight by more than `tol`.
    """
    left, right = equilibrate(a)
    a, x = scaled(a, left, right), start / right
    rows, box = Box(left * rows.lb, left * rows.ub), Box(box.lb / right, box.ub / right)
    damped = DampedLeastSquares(algebra)
    with suppress(Singular):
        for _ in range(_MAX_NEWTON_STEPS):
            if (np.abs(rows.excess(a @ box.project(x))) <= _ZERO_RTOL * term_sizes(a, x)).all():
                break
            step, y = _newton_step(damped, a, rows, box, x)
            y[np.abs(y) <= _WEIGHT_DROP_TOL * max_abs(y)] = 0.0
            if _contradiction(a, rows, box, y) > tol * np.abs(left * y).sum():
                return y / max_abs(y)
            length = _least_violation(Box.stack(rows, box), np.r_[a @ x, x], np.r_[a @ step, step])
            before, x = x, x + length * step
            if np.array_equal(x, before):
                break
    return None


def _newton_step(
    damped: DampedLeastSquares, a: sp.csr_array, rows: Box, box: Box, x: Vector
) -> tuple[Vector, Vector]:
    """The least-squares step for the rows and bounds now violated, and the violations it leaves."""
    y, outside = rows.excess(a @ x), box.excess(x)
    violated, held = ((y != 0) | rows.fixed).astype(float), (outside != 0) | box.fixed
    solve, step = damped.factor(a, violated, np.where(held, 1.0, _DAMPING)), np.zeros(x.size)
    for _ in range(_REFINEMENTS):
        change = solve(a @ outside - y) - outside
        step, y, outside = step + change, y + violated * (a @ change), outside + held * change
    return step, y


def _contradiction(a: sp.csr_array, rows: Box, box: Box, y: Vector) -> float:
    """Return min y . A x - max y . s over the two boxes, or zero unless it is clearly positive."""
    slopes = a.T @ y
    slopes[np.abs(slopes) <= _ZERO_RTOL * column_term_sizes(a, y)] = 0.0
    weights, sides = np.r_[-y, slopes], Box.stack(rows, box)
    least = (weights * np.where(weights > 0, sides.lb, sides.ub))[weights != 0]
    return float(gap) if (gap := least.sum()) > _MIN_RELATIVE_GAP * np.abs(least).sum() else 0.0


def _least_violation(sides: Box, values: Vector, change: Vector) -> float:
    """The step length up to 1 that minimises the squared violation, which is convex."""
    low, high = 0.0, 1.0
    for _ in range(20):  # to about 1e-6
        middle = (low + high) / 2
        rising = dot(sides.excess(values + middle * change), change) > 0
        low, high = (low, middle) if rising else (middle, high)
    return high
