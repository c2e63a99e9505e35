"""Proving that no x in a box has A x in another box.

Farkas's lemma: there is none if, for some weights y, the least value of (A^T y) . x over the first
box exceeds the greatest value of y . s over the second. The violations at a least-squares solution
of the inequalities are such weights, and Han's Newton method (1980) reaches them in finitely many
steps.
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

_MOST_STEPS = 50  # each is a factorisation, so the search costs no more than a long solve
_PASSES = 8  # of equilibration: they bring entries 1e100 apart within a factor of three
_DAMPING = 1e-7  # makes each step unique, and slows only what is singular to rounding
_REFINEMENTS = 3  # of a step, which take the error in the weights down to rounding
_NOISE = 1e-10  # of the largest weight: a smaller one is rounding, and its row takes no part
_CANCELLED = 1e-13  # of its terms: an entry of A^T y below this is zero
_CLEAR = 1e-7  # of the data in it: a smaller contradiction may pass as a solution
_BISECTIONS = 20  # of the step length, which then has six digits


def farkas_weights(
    a: sp.csr_array, rows: Box, box: Box, start: Vector, tol: float, algebra: LinearAlgebra
) -> Vector | None:
    """Verified weights for the rows, in shares of the largest; None if none are found.

    Every x in `box` then violates some row that has a weight by more than `tol`.
    """
    left, right = equilibrate(a, _PASSES)
    a, x, damped = scaled(a, left, right), start / right, DampedLeastSquares(algebra)
    rows, box = Box(left * rows.lb, left * rows.ub), Box(box.lb / right, box.ub / right)
    with suppress(Singular):
        for _ in range(_MOST_STEPS):
            values = a @ x
            if (np.abs(rows.excess(a @ box.project(x))) <= _CANCELLED * term_sizes(a, x)).all():
                break
            step, y = _newton_step(damped, a, rows, box, x)
            y[np.abs(y) <= _NOISE * max_abs(y)] = 0.0
            if _contradiction(a, rows, box, y) > tol * np.abs(left * y).sum():
                return y / max_abs(y)
            length = _least_violation(Box.stack(rows, box), np.r_[values, x], np.r_[a @ step, step])
            if np.array_equal(x, x := x + length * step):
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
    """By how much y . A x must exceed y . s; zero unless that is clear."""
    slopes = a.T @ y
    slopes[np.abs(slopes) <= _CANCELLED * column_term_sizes(a, y)] = 0.0
    weights, sides = np.r_[-y, slopes], Box.stack(rows, box)
    least = (weights * np.where(weights > 0, sides.lb, sides.ub))[weights != 0]
    return float(gap) if (gap := least.sum()) > _CLEAR * np.abs(least).sum() else 0.0


def _least_violation(sides: Box, values: Vector, change: Vector) -> float:
    """The step length up to 1 that minimises the squared violation, which is convex."""
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        rising = dot(sides.excess(values + middle * change), change) > 0
        low, high = (low, middle) if rising else (middle, high)
    return high
