"""Conjugate gradients that stop at negative curvature.

This is the standard preconditioned iteration for A x = b with symmetric A, started from x = 0.
With r = b - A x and the preconditioner M, it has converged when r.M r <= rtol^2 b.M b. If a search
direction d has d.A d <= 0, the iteration stops and returns d along with x.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsebox.core.types import Vector
from sparsebox_kernels.vectors import add_multiple, dot, scale_and_add

# So little of a random right side is not expected to hide any negative curvature.
CURVATURE_SEARCH_RTOL = 1e-8


class Truncated(NamedTuple):
    x: Vector
    converged: bool
    negative_curvature: Vector | None  # a direction d with d.A d <= 0, if one was met


def conjugate_gradients(
    product: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector],
    b: Vector,
    rtol: float,
    limit: int,
    watch: Callable[[float], object] = lambda left: None,
) -> Truncated:
    """Approach the solution of A x = b from zero.

    `rtol` is in the preconditioner's norm, as is the residual that `watch` gets after each step.
    """
    x, residual = np.zeros_like(b), b.copy()
    direction = precondition(residual).copy()
    size = first = dot(residual, direction)
    for _ in range(limit):
        if not size > rtol * rtol * first:
            break
        image = product(direction)
        curvature = dot(direction, image)
        if not curvature > 0:
            return Truncated(x, False, direction)
        add_multiple(x, size / curvature, direction)
        add_multiple(residual, -size / curvature, image)
        preconditioned = precondition(residual)
        size, previous = dot(residual, preconditioned), size
        scale_and_add(direction, size / previous, preconditioned)
        watch(max(size / first, 0.0) ** 0.5)
    return Truncated(x, size <= rtol * rtol * first, None)
