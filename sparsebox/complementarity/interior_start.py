"""A first point for path following, after Mehrotra 1992."""

import numpy as np

from sparsebox.complementarity.central_path import CentralPath, PrimalDual, mean_product
from sparsebox.complementarity.problem import Complementarity
from sparsebox.core.types import Matrix
from sparsebox.equations.system import SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox.search.predictor_corrector import FAR, starting_shifts
from sparsebox_kernels.vectors import max_abs, norm

_SHIFT = 1e-6  # lets the free variables take nearly a Newton step, singular or not
_SPREAD = 10  # no product gaps * w starts further than this factor from their mean
_AFFINE = 1e-6  # the error of a differenced Jacobian; a curved F may be far worse behaved out there
_LEAST_SHARE = 0.1  # of F for each shift, or a model solved in the box would leave no room
_MARGINS = 0.1, 1e-3  # from the bounds: wide, for long first steps, if F is finite there
_IDLE_LEVEL = 1e-3  # where F is zero the start is nearly a solution, so mu is small


def well_inside(problem: Complementarity, start: SystemPoint) -> SystemPoint:
    for margin in _MARGINS:
        point = problem.evaluate(problem.box.pushed_inside(start.z, margin))
        if point.finite:
            return point
    return problem.move_inside(start)


def first_point(path: CentralPath, point: SystemPoint, jacobian: Matrix) -> PrimalDual:
    """Mehrotra's point if F is affine, and else one that keeps x."""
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
    if not bounds.size:
        return None
    near = gaps <= FAR * max(max_abs(f), max_abs(point.z / path.units))
    if not near.any():
        return None
    inverse = path.inverse(point, jacobian, bounds.total(near.astype(float)) + _SHIFT)
    dx = inverse(-f - bounds.spread(near * gaps))
    gaps = gaps + bounds.along(dx)
    primal, dual = starting_shifts(gaps[near], -gaps[near])
    least = _LEAST_SHARE * norm(f) / f.size**0.5
    primal, dual = max(primal, least), max(dual, least)
    if not primal * dual > 0:
        return None
    wanted, w = gaps + primal, dual - gaps
    mu = mean_product(wanted[near], w[near])
    # x has to stay in the box, so only the nearer of two bounds gets the gap that it wants.
    z, units = point.z + path.units * dx, path.units.take(bounds.index)
    half_width = (box.ub - box.lb).take(bounds.index) / 2
    nearer = near & (bounds.gaps(z) <= half_width)
    placed = bounds.bound + bounds.sign * np.minimum(wanted * units, half_width)
    z[bounds.index[nearer]] = placed[nearer]
    moved = path.problem.evaluate(box.interior(z))
    change = jacobian @ (moved.z - point.z)
    error = path.rows * (moved.residual - point.residual - change)
    if not norm(error) <= _AFFINE * norm(path.rows * change):
        return None
    gaps = path.gaps(moved.z)
    return path.join(moved, gaps, np.clip(w, mu / gaps / _SPREAD, _SPREAD * mu / gaps))


def _start_in_place(path: CentralPath, point: SystemPoint) -> PrimalDual:
    """Centre w at the level of F, on top of what F asks of each bound."""
    gaps, pressure = path.gaps(point.z), path.bounds.along(path.rows * point.residual)
    # Far bounds would otherwise set the level for all.
    reach = np.minimum(gaps, _SPREAD * max_abs(point.z / path.units) or np.inf)
    level = mean_product(np.abs(pressure), reach) or _IDLE_LEVEL * mean_product(reach, reach)
    return path.join(point, gaps, (level + np.maximum(pressure, 0) * reach) / gaps)
