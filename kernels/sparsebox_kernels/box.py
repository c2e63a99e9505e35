"""Steps and projections in the box lb <= x <= ub, whose bounds may be infinite."""

import numpy as np

from .jit import ONE_ULP, Vector, kernel, summing_kernel

_MIN_DISTANCE_TO_BOUND = 1e-290  # Keeps x clear of the slow subnormals at a bound of zero.


@kernel
def fill_bounds(lower: Vector, upper: Vector, huge: float, lb: Vector, ub: Vector) -> int:
    """Copy the sides, which may have one entry for all, and make `huge` magnitudes infinite.

    Return the first index at which no number lies between the bounds, or -1.
    """
    for i in range(lb.size):
        low, high = lower[i if lower.size > 1 else 0], upper[i if upper.size > 1 else 0]
        lb[i] = low * np.inf if abs(low) >= huge else low
        ub[i] = high * np.inf if abs(high) >= huge else high
        if not (lb[i] <= ub[i] and lb[i] < np.inf and ub[i] > -np.inf):
            return i
    return -1


@kernel
def step_to_boundary(x: Vector, p: Vector, lb: Vector, ub: Vector) -> float:
    """The largest t with x + t p in the box, possibly infinite."""
    longest = np.inf
    for i in range(x.size):
        gap = ub[i] - x[i] if p[i] > 0 else x[i] - lb[i]
        if gap < longest * abs(p[i]):
            longest = gap / abs(p[i])
    return longest


@kernel
def step_to_zero(x: Vector, p: Vector) -> float:
    """The largest t with x + t p >= 0, possibly infinite."""
    longest = np.inf
    for i in range(x.size):
        if x[i] < -longest * p[i]:
            longest = -x[i] / p[i]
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
    """Set out = x + p, but stop just short of a bound that rounding would reach or pass."""
    for i in range(x.size):
        moved = x[i] + p[i]
        if moved <= lb[i]:
            moved = min(x[i], lb[i] + max(ONE_ULP * abs(lb[i]), _MIN_DISTANCE_TO_BOUND))
        elif moved >= ub[i]:
            moved = max(x[i], ub[i] - max(ONE_ULP * abs(ub[i]), _MIN_DISTANCE_TO_BOUND))
        out[i] = moved if abs(moved) < np.inf else x[i]


@kernel
def push_inside(
    x: Vector, lb: Vector, ub: Vector, units: Vector, margin: float, out: Vector
) -> None:
    """Keep x off each bound, by at least margin * min(max(unit, |bound|), ub - lb).

    `units` may have one entry for all. A fixed variable gets its value.
    """
    for i in range(x.size):
        unit, width = units[i if units.size > 1 else 0], ub[i] - lb[i]
        # The next float is the limit if the bound is infinite, or the margin is lost in rounding.
        low, high = np.nextafter(lb[i], ub[i]), np.nextafter(ub[i], lb[i])
        above = lb[i] + margin * min(max(unit, abs(lb[i])), width)
        below = ub[i] - margin * min(max(unit, abs(ub[i])), width)
        low, high = above if above > low else low, below if below < high else high
        raised = x[i] if x[i] > low else low
        out[i] = raised if raised < high else high


@kernel
def face_of(x: Vector, pull: Vector, lb: Vector, ub: Vector, p: Vector, free: Vector) -> None:
    """Find the active face of the box at x for the descent direction `pull`.

    `free` gets 0 where x is on a bound and `pull` does not point inside, and 1 elsewhere. Entries
    of p become zero where `free` is 0, and where p points out of the box from a bound.
    """
    for i in range(x.size):
        low, high = x[i] <= lb[i], x[i] >= ub[i]
        held = (low & (pull[i] <= 0)) | (high & (pull[i] >= 0))
        free[i] = 0.0 if held else 1.0
        p[i] = 0.0 if held | (low & (p[i] < 0)) | (high & (p[i] > 0)) else p[i]


@kernel
def largest_excess(x: Vector, lb: Vector, ub: Vector) -> float:
    """The distance of x from the box in the max-norm; NaN unless x is finite."""
    largest = check = 0.0  # `max` may drop a NaN, but the sum of 0 * x keeps it.
    for i in range(x.size):
        largest, check = max(max(largest, lb[i] - x[i]), x[i] - ub[i]), check + 0.0 * x[i]
    return largest + check
