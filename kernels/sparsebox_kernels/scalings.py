"""Affine scalings: diagonals that vanish where the gradient pushes x against a bound."""

import numpy as np

from .jit import Vector, kernel


@kernel
def coleman_li(x: Vector, g: Vector, lb: Vector, ub: Vector, out: Vector) -> None:
    """Formula (5) of Kanzow and Klug 2005."""
    for i in range(x.size):
        below, above = x[i] - lb[i], ub[i] - x[i]
        distance = below if g[i] > 0 else above if g[i] < 0 else min(below, above)
        out[i] = distance if distance < np.inf else 1.0


@kernel
def minimum(x: Vector, g: Vector, lb: Vector, ub: Vector, gamma: float, out: Vector) -> None:
    """Formula (6) of Kanzow and Klug 2005."""
    for i in range(x.size):
        below = x[i] - lb[i] + gamma * max(0.0, -g[i])
        above = ub[i] - x[i] + gamma * max(0.0, g[i])
        distance = min(below, above)
        out[i] = distance if distance < np.inf else 1.0
