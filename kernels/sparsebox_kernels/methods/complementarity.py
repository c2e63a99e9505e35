"""Residuals and sweeps for the mixed complementarity problem.

The problem is to find lb <= x <= ub with f_i(x) >= 0 where x_i = lb_i, f_i(x) <= 0 where
x_i = ub_i, and f_i(x) = 0 in between. With J the Jacobian of f, every Newton system has the form

    (diag(a) + diag(b) J) p = r,  with a, b >= 0.

The scalar `size` is the magnitude of J, so a is compared with size * b to weigh a row.
The penalised Fischer-Burmeister function of Chen, Chen and Kanzow, with w = `weight`, is

    phi(u, v) = w (u + v - sqrt(u^2 + v^2)) + (1 - w) max(u, 0) max(v, 0).

It is zero exactly when u >= 0, v >= 0 and u v = 0.
"""

import math

import numpy as np

from ..jit import Indices, Vector, kernel, unsigned

_CONCURRENT_SWEEPS = 4  # Enough to fill the processor's pipeline.


@kernel
def natural_residual(x: Vector, f: Vector, lb: Vector, ub: Vector, out: Vector) -> None:
    """Set out = clip(f, x - ub, x - lb), or NaN where f is not finite and x is not fixed."""
    for i in range(x.size):
        clipped = min(max(f[i], x[i] - ub[i]), x[i] - lb[i])
        out[i] = clipped if abs(f[i]) < np.inf else 0.0 if lb[i] == ub[i] else np.nan


@kernel
def choose_sides(
    x: Vector,
    f: Vector,
    sizes: Vector,
    target: Vector,
    tie_break: float,
    lb: Vector,
    ub: Vector,
    sides: Vector,
) -> int:
    """Set `sides` to -1 or +1 where x - f / sizes is below lb or above ub, and else to 0.

    `tie_break` times the distance of `target` beyond the box is added to that point. Return the
    number of entries of `sides` that changed.
    """
    changes = 0
    for i in range(x.size):
        overshoot = target[i] - min(max(target[i], lb[i]), ub[i])
        move = f[i] / sizes[i] - tie_break * overshoot
        side = -1.0 if move > x[i] - lb[i] else 1.0 if move < x[i] - ub[i] else 0.0
        changes += side != sides[i]
        sides[i] = side
    return changes


@kernel
def pinned_equations(
    x: Vector,
    f: Vector,
    sizes: Vector,
    shift: float,
    sides: Vector,
    lb: Vector,
    ub: Vector,
    a: Vector,
    b: Vector,
    right: Vector,
) -> None:
    """Set up the step to the bounds in `sides`; elsewhere f + (J + shift diag(sizes)) p = 0."""
    for i in range(x.size):
        a[i], b[i] = (1.0, 0.0) if sides[i] else (shift * sizes[i], 1.0)
        right[i] = lb[i] - x[i] if sides[i] < 0 else ub[i] - x[i] if sides[i] > 0 else -f[i]


@kernel
def pinned_point(x: Vector, sides: Vector, lb: Vector, ub: Vector, p: Vector) -> None:
    """Replace the step p by x + p, with the variables that `sides` names exactly on a bound."""
    for i in range(x.size):
        p[i] = lb[i] if sides[i] < 0 else ub[i] if sides[i] > 0 else x[i] + p[i]


@kernel
def symmetric_scaling(
    a: Vector, b: Vector, size: float, least: float, scale: Vector, diagonal: Vector
) -> None:
    """Compute the diagonals S (`scale`) and D for which S J S + D = S (J + diag(a / b)) S.

    S = sqrt(size b / (a + size b)), except that entries below `least` are set to zero.
    """
    for i in range(a.size):
        total = a[i] + size * b[i]
        share = math.sqrt(size * b[i] / total)
        scale[i], diagonal[i] = 0.0 if share < least else share, size * a[i] / total


@kernel
def split_right_side(
    r: Vector, a: Vector, b: Vector, size: float, direct: Vector, rest: Vector
) -> bool:
    """Split r into the step r / a where a > size * b, and the right side r / b elsewhere.

    Both `direct` and `rest` are otherwise zero. Return whether `direct` has a nonzero entry.
    """
    moves = False
    for i in range(r.size):
        pinned = a[i] > size * b[i]
        share = r[i] / (a[i] if pinned else b[i])
        direct[i], rest[i] = (share, 0.0) if pinned else (0.0, share)
        moves |= pinned & (share != 0)
    return moves


@kernel
def _penalised(a: float, b: float, weight: float) -> tuple[float, float, float]:
    """The penalised Fischer-Burmeister function and its two derivatives, free of cancellation."""
    if a == np.inf:
        return b, 0.0, 1.0
    r = math.hypot(a, b)
    if r == 0:
        return 0.0, weight * (1 - 0.5**0.5), weight * (1 - 0.5**0.5)
    value = weight * (2 * a * (b / (a + b + r)) if a + b > 0 else a + b - r)
    by_a = weight * ((b / r) * (b / (r + a)) if a > 0 else 1 - a / r)
    by_b = weight * ((a / r) * (a / (r + b)) if b > 0 else 1 - b / r)
    if a > 0 and b > 0:
        return value + (1 - weight) * a * b, by_a + (1 - weight) * b, by_b + (1 - weight) * a
    return value, by_a, by_b


@kernel
def fischer_burmeister(
    x: Vector,
    f: Vector,
    lb: Vector,
    ub: Vector,
    weight: float,
    out: Vector,
    by_x: Vector,
    by_f: Vector,
) -> None:
    """phi(x - lb, -phi(ub - x, -f)), Billups's extension to a box, and its derivatives."""
    for i in range(x.size):
        inner, inner_by_x, inner_by_f = _penalised(ub[i] - x[i], -f[i], weight)
        out[i], by_gap, by_inner = _penalised(x[i] - lb[i], -inner, weight)
        by_x[i], by_f[i] = by_gap + by_inner * inner_by_x, by_inner * inner_by_f


@kernel
def projected_sor(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    q: Vector,
    lb: Vector,
    ub: Vector,
    gain: Vector,
    sweeps: int,
    x: Vector,
) -> None:
    """Sweep x_i = clip(x_i - gain_i (M x + q)_i, lb_i, ub_i) through the rows, in place.

    Each row waits for the one before, so several sweeps run at once, a bandwidth apart, if that
    stagger is small beside n. They give the same result as consecutive sweeps, and read M once.
    """
    n, lag = x.size, 1
    for i in range(n):
        if indptr[i] < indptr[i + 1]:  # the columns are sorted
            lag = max(lag, 1 + i - indices[indptr[i]], 1 + indices[indptr[i + 1] - 1] - i)
    at_once = _CONCURRENT_SWEEPS if _CONCURRENT_SWEEPS**2 * lag < n else 1
    for done in range(0, sweeps, at_once):
        count = min(at_once, sweeps - done)
        for front in range(n + (count - 1) * lag):
            for behind in range(count):
                if 0 <= front - behind * lag < n:
                    row = unsigned(front - behind * lag)
                    f = q[row]
                    for k in range(unsigned(indptr[row]), unsigned(indptr[row + unsigned(1)])):
                        f += data[k] * x[unsigned(indices[k])]
                    x[row] = min(max(x[row] - gain[row] * f, lb[row]), ub[row])
