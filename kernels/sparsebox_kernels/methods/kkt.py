"""Assembling and solving the KKT system of a nonlinear program, and measuring its errors.

There are n variables x and m constraints, each with a slack. A vector of n + m entries holds the
variables first. `sparsebox.constrained.kkt` derives the system, whose matrix is

    [ H + upper      J^T  ]      upper = B_x + shift / max(x^2, 1),
    [     J        -lower ],     lower = B_s^-1 + R,

and which is solved after scaling both sides by the diagonal `scale`. The vectors x and R may have
one entry for all.
"""

import numpy as np

from ..jit import Indices, Vector, kernel, unsigned

_MIN_BARRIER = 1e-40  # Keeps the reciprocal of a slack's barrier diagonal finite.


@kernel
def balance(
    indptr: Indices,
    indices: Indices,
    jacobian: Vector,
    curvature: Vector,
    barrier: Vector,
    movable: Vector,
    x: Vector,
    shift: float,
    regularisation: Vector,
    least: float,
    slack_inverse: Vector,
    scale: Vector,
    added: Vector,
) -> None:
    """Fill B_s^-1, and choose `scale` so that no pivot or row is far above 1.

    `curvature` is the diagonal of H; `movable` is 0 for a fixed variable or slack, and else 1.
    `added` gets the diagonal to add to the scaled [[H, J^T], [J, 0]]: the scaled `upper`, then the
    scaled `-lower` minus `least`. A fixed variable gets the pivot 1, an empty row a further -1.
    """
    n = curvature.size
    for j in range(n):
        square = x[j if x.size > 1 else 0] ** 2
        upper = barrier[j] + shift * (1 / max(square, 1.0))
        scale[j] = movable[j] / np.sqrt(max(abs(curvature[j] + upper), 1.0))
        added[j] = upper * scale[j] * scale[j] + (1 - movable[j])
    for i in range(slack_inverse.size):
        slack_inverse[i] = movable[n + i] / max(barrier[n + i], _MIN_BARRIER)
        lower = slack_inverse[i] + regularisation[i if regularisation.size > 1 else 0]
        size = 0.0
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            size += abs(jacobian[k] * scale[unsigned(indices[k])])
        size = max(size, np.sqrt(lower))
        scale[n + i] = by_y = 1 / size if size > 0 else 1.0
        added[n + i] = -(lower * by_y * by_y + least + (size == 0))


@kernel
def assemble(
    indptr: Indices,
    indices: Indices,
    sources: Indices,
    hessian: Vector,
    jacobian: Vector,
    scale: Vector,
    added: Vector,
    out: Vector,
) -> None:
    """Fill the values of the scaled matrix, whose pattern is `indptr` and `indices`.

    `sources[k]` is the position of entry k among the values of H followed by those of J, or -1.
    """
    for i in range(scale.size):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            source, value = sources[k], 0.0
            if source >= hessian.size:
                value = jacobian[unsigned(source - hessian.size)]
            elif source >= 0:
                value = hessian[unsigned(source)]
            value = scale[i] * value * scale[unsigned(indices[k])]
            out[k] = value + added[i] if indices[k] == i else value


@kernel
def eliminate_slacks(
    dual: Vector, primal: Vector, slack_inverse: Vector, scale: Vector, out: Vector
) -> None:
    """Fill the scaled right side, -(dual_x, primal + B_s^-1 dual_s)."""
    n = dual.size - primal.size
    for j in range(n):
        out[j] = scale[j] * -dual[j]
    for i in range(primal.size):
        out[n + i] = scale[n + i] * -(primal[i] + slack_inverse[i] * dual[n + i])


@kernel
def recover_slacks(
    indptr: Indices,
    indices: Indices,
    jacobian: Vector,
    regularisation: Vector,
    dual: Vector,
    primal: Vector,
    slack_inverse: Vector,
    scale: Vector,
    solution: Vector,
    dv: Vector,
    dy: Vector,
) -> None:
    """Fill dv = (dx, ds) and dy from the `solution` of the scaled system."""
    n = dual.size - primal.size
    for j in range(n):
        dv[j] = scale[j] * solution[j]
    for i in range(primal.size):
        dy[i] = -(scale[n + i] * solution[n + i])
        dv[n + i] = -slack_inverse[i] * (dual[n + i] + dy[i])
        # An inactive row's tiny barrier term would magnify rounding, so take ds from J dx instead.
        if slack_inverse[i] > 1:
            change = 0.0
            for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
                change += jacobian[k] * dv[unsigned(indices[k])]
            relaxed = regularisation[i if regularisation.size > 1 else 0] * dy[i]
            dv[n + i] = change + primal[i] + relaxed


@kernel
def lagrangian_gradient(
    indptr: Indices,
    indices: Indices,
    jacobian: Vector,
    g: Vector,
    sign: float,
    y: Vector,
    out: Vector,
) -> None:
    """Set the first n entries of `out` to g + sign J^T y, and any further m to y."""
    for j in range(g.size):
        out[j] = 0.0
    for i in range(y.size):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            out[unsigned(indices[k])] += jacobian[k] * y[i]
    for j in range(g.size):
        out[j] = g[j] + sign * out[j]
    for i in range(out.size - g.size):
        out[g.size + i] = y[i]


@kernel
def kkt_errors(x: Vector, y: Vector, sign: float, lb: Vector, ub: Vector) -> tuple[float, float]:
    """Return the distance of x from the box, and the complementarity error max |y| min(d, 1).

    d_i is the distance from x_i to its upper bound if sign * y_i > 0, and otherwise to its lower
    bound. It is zero for a fixed variable. NaN in x or y, or infinity, gives NaN.
    """
    excess = product = check_x = check_y = 0.0
    for i in range(x.size):
        gap = 0.0 if lb[i] == ub[i] else ub[i] - x[i] if sign * y[i] > 0 else x[i] - lb[i]
        excess = max(max(excess, lb[i] - x[i]), x[i] - ub[i])
        product = max(product, abs(y[i]) * min(gap, 1.0))
        check_x, check_y = check_x + 0.0 * x[i], check_y + 0.0 * y[i]
    return excess + check_x, product + check_x + check_y
