"""The conditions that define a solution, in one form for every solver.

For each i, G_i(z, p) = 0 or z_i is on a bound. z holds x, and then any multipliers y, and p holds
the parameters. With J the Jacobian of the residuals F or the constraints c, and K = dG/dz:

    equations, complementarity   G = F                            K = J
    minimisation of f            G = (grad f + J^T y, c - side)   K = [[H, J^T], [J, 0]]
    least squares                G = (J^T y, psi(F) - y)          K = [[H, J^T], [W J, -I]]

H is the derivative of the first part of G by x. `side` is the nearest bound of each constraint,
psi is the derivative of the loss, and the diagonal matrix W is the derivative of psi. A fit's
constraints add their rows and multipliers before those of its residuals.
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
from sparsebox_kernels.vectors import max_abs

_TOLERANCE_FACTOR = 100  # A smaller excess over a result's error may come from another measure.
_DIFFERENCE_NOISE_RTOL = 1e-4  # Other difference steps may change G by this fraction of |K| |z|.


@dataclass(frozen=True, eq=False)
class Conditions:
    """The conditions G and their derivatives at a solution z, whose first `n` entries are x."""

    n: int
    z: Vector
    box: Box
    residual: Callable[[Vector], Vector]  # G, at any z
    by_unknowns: Matrix  # K = dG/dz
    by_parameters: Matrix  # dG/dp
    complementary: bool = True  # False for equations, whose bounds only say where F is defined.
    has_surplus_rows: bool = False  # If so, y holds the equations' residuals, which must stay zero.
    has_constraints: bool = False  # Constraints may have linearly dependent gradients.
    residuals: int = 0  # So many entries at the end of z belong to a fit, not to its constraints.
    is_noisy: bool = False  # whether G itself comes from differences
    at: Callable[[Vector], "Conditions"] | None = None  # the same at another z, to refine a minimum


def check_is_solution(conditions: Conditions, result: Result) -> None:
    """Catch a bound, a loss or a constraint of the solve that has not been passed again."""
    z, n = conditions.z, conditions.n
    slopes, slacks = np.split(conditions.residual(z), [n])
    gaps = conditions.box.distance_downhill(z, np.pad(slopes, (0, z.size - n)))[:n]
    errors = np.minimum(np.abs(slopes) * np.minimum(gaps, 1.0), gaps)
    name = "grad" if conditions.residuals else "jac"
    scale = max(1.0, max_abs(np.ravel(result[name]))) if conditions.has_constraints else 1.0
    noise: Vector | float = 0.0
    if conditions.is_noisy:
        noise = _DIFFERENCE_NOISE_RTOL * term_sizes(conditions.by_unknowns, z)[:n]
    allowed = _TOLERANCE_FACTOR * scale * max(result.tol, result.optimality)
    # A constraint that has a multiplier but is slack is not the one that the solve had.
    m = z.size - n - conditions.residuals
    slacks, y = np.abs(slacks[:m]), np.abs(z[n : n + m])
    is_slack = conditions.has_constraints and (np.min([slacks, y, slacks * y], 0) > allowed).any()
    if is_slack or (errors > allowed + noise).any():
        raise ValueError(
            "result.x does not solve this problem. Pass the solver, the bounds, the loss and the "
            "constraints that it was solved with."
        )


def saddle_matrix(
    hessian: sp.csr_array, jacobian: sp.csr_array, weights: Vector | None = None
) -> sp.csr_array:
    """Assemble K for a minimisation or, if `weights` gives the diagonal of W, for least squares.

    Rows of `jacobian` before those that `weights` covers are a fit's constraints.
    """
    (m, n), h, j = jacobian.shape, pattern_of(hessian), pattern_of(jacobian)
    # Leave out stored zeros: a square J stores its whole diagonal, which would add fill.
    used = np.flatnonzero(jacobian.data)
    rows, columns, slopes = j.rows[used], j.indices[used], jacobian.data[used]
    weights = np.empty(0) if weights is None else weights
    n_constraints = m - weights.size
    weighted = np.append(np.ones(n_constraints), weights)[rows] * slopes
    corner, y = np.repeat([0.0, -1.0], [n_constraints, weights.size]), n + np.arange(m)
    blocks = [(h.rows, h.indices), (columns, rows + n), (rows + n, columns), (y, y)]
    return Assembly(blocks, (n + m, n + m)).matrix(hessian.data, slopes, weighted, corner)


def nearest_sides(values: Vector, rows: Box) -> tuple[Vector, Box]:
    """Return each constraint's nearest bound, and the range that this allows its multiplier."""
    upper = rows.ub - values < values - rows.lb
    sides = np.where(upper, rows.ub, rows.lb)
    bounded = np.isfinite(sides)
    least = np.where(bounded & (rows.fixed | ~upper), -np.inf, 0.0)
    most = np.where(bounded & (rows.fixed | upper), np.inf, 0.0)
    return np.where(bounded, sides, values), Box(least, most)
