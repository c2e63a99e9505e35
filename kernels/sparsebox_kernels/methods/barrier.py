"""The vector work of a primal-dual step. Side k bounds variable `index[k]` with `sign[k]`."""

import numpy as np

from ..jit import ONE_ULP, Indices, Vector, kernel, unsigned

# A gap below this fraction of its bound has lost too many digits in x - bound.
_CLOSE = 1e-6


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
    """Linearise gaps * y = target along dx. Return the longest step that keeps both positive."""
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
    """Make x = bound + sign * unit * gaps, taking each from whichever holds more digits."""
    for k in range(index.size):
        i = unsigned(index[k])
        measured = sign[k] * (x[i] - bound[k])
        if measured > _CLOSE * abs(bound[k]):
            gaps[k] = measured / unit[i]
        elif gaps[k] * unit[i] < 2 * _CLOSE * abs(bound[k]):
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
    """Scale [[H + upper, J^T], [J, -lower]] so that no pivot or row is far above 1.

    `curvature` is H's diagonal. `added` gets what then adds to the diagonal: the scaled `upper`
    and `lower`, `least` more of the latter, and a unit pivot where there would be none.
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
