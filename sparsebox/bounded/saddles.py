"""Leaving a stationary point that is not a minimum.

Conjugate gradients look for a direction d of negative curvature, d.H d < 0, where H is the Hessian
of f in the variables that the gradient does not hold on a bound. A backtracking search along d and
-d, projected onto the box, then looks for a lower value of f.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.curvature import Curvature, curvature_scale
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.iterative.conjugate import CURVATURE_SEARCH_RTOL, conjugate_gradients
from sparsebox.sparse.matrices import is_finite, term_sizes
from sparsebox_kernels.vectors import all_finite, dot, max_abs, norm

_CURVATURE_RTOL = 1e-12  # Of each diagonal entry. Weaker negative curvature is rounding error.
_MAX_PRODUCTS = 60  # For one run of conjugate gradients: a small share of what the solve has spent.
_MAX_PRODUCTS_AT_START = 1000  # A start that is stationary by symmetry is often a saddle.
_MAX_FACES = 4  # Searching every face at a corner would take exponential time.
_BLOCKING_STEP = 1e-6  # A bound that so short a step crosses blocks the direction.
_MIN_DECREASE_FACTOR = 100  # Times the rounding of f, which alone must never move x off a minimum.
_TRIAL_STEP_LENGTHS = 0.25 ** np.arange(30)  # From the size of x down to its rounding.


def lower_point(problem: Minimisation, point: BoxPoint) -> BoxPoint | None:
    """A point of lower value along a direction of negative curvature, if one is found."""
    box, x = problem.box, point.x
    free = (np.abs(point.gradient) <= max(problem.monitor.goal, point.optimality)) & ~box.fixed
    for _ in range(_MAX_FACES):
        direction = None
        for direction in _negative_curvature(problem, point, free):
            if (lower := _search_both_ways(problem, point, direction)) is not None:
                return lower
        if direction is None:
            return None
        # At a corner, both d and -d may leave the box. Take the sign that leaves it less, hold the
        # variables that block it, and look again.
        ahead, behind = (box.excess(x + sign * _BLOCKING_STEP * direction) for sign in (1, -1))
        blocked = min(ahead, behind, key=norm) != 0
        if not blocked.any():
            return None
        free &= ~blocked
    return None


def _search_both_ways(problem: Minimisation, point: BoxPoint, direction: Vector) -> BoxPoint | None:
    least_fall = _MIN_DECREASE_FACTOR * problem.noise(point.value)
    curvature = dot(direction, problem.hessian(point) @ direction)
    for length in _TRIAL_STEP_LENGTHS:
        for sign in (1, -1):
            trial = problem.evaluate(problem.box.project(point.x + sign * length * direction))
            if -np.inf < trial.value < point.value - least_fall:
                problem.gradient(trial)
                if trial.finite:
                    return trial
        if not -curvature * length**2 > least_fall:
            break
    return None


def _negative_curvature(problem: Minimisation, point: BoxPoint, free: Mask) -> Iterator[Vector]:
    """Yield directions of negative curvature that move no x_i by more than max(1, |x_i|)."""
    if not free.any() or not is_finite(hessian := problem.hessian(point)):
        return
    mask = free.astype(float)
    # No symmetry of the problem can hide such a direction from a random start.
    random = mask * np.random.default_rng(0).standard_normal(mask.size)
    if (own := _own_curvature(hessian, mask, random)) is None:
        return
    start, margin = random * np.sqrt(own), _CURVATURE_RTOL * own * mask

    def product(v: Vector) -> Vector:
        problem.monitor.check_time()
        return mask * (hessian @ v) + margin * v

    precondition: Callable[[Vector], Vector] = partial(np.multiply, 1 / own)
    limit = _MAX_PRODUCTS if problem.monitor.nit else _MAX_PRODUCTS_AT_START
    with suppress(Singular):
        if _is_worth_factoring(problem.curvature, hessian):
            precondition = problem.curvature.factor(point, free, margin, start)[1]
            if problem.curvature.seemed_convex:
                return
        # The preconditioner finds weak curvature, but lets nearly flat variables swamp the result.
        for inverse, b in ((precondition, start), (np.copy, random)):
            found = conjugate_gradients(product, inverse, b, CURVATURE_SEARCH_RTOL, limit)
            if (direction := found.negative_curvature) is None or not all_finite(direction):
                return
            yield direction / max_abs(direction / np.maximum(1.0, np.abs(point.x)))


def _own_curvature(hessian: Matrix, mask: Vector, probe: Vector) -> Vector | None:
    """A positive scale for each variable's curvature; None if none can be negative."""
    if isinstance(hessian, LinearOperator):
        own = np.full(mask.size, norm(mask * (hessian @ probe)) / norm(probe))
    else:
        diagonal, rows = hessian.diagonal(), term_sizes(hessian, mask)
        # By Gershgorin's theorem, a dominant diagonal rules out negative curvature.
        if (rows <= (2 + _CURVATURE_RTOL) * diagonal)[mask > 0].all():
            return None
        own = curvature_scale(diagonal, rows)
    largest = max_abs(own * mask)
    return np.where(own > 0, own, largest) if 0 < largest < np.inf else None


def _is_worth_factoring(curvature: Curvature, hessian: Matrix) -> bool:
    doubtful = not curvature.seemed_convex
    return (curvature.is_cheap or doubtful) and not curvature.favours_products(hessian)
