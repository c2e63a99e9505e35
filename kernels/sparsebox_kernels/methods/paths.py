"""The projected path of Zhang 2023, chapter 3, and the working set of a point on it.

    x(a) = clip(x + a p, lb, ub),  for step lengths a >= 0.

p is the search direction and g is the gradient of the objective f. A *kink* is a step length at
which an entry of x(a) reaches its bound. The *working set* holds the fixed variables, and those
within `near` of a bound that -g points towards.
"""

import numpy as np

from ..jit import Flags, Indices, Mask, Vector, kernel, summing_kernel

NEAR_LOWER, NEAR_UPPER, WORKING = 1, 2, 4  # The bits of a variable's `flags`.


@kernel
def project_step(
    x: Vector, p: Vector, lb: Vector, ub: Vector, length: float, out: Vector, moving: Mask
) -> None:
    """Set out = x(length), and mark in `moving` the entries that a longer step would change."""
    for i in range(x.size):
        moved = x[i] + length * p[i]
        out[i] = min(max(moved, lb[i]), ub[i])
        moving[i] = ((moved > lb[i]) | (p[i] > 0)) & ((moved < ub[i]) | (p[i] < 0))


@summing_kernel
def moving_slope(g: Vector, p: Vector, moving: Mask) -> float:
    """The right derivative of f(x(a)); NaN if any entry of g is not finite."""
    slope = 0.0
    for i in range(g.size):
        slope += g[i] * (p[i] * moving[i])
    return slope


@summing_kernel
def chord_change(x0: Vector, x1: Vector, g0: Vector, g1: Vector) -> float:
    """Estimate f(x1) - f(x0) by the trapezium rule, which rounding error in f does not affect."""
    total = 0.0
    for i in range(x0.size):
        total += (g0[i] + g1[i]) * (x1[i] - x0[i])
    return 0.5 * total


@kernel
def find_kinks(
    x: Vector, p: Vector, lb: Vector, ub: Vector, low: float, high: float, out: Indices
) -> int:
    """List the entries whose kink step lies in [low, high]. Stop counting once `out` overflows."""
    count = 0
    for i in range(x.size):
        kink = ((ub[i] if p[i] > 0 else lb[i]) - x[i]) / p[i]
        if low <= kink <= high:
            if count == out.size:
                return count + 1
            out[count] = i
            count += 1
    return count


@kernel
def measure(
    x: Vector, given: Vector, lb: Vector, ub: Vector, near: float, g: Vector, flags: Flags
) -> tuple[float, float]:
    """Copy the gradient to g, and flag the working set (3.5) of Zhang 2023.

    Return the max-norms of clip(g, x - ub, x - lb) and of g outside the working set. The second
    is not finite unless all of g is.
    """
    clipped = free = 0
    for i in range(x.size):
        slope, below, above = given[i], x[i] - lb[i], ub[i] - x[i]
        g[i] = slope
        low, high = below <= near, above <= near
        working = (low & (slope > 0)) | (high & (slope < 0)) | (lb[i] == ub[i])
        flags[i] = NEAR_LOWER * low + NEAR_UPPER * high + WORKING * working
        # As in `max_abs`, the maxima are taken over bit patterns, so that the loop vectorises.
        error, rest = min(max(slope, -above), below), slope * (not working)
        clipped = max(clipped, int(np.float64(abs(error)).view(np.int64)))
        free = max(free, int(np.float64(abs(rest)).view(np.int64)))
    return np.int64(clipped).view(np.float64), np.int64(free).view(np.float64)


@summing_kernel
def feasible_direction(d: Vector, factor: float, g: Vector, flags: Flags, p: Vector) -> float:
    """p = factor * d, modified as in steps 6 to 8 of Algorithm 3 of Zhang 2023. Return g . p."""
    slope = 0.0
    for i in range(d.size):
        step = factor * d[i]
        blocking = WORKING + NEAR_LOWER * (step < 0) + NEAR_UPPER * (step > 0)
        step = 0.0 if flags[i] & blocking else step
        p[i] = step
        slope += g[i] * step
    return slope
