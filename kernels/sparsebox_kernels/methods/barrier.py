"""Vector operations of a primal-dual interior-point step.

The finite bounds are listed in one array. Bound k applies to the variable i = `index[k]`, and
`sign[k]` is +1 for a lower bound and -1 for an upper one. `gaps[k]` > 0 is the scaled distance to
that bound, and `y[k]` > 0 is its multiplier. Newton's method on gaps * y = target gives

    dgaps_k = sign_k dx_i,
    dy_k = (target_k - y_k dgaps_k) / gaps_k - y_k.

The vector `target` may have one entry for all, and v = (x, s) holds the variables and the slacks.
"""

import numpy as np

from ..jit import ONE_ULP, Indices, Mask, Vector, kernel, summing_kernel, unsigned

_MIN_RELATIVE_GAP = 1e-6  # Nearer than this * |bound|, a gap computed from x loses too many digits.


@kernel
def complete_direction(
    index: Indices,
    sign: Vector,
    gaps: Vector,
    y: Vector,
    target: Vector,
    dx: Vector,
    dgaps: Vector,
    dy: Vector,
) -> tuple[float, float]:
    """Compute dgaps and dy from dx. Return the longest steps that keep gaps, and y, positive."""
    primal = dual = np.inf
    for k in range(index.size):
        dgaps[k] = sign[k] * dx[unsigned(index[k])]
        dy[k] = (target[k if target.size > 1 else 0] - y[k] * dgaps[k]) / gaps[k] - y[k]
        if gaps[k] < -primal * dgaps[k]:
            primal = -gaps[k] / dgaps[k]
        if y[k] < -dual * dy[k]:
            dual = -y[k] / dy[k]
    return primal, dual


@kernel
def reconcile(
    index: Indices, sign: Vector, bound: Vector, unit: Vector, gaps: Vector, x: Vector
) -> None:
    """Restore x = bound + sign * unit * gaps by recomputing the less accurate of x and gaps."""
    for k in range(index.size):
        i = unsigned(index[k])
        measured = sign[k] * (x[i] - bound[k])
        if measured > _MIN_RELATIVE_GAP * abs(bound[k]):
            gaps[k] = measured / unit[i]
        elif gaps[k] * unit[i] < 2 * _MIN_RELATIVE_GAP * abs(bound[k]):
            x[i] = bound[k] + sign[k] * max(gaps[k] * unit[i], ONE_ULP * abs(bound[k]))


@kernel
def absorb_curvature(
    indptr: Indices,
    indices: Indices,
    jacobian: Vector,
    old_x: Vector,
    old_c: Vector,
    c: Vector,
    lb: Vector,
    ub: Vector,
    least: float,
    v: Vector,
) -> None:
    """Add c - old_c - J (x - old_x) to the slacks s in v = (x, s), whose bounds are lb and ub.

    A slack stays as it is unless it would keep the fraction `least` of its gap to each bound.
    """
    n = old_x.size
    for i in range(c.size):
        if lb[i] == ub[i]:
            continue
        curvature, s = c[i] - old_c[i], v[n + i]
        for k in range(indptr[i], indptr[i + 1]):
            j = unsigned(indices[k])
            curvature -= jacobian[k] * (v[j] - old_x[j])
        moved = s + curvature
        if ub[i] - moved >= least * (ub[i] - s) and moved - lb[i] >= least * (s - lb[i]):
            v[n + i] = moved


@kernel
def measure_point(
    index: Indices,
    sign: Vector,
    bound: Vector,
    c: Vector,
    reset_side: Vector,
    v: Vector,
    gaps: Vector,
    residual: Vector,
) -> None:
    """Move each slack to c if that lies to its `reset_side`; fill the gaps of v, and c - s."""
    n = v.size - c.size
    for i in range(c.size):
        if reset_side[i] * (c[i] - v[n + i]) > 0:
            v[n + i] = c[i]
        residual[i] = c[i] - v[n + i]
    for k in range(index.size):
        gaps[k] = sign[k] * (v[unsigned(index[k])] - bound[k])


@kernel
def barrier_gradient(
    index: Indices,
    sign: Vector,
    gaps: Vector,
    target: Vector,
    slopes: Vector,
    mu: float,
    damping: Vector,
    out: Vector,
) -> None:
    """Set out = slopes + mu damping - E^T (target / gaps), with E the Jacobian of the gaps."""
    for i in range(out.size):
        out[i] = 0.0
    for k in range(index.size):
        out[unsigned(index[k])] += sign[k] * (target[k if target.size > 1 else 0] / gaps[k])
    for i in range(out.size):
        out[i] = slopes[i] + mu * damping[i] - out[i]


@kernel
def move_multipliers(
    y: Vector, length: float, dy: Vector, mu: float, gaps: Vector, kappa: float, out: Vector
) -> None:
    """Set out = y + length dy, clipped to within a factor `kappa` of mu / gaps."""
    for k in range(y.size):
        central = mu / gaps[k]
        out[k] = min(max(y[k] + length * dy[k], central / kappa), kappa * central)


@kernel
def stationarity_errors(
    index: Indices, sign: Vector, gaps: Vector, y: Vector, slopes: Vector, fixed: Mask, work: Vector
) -> tuple[float, float, float, float]:
    """Return the 1-norm and max-norm of slopes - E^T y, and the least and greatest of gaps * y.

    The `fixed` variables are left out. With no bounds, the least product is infinite.
    """
    total = largest = greatest = 0.0
    least = np.inf
    for i in range(work.size):
        work[i] = 0.0
    for k in range(index.size):
        work[unsigned(index[k])] += sign[k] * y[k]
        least, greatest = min(least, gaps[k] * y[k]), max(greatest, gaps[k] * y[k])
    for i in range(work.size):
        error = 0.0 if fixed[i] else abs(slopes[i] - work[i])
        total, largest = total + error, max(largest, error)
    return total, largest if total == total else total, least, greatest


@summing_kernel
def product_after(
    gaps: Vector, primal: float, dgaps: Vector, y: Vector, dual: float, dy: Vector
) -> float:
    """Return (gaps + primal dgaps) . (y + dual dy)."""
    total = 0.0
    for k in range(gaps.size):
        total += (gaps[k] + primal * dgaps[k]) * (y[k] + dual * dy[k])
    return total
