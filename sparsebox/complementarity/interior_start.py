"""A first point for path following, after Mehrotra 1992.

With `gaps` the distances to the finite bounds, E their Jacobian and w their multipliers, it solves
the linear model F + J dx = E^T w with w = -gaps(x + dx). One constant is then added to all gaps
and another to all w, to make them positive and balanced. If F turns out not to be affine, x stays
where it is and only w is chosen.
"""

import numpy as np

from sparsebox.complementarity.central_path import CentralPath, PrimalDual, mean_product
from sparsebox.complementarity.problem import Complementarity
from sparsebox.core.types import Matrix
from sparsebox.equations.system import SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox.line_search.predictor_corrector import DISTANT_BOUND_RATIO, starting_shifts
from sparsebox_kernels.vectors import max_abs, norm

_SHIFT = 1e-6  # Variables without bounds take nearly a Newton step, even if J is singular.
_CENTRALITY = 10  # Each gap * w starts within this factor of mu.
_MAX_REACH = 10  # times max |x|; longer gaps are capped, or distant bounds would set mu
_AFFINE_RTOL = 1e-6  # the error of a differenced Jacobian; a curved F may be far worse at the new x
_MIN_START_SHIFT = 0.1  # of the RMS of F, or a model solved in the box would leave no room
_MARGINS = 0.1, 1e-3  # from the bounds, tried until F is finite; the wide one allows long steps
_ZERO_F_MU_FACTOR = 1e-3  # If F is zero wherever there is a bound, the start is nearly a solution.


def well_inside(problem: Complementarity, start: SystemPoint) -> SystemPoint:
    for margin in _MARGINS:
        point = problem.evaluate(problem.box.pushed_inside(start.z, margin))
        if point.finite:
            return point
    return problem.move_inside(start)


def first_point(path: CentralPath, point: SystemPoint, jacobian: Matrix) -> PrimalDual:
    """Return Mehrotra's starting point if F is affine, and otherwise one that keeps x."""
    try:
        return _least_squares_start(path, point, jacobian) or _start_in_place(path, point)
    except Singular:
        return _start_in_place(path, point)


def _least_squares_start(
    path: CentralPath, point: SystemPoint, jacobian: Matrix
) -> PrimalDual | None:
    """Solve the linear model with w = -gaps, then shift both to be positive and balanced."""
    bounds, box = path.bounds, path.problem.box
    gaps, f = path.gaps(point.z), path.rows * point.residual
    near = gaps <= DISTANT_BOUND_RATIO * max(max_abs(f), max_abs(point.z / path.units))
    if not near.any():
        return None
    inverse = path.inverse(point, jacobian, bounds.total(near.astype(float)) + _SHIFT)
    dx = inverse(-f - bounds.spread(near * gaps))
    gaps = gaps + bounds.along(dx)
    primal, dual = starting_shifts(gaps[near], -gaps[near])
    least = _MIN_START_SHIFT * norm(f) / f.size**0.5
    primal, dual = max(primal, least), max(dual, least)
    if not primal * dual > 0:
        return None
    wanted, w = gaps + primal, dual - gaps
    mu = mean_product(wanted[near], w[near])
    # A variable with two bounds cannot enlarge both gaps, so only the nearer one is set.
    z, units = point.z + path.units * dx, path.units.take(bounds.index)
    half_width = (box.ub - box.lb).take(bounds.index) / 2
    nearer = near & (bounds.gaps(z) <= half_width)
    placed = bounds.bound + bounds.sign * np.minimum(wanted * units, half_width)
    z[bounds.index[nearer]] = placed[nearer]
    moved = path.problem.evaluate(box.interior(z))
    change = jacobian @ (moved.z - point.z)
    error = path.rows * (moved.residual - point.residual - change)
    if not norm(error) <= _AFFINE_RTOL * norm(path.rows * change):
        return None
    gaps = path.gaps(moved.z)
    return path.join(moved, gaps, np.clip(w, mu / gaps / _CENTRALITY, _CENTRALITY * mu / gaps))


def _start_in_place(path: CentralPath, point: SystemPoint) -> PrimalDual:
    """Keep x, and choose w as the part of F that pushes on each bound, plus a centring term."""
    gaps, signed_slopes = path.gaps(point.z), path.bounds.along(path.rows * point.residual)
    reach = np.minimum(gaps, _MAX_REACH * max_abs(point.z / path.units) or np.inf)
    mu = mean_product(np.abs(signed_slopes), reach)
    if not mu:
        mu = _ZERO_F_MU_FACTOR * mean_product(reach, reach)
    return path.join(point, gaps, (mu + np.maximum(signed_slopes, 0) * reach) / gaps)
