"""The passes over the variables and rows in the default tests of success.

An error is a magnitude divided by the magnitude allowed, so at most 1 passes, and 0 / 0 is 0.
`sparsebox.verdict` states the tests.
"""

import numpy as np

from ..jit import Vector, kernel


@kernel
def fill_sizes(x: Vector, typical: Vector, cap: float, unknown: float, out: Vector) -> None:
    """Set out = max(|x|, min(typical, cap)), or max(|x|, unknown) where `typical` is zero."""
    for i in range(x.size):
        out[i] = max(abs(x[i]), min(typical[i], cap) if typical[i] > 0 else unknown)


@kernel
def worst_ratio(errors: Vector, allowed: Vector) -> float:
    """Return max |errors| / allowed, which is NaN if any ratio is."""
    largest = 0.0
    for i in range(errors.size):
        ratio = 0.0 if errors[i] == 0 else abs(errors[i]) / allowed[i]
        largest = ratio if ratio > largest or ratio != ratio else largest
    return largest


@kernel
def bound_errors(
    x: Vector,
    f: Vector,
    lb: Vector,
    ub: Vector,
    limit: float,
    within: Vector,
    beyond: Vector,
    out: Vector,
) -> None:
    """Divide the gap to the bound that f pushes x to by `within`, or past `limit` by `beyond`."""
    for i in range(x.size):
        gap = x[i] - lb[i] if f[i] > 0 else ub[i] - x[i]
        out[i] = 0.0 if gap <= 0 else gap / (within[i] if gap <= limit else beyond[i])


@kernel
def lower_errors(f: Vector, allowed: Vector, limit: float, errors: Vector) -> float:
    """Lower each error to |f| / allowed where |f| <= limit, and return the largest error."""
    largest = 0.0
    for i in range(f.size):
        ratio = 0.0 if f[i] == 0 else abs(f[i]) / allowed[i]
        if abs(f[i]) <= limit and ratio < errors[i]:
            errors[i] = ratio
        largest = errors[i] if errors[i] > largest else largest
    return largest


@kernel
def stationarity_excess(
    x: Vector,
    slopes: Vector,
    lb: Vector,
    ub: Vector,
    size: Vector,
    allowed: Vector,
    on_bound: tuple[float, float],
    negligible: float,
    is_sized: bool,
) -> tuple[float, float]:
    """Return the largest stationarity error, and the sum of the gains over `negligible`.

    A variable's error is the lesser of |slope| / allowed and gap / (a min(size, ub - lb) + b |x|),
    where (a, b) is `on_bound` and gap is the distance to the bound that its slope drives it to. Its
    gain is |slope| times the gap, or times its size if that is less and `is_sized`. Each variable
    counts only by the smaller of its error and its relative gain.
    """
    largest = gains = 0.0
    for i in range(x.size):
        gap = x[i] - lb[i] if slopes[i] > 0 else ub[i] - x[i]
        if slopes[i] == 0 or gap <= 0:
            continue
        if slopes[i] != slopes[i]:
            return np.nan, np.nan
        error = abs(slopes[i]) / allowed[i]
        by_gap = gap / (on_bound[0] * min(size[i], ub[i] - lb[i]) + on_bound[1] * abs(x[i]))
        error = by_gap if by_gap < error or error != error else error
        decrease = abs(slopes[i]) * (min(gap, size[i]) if is_sized else gap)
        gain = decrease / negligible if decrease else 0.0
        if gain < error:
            gains += gain
        elif error > largest or error != error:
            largest = error
    return largest, gains
