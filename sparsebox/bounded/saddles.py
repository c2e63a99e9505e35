"""Leaving a stationary point that is no minimum."""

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
from sparsebox.linalg.iterative.conjugate import SPACE_EXHAUSTED, conjugate_gradients
from sparsebox.sparse.matrices import is_finite, term_sizes
from sparsebox_kernels.vectors import all_finite, dot, max_abs, norm

_MARGIN = 1e-12  # negative curvature below this share of a variable's own is taken for rounding
_PRODUCTS = 60  # a small share of what a solve that iterated has spent
_PRODUCTS_AT_THE_START = 1000  # a start that is stationary by symmetry is often a saddle
_FACES = 4  # tried at a corner, where a full test would take exponential time
_AT_CORNER = 1e-6  # of the direction: a bound this near blocks it
_CLEAR_FALL = 100  # times the noise, so that no minimum is left for a rounding error
_LENGTHS = 0.25 ** np.arange(30)  # from each variable's size down to rounding


def lower_point(problem: Minimisation, point: BoxPoint) -> BoxPoint | None:
    """A point of lower value along a direction of negative curvature, if one is found."""
    box, x = problem.box, point.x
    free = (np.abs(point.gradient) <= max(problem.monitor.goal, point.optimality)) & ~box.fixed
    for _ in range(_FACES):
        direction = None
        for direction in _negative_curvature(problem, point, free):
            if (lower := _search_both_ways(problem, point, direction)) is not None:
                return lower
        if direction is None:
            return None
        # At a corner either sign may leave the box. Hold what blocks the less obstructed one.
        ahead, behind = (box.excess(x + sign * _AT_CORNER * direction) for sign in (1, -1))
        blocked = min(ahead, behind, key=norm) != 0
        if not blocked.any():
            return None
        free &= ~blocked
    return None


def _search_both_ways(problem: Minimisation, point: BoxPoint, direction: Vector) -> BoxPoint | None:
    least_fall = _CLEAR_FALL * problem.noise(point.value)
    curvature = dot(direction, problem.hessian(point) @ direction)
    for length in _LENGTHS:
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
    """Conjugate gradients from a random vector, which no symmetry of the problem can blind.

    The directions found change no variable by more than 1 or its own size.
    """
    if not free.any() or not is_finite(hessian := problem.hessian(point)):
        return
    mask = free.astype(float)
    random = mask * np.random.default_rng(0).standard_normal(mask.size)
    if (own := _own_curvature(hessian, mask, random)) is None:
        return
    start, margin = random * np.sqrt(own), _MARGIN * own * mask

    def product(v: Vector) -> Vector:
        problem.monitor.check_time()
        return mask * (hessian @ v) + margin * v

    precondition: Callable[[Vector], Vector] = partial(np.multiply, 1 / own)
    limit = _PRODUCTS if problem.monitor.nit else _PRODUCTS_AT_THE_START
    with suppress(Singular):
        if _is_worth_factoring(problem.curvature, hessian):
            precondition = problem.curvature.factor(point, free, margin, start)[1]
            if problem.curvature.seemed_convex:
                return
        # Preconditioning finds weak curvature, but lets nearly flat variables swamp the direction.
        for inverse, b in ((precondition, start), (np.copy, random)):
            direction = conjugate_gradients(product, inverse, b, SPACE_EXHAUSTED, limit).downhill
            if direction is None or not all_finite(direction):
                return
            yield direction / max_abs(direction / np.maximum(1.0, np.abs(point.x)))


def _own_curvature(hessian: Matrix, mask: Vector, probe: Vector) -> Vector | None:
    """A positive scale for each variable's curvature; None if none can be negative."""
    if isinstance(hessian, LinearOperator):
        own = np.full(mask.size, norm(mask * (hessian @ probe)) / norm(probe))
    else:
        diagonal, rows = hessian.diagonal(), term_sizes(hessian, mask)
        if (rows <= (2 + _MARGIN) * diagonal)[mask > 0].all():  # Gershgorin's theorem
            return None
        own = curvature_scale(diagonal, rows)
    largest = max_abs(own * mask)
    return np.where(own > 0, own, largest) if 0 < largest < np.inf else None


def _is_worth_factoring(curvature: Curvature, hessian: Matrix) -> bool:
    doubtful = not curvature.seemed_convex
    return (curvature.is_cheap or doubtful) and not curvature.favours_products(hessian)
