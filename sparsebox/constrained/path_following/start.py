"""The first iterate of path following, and the first multipliers after a restoration."""

import numpy as np

from sparsebox.constrained.course import Start
from sparsebox.constrained.kkt import KktMatrix, KktSystem
from sparsebox.constrained.lagrangian import Lagrangian, gradient
from sparsebox.constrained.path_following.barrier import Barrier, Iterate, Primal
from sparsebox.constrained.path_following.subproblem import NEGLIGIBLE_TOL_FRACTION
from sparsebox.constrained.path_following.update import mu_for_residual
from sparsebox.constrained.program import Evaluation
from sparsebox.core.constants import BOUND_PUSH
from sparsebox.core.types import Vector
from sparsebox.linalg.backend import Singular
from sparsebox.line_search.predictor_corrector import DISTANT_BOUND_RATIO, starting_shifts
from sparsebox_kernels.box import step_to_zero
from sparsebox_kernels.vectors import max_abs, sum_abs

_BLOCKED_STEP = 0.1  # A start is spread only if its bounds cut the least-norm step to this.
_FIRST_MU = 0.1  # As in Waechter and Biegler 2006.
_MAX_FIRST_MULTIPLIER = 1e3  # They too discard a larger least-squares estimate.
_MAX_PRODUCT_OVER_MU = 1e3  # With w = 1, a distant bound would be far from the central path.


def first_iterate(
    barrier: Barrier, kkt: KktSystem, lagrangian: Lagrangian, start: Start, spread: bool
) -> tuple[Iterate, float]:
    """Return the first iterate and mu. With `spread` and linear rows, x may move far."""
    program = barrier.program
    if start.y is not None and (warm := _warm_iterate(barrier, start.values, start.y)):
        return warm
    values = program.inside(start.values, BOUND_PUSH)
    v = np.append(values.x, program.rows.pushed_inside(values.c, BOUND_PUSH))
    primal = barrier.primal(values, v)
    w = np.minimum(1.0, _MAX_PRODUCT_OVER_MU * _FIRST_MU / primal.gaps)
    at = with_multipliers(barrier, kkt, lagrangian, primal, w)
    may_move = spread and program.has_linear_rows
    if may_move and (moved := _spread_start(barrier, kkt, lagrangian, at)):
        return moved
    return at, _FIRST_MU


def _warm_iterate(barrier: Barrier, values: Evaluation, y: Vector) -> tuple[Iterate, float] | None:
    """Fit mu to the KKT error and centre the start, or return None if it is not smooth there."""
    program, bounds, box = barrier.program, barrier.bounds, barrier.program.joint
    v = np.concatenate((values.x, program.rows.project(values.c)))
    residual, slopes = values.c - v[program.n :], gradient(values, y, with_slacks=True)
    unbalanced = box.project(v - slopes) - v
    error = (sum_abs(residual) + sum_abs(unbalanced)) / v.size
    least_mu = NEGLIGIBLE_TOL_FRACTION * program.goal
    mu = min(max(error, mu_for_residual(residual, y, bounds.size), least_mu), _FIRST_MU)
    # Only variables near a bound move: to the central path, and no further than in a cold start.
    widths = (box.ub - box.lb).take(bounds.index)
    central_gaps = mu / np.maximum(bounds.along(slopes), mu**0.5)
    least_gaps = np.minimum(central_gaps, BOUND_PUSH * np.minimum(widths, 1.0))
    v = box.pushed_inside(bounds.clip(v, least_gaps), 0.0)
    if max_abs(v[: program.n] - values.x):
        values = program.at(v[: program.n])
    if not values.smooth:
        return None
    primal = barrier.primal(values, v)
    return Iterate(primal, y, mu / primal.gaps), mu


def with_multipliers(
    barrier: Barrier, kkt: KktSystem, lagrangian: Lagrangian, primal: Primal, w: Vector
) -> Iterate:
    """Add y by least squares, or zeros if that is huge or the Hessian does not depend on y."""
    at = Iterate(primal, np.zeros(primal.residual.size), w)
    if barrier.program.has_linear_rows:
        return at
    fitted = with_least_multipliers(barrier, kkt, lagrangian, at)
    return fitted if max_abs(fitted.y) <= _MAX_FIRST_MULTIPLIER else at


def with_least_multipliers(
    barrier: Barrier, kkt: KktSystem, lagrangian: Lagrangian, at: Iterate
) -> Iterate:
    """Replace y by the least-norm solution of the least-squares problem for stationarity."""
    zero = np.zeros(at.y.size)
    dual = np.append(at.primal.values.g, zero) - barrier.bounds.spread(at.w)
    try:
        y = kkt.solve(_projection(lagrangian, at.primal), dual, zero)[1]
    except Singular:
        return at
    return Iterate(at.primal, y, at.w)


def _projection(lagrangian: Lagrangian, at: Primal) -> KktMatrix:
    """The KKT matrix with the identity for its Hessian, which gives least-norm steps."""
    return KktMatrix(lagrangian.zero(at.values), at.values.jacobian, np.ones(at.v.size))


def _spread_start(
    barrier: Barrier, kkt: KktSystem, lagrangian: Lagrangian, at: Iterate
) -> tuple[Iterate, float] | None:
    """Make gaps and multipliers as large as the distance to the constraints (Mehrotra 1992)."""
    program, bounds, primal = barrier.program, barrier.bounds, at.primal
    if not bounds.size or max_abs(primal.residual) <= program.goal:
        return None
    zero, n = np.zeros(primal.v.size), program.n
    try:
        dv, _, factor = kkt.solve(_projection(lagrangian, primal), zero, primal.residual)
        if step_to_zero(primal.gaps, bounds.along(dv)) > _BLOCKED_STEP:
            return None
        unbalanced, y = factor.solve(np.append(primal.values.g, at.y), at.y)  # at.y is zero.
    except Singular:
        return None
    box, v = program.joint, primal.v + dv
    gaps, w = bounds.gaps(v), -bounds.along(unbalanced)
    near = gaps <= DISTANT_BOUND_RATIO * max(max_abs(v), 1.0)
    primal_shift, dual_shift = starting_shifts(gaps[near], w[near])
    margin = np.minimum(primal_shift, (box.ub - box.lb) / 2)
    v = box.interior(np.clip(v, box.lb + margin, box.ub - margin))
    if not (values := program.at(v[:n])).smooth:
        return None
    moved, w = barrier.primal(values, v), np.abs(w) + max(dual_shift, 1.0)
    return Iterate(moved, y, w), float(np.median(w * moved.gaps))
