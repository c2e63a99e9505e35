"""Vector operations of a primal-dual interior-point step.

The finite bounds are listed in one array. Bound k applies to the variable i = `index[k]`, and
`sign[k]` is +1 for a lower bound and -1 for an upper one. `gaps[k]` > 0 is the scaled distance to
that bound, and `y[k]` > 0 is its multiplier. Newton's method on gaps * y = target gives

    dgaps_k = sign_k dx_i,
    dy_k = (target_k - y_k dgaps_k) / gaps_k - y_k.
"""

import numpy as np

from ..jit import ONE_ULP, Indices, Vector, kernel, unsigned

# If |x - bound| is below this fraction of |bound|, the subtraction has lost too many digits. The
# stored gap is then kept, and x is computed from it instead.
_MIN_RELATIVE_GAP = 1e-6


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
) -> float:
    """Compute dgaps and dy from dx. Return the longest step that keeps gaps and y positive."""
    rate = 0.0
    for k in range(index.size):
        dgaps[k] = sign[k] * dx[unsigned(index[k])]
        dy[k] = (target[k] - y[k] * dgaps[k]) / gaps[k] - y[k]
        rate = max(rate, -dgaps[k] / gaps[k], -dy[k] / y[k])
    return 1.0 / rate if rate > 0 else np.inf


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
def balance_kkt(
    indptr: Indices,
    indices: Indices,
    jacobian: Vector,
    curvature: Vector,
    upper: Vector,
    free: Vector,
    lower: Vector,
    least: float,
    scale: Vector,
    added: Vector,
) -> None:
    """Scale [[H + upper, J^T], [J, -lower]] on both sides so that no pivot or row is far above 1.

    `upper` and `lower` are diagonals, `curvature` is the diagonal of H, and `free` is 0 for a fixed
    variable and 1 otherwise. `added` gets the diagonal to add to the scaled [[H, J^T], [J, 0]]: the
    scaled `upper`, then the scaled `-lower` minus the regularisation `least`. A fixed variable gets
    the pivot 1, and an empty row gets a further -1.
    """
    n = upper.size
    for j in range(n):
        scale[j] = free[j] / np.sqrt(max(abs(curvature[j] + upper[j]), 1.0))
        added[j] = upper[j] * scale[j] * scale[j] + (1 - free[j])
    for i in range(lower.size):
        size = 0.0
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            size += abs(jacobian[k] * scale[unsigned(indices[k])])
        size = max(size, np.sqrt(lower[i]))
        scale[n + i] = by_y = 1 / size if size > 0 else 1.0
        added[n + i] = -(lower[i] * by_y * by_y + least + (size == 0))
