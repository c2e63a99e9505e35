"""Affine scalings: diagonals D(x) that vanish where the gradient pushes x against a bound.

With g the gradient, the first-order conditions in the box lb <= x <= ub are D(x) g(x) = 0. Newton's
matrix for that equation is D H + S, where H is the Hessian and the diagonal S comes from
differentiating D. The two basic scalings are

    Coleman-Li:  d_i = x_i - lb_i if g_i > 0, ub_i - x_i if g_i < 0, the smaller if g_i = 0;
    minimum:     d_i = min(x_i - lb_i + gamma max(0, -g_i), ub_i - x_i + gamma max(0, g_i)).

An entry that would be infinite is 1. The formula numbers are those of Kanzow and Klug's papers of
2004 (minimisation) and 2005 (equations), which docs/algorithms/ cites in full.
"""

import numpy as np

from ..jit import Mask, Vector, kernel


@kernel
def coleman_li(x: Vector, g: Vector, lb: Vector, ub: Vector, out: Vector) -> None:
    """Compute Coleman and Li's scaling, formula (5) of Kanzow and Klug 2005."""
    for i in range(x.size):
        below, above = x[i] - lb[i], ub[i] - x[i]
        distance = below if g[i] > 0 else above if g[i] < 0 else min(below, above)
        out[i] = distance if distance < np.inf else 1.0


@kernel
def minimum(x: Vector, g: Vector, lb: Vector, ub: Vector, gamma: float, out: Vector) -> None:
    """Compute the minimum scaling, formula (6) of Kanzow and Klug 2005."""
    for i in range(x.size):
        below = x[i] - lb[i] + gamma * max(0.0, -g[i])
        above = ub[i] - x[i] + gamma * max(0.0, g[i])
        distance = min(below, above)
        out[i] = distance if distance < np.inf else 1.0


@kernel
def coleman_li_family(
    x: Vector, g: Vector, lb: Vector, ub: Vector, heinkenschloss: bool, d: Vector, s: Vector
) -> None:
    """Compute D and S of Kanzow and Klug 2004: scaling (2), or Heinkenschloss's (3) with p = 2."""
    coleman_li(x, g, lb, ub, d)
    for i in range(x.size):
        below, above, size = x[i] - lb[i], ub[i] - x[i], abs(g[i])
        s[i] = size if (below if g[i] > 0 else above) < np.inf else 0.0
        nearer = min(below, above)
        if heinkenschloss and not (size < nearer * nearer or nearer < size * size):
            d[i], s[i] = 1.0, 0.0


@kernel
def degenerate_set(x: Vector, g: Vector, lb: Vector, ub: Vector, rho: float, out: Mask) -> None:
    """Mark where both gap and multiplier are at most rho: (9) to (11) of Kanzow and Klug 2004."""
    for i in range(x.size):
        below, above = x[i] - lb[i], ub[i] - x[i]
        out[i] = min(below, above) <= rho and (g[i] if below <= above else -g[i]) <= rho


@kernel
def identification(
    x: Vector,
    g: Vector,
    lb: Vector,
    ub: Vector,
    gamma: float,
    degenerate: Mask,
    d: Vector,
    s: Vector,
) -> None:
    """D and S by (18) and (20) of Kanzow and Klug 2004: the minimum scaling, unless degenerate."""
    for i in range(x.size):
        below = x[i] - lb[i] + gamma * max(0.0, -g[i])
        above = ub[i] - x[i] + gamma * max(0.0, g[i])
        if degenerate[i] or min(below, above) == np.inf:
            d[i], s[i] = 1.0, 0.0
        else:
            d[i], s[i] = min(below, above), g[i] if below <= above else -g[i]
