"""What defines a solution, in one form for every front door: G(z, p) = 0, or z_i on a bound.

z holds x, and then any multipliers y. With J the Jacobian of F or c, and K = dG/dz:

    equations, complementarity   G = F                            K = J
    a program                    G = (grad f + J^T y, c - side)   K = [[H, J^T], [J, 0]]
    a fit                        G = (J^T y, psi(F) - y)          K = [[H, J^T], [W J, -I]]

H is the derivative of the first part of G by x. `side` is the bound of each row that is nearest,
psi is the slope of the loss, and W the slope of psi.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.result import Result
from sparsebox.core.types import Matrix, Vector
from sparsebox.sparse.matrices import term_sizes
from sparsebox.sparse.patterns import Assembly, pattern_of
from sparsebox.verdict.probes import room
from sparsebox_kernels.vectors import max_abs

_SLACK = 100  # An error up to this multiple of tol may come from measuring it in another way.
_NOISE = 1e-4  # Differences with other steps may change a slope by this share of its terms.


@dataclass(frozen=True, eq=False)
class Conditions:
    """At a solution z, of which the first `n` entries are variables."""

    n: int
    z: Vector
    box: Box
    residual: Callable[[Vector], Vector]  # G at another z
    by_unknowns: Matrix  # K
    by_parameters: Matrix  # dG/dp
    complementary: bool = True  # else the bounds only say where the functions are defined
    has_surplus_rows: bool = False  # then y is the misfit of the equations, and must stay zero
    has_constraints: bool = False  # whose rows may depend on each other
    is_noisy: bool = False  # whether G itself is made of differences
    at: Callable[[Vector], "Conditions"] | None = None  # for a program, those at another z


def check_is_solution(conditions: Conditions, result: Result) -> None:
    """Catch a bound, a loss or a constraint of the solve that has not been passed again."""
    z, n = conditions.z, conditions.n
    slopes = conditions.residual(z)[:n]
    gaps, errors = room(conditions.box, z, np.pad(slopes, (0, z.size - n)))[:n], np.abs(slopes)
    errors = np.minimum(errors * np.minimum(gaps, 1.0), gaps)
    scale = max(1.0, max_abs(np.ravel(result.jac))) if conditions.has_constraints else 1.0
    noise = _NOISE * term_sizes(conditions.by_unknowns, z)[:n] if conditions.is_noisy else 0.0
    if (errors > _SLACK * scale * max(result.tol, result.optimality) + noise).any():
        raise ValueError(
            "result.x does not solve this problem. Pass the solver, the bounds, the loss and the "
            "constraints that it was solved with."
        )


def saddle_matrix(
    hessian: sp.csr_array, jacobian: sp.csr_array, weights: Vector | None = None
) -> sp.csr_array:
    """K for a program; or, given the diagonal of W, for a fit."""
    (m, n), h, j = jacobian.shape, pattern_of(hessian), pattern_of(jacobian)
    used = np.flatnonzero(jacobian.data)  # a square J stores its diagonal, which would add fill
    rows, columns, slopes, own = j.rows[used], j.indices[used], jacobian.data[used], np.arange(m)
    blocks = [(h.rows, h.indices), (columns, rows + n), (rows + n, columns), (own + n, own + n)]
    lower = (slopes, np.zeros(m)) if weights is None else (weights[rows] * slopes, -np.ones(m))
    return Assembly(blocks, (n + m, n + m)).matrix(hessian.data, slopes, *lower)


def nearest_sides(values: Vector, rows: Box) -> tuple[Vector, Box]:
    """Each row's nearest bound, and the range that this gives its multiplier."""
    upper = rows.ub - values < values - rows.lb
    sides = np.where(upper, rows.ub, rows.lb)
    bounded = np.isfinite(sides)
    least = np.where(bounded & (rows.fixed | ~upper), -np.inf, 0.0)
    most = np.where(bounded & (rows.fixed | upper), np.inf, 0.0)
    return np.where(bounded, sides, values), Box(least, most)
