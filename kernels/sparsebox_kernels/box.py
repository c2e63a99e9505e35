"""Steps and projections in a box."""

import numpy as np

from .jit import Vector, kernel, summing_kernel


@kernel
def step_to_boundary(x: Vector, p: Vector, lb: Vector, ub: Vector) -> float:
    """The largest t with x + t p in the box, possibly infinite."""
    longest = np.inf
    for i in range(x.size):
        room = ub[i] - x[i] if p[i] > 0 else x[i] - lb[i]
        if room < longest * abs(p[i]):
            longest = room / abs(p[i])
    return longest


@summing_kernel
def clip_step(
    x: Vector, p: Vector, lb: Vector, ub: Vector, length: float, fraction: float, out: Vector
) -> float:
    """Cut each entry of `length * p` to `fraction` of the way to its bound; return |out|^2."""
    squares = 0.0
    for i in range(x.size):
        step = min(max(length * p[i], fraction * (lb[i] - x[i])), fraction * (ub[i] - x[i]))
        out[i] = step
        squares += step * step
    return squares


@kernel
def advance_inside(x: Vector, p: Vector, lb: Vector, ub: Vector, out: Vector) -> None:
    """x + p, except that an entry which rounding would put on or past a bound stays put."""
    for i in range(x.size):
        moved = x[i] + p[i]
        out[i] = moved if (lb[i] < moved) & (moved < ub[i]) else x[i]
