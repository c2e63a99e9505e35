"""The evidence for INFEASIBLE: a local minimum of the violation, or a contradiction.

Both rest on Newton's decrement g . H^-1 g, twice the fall that a quadratic model still allows.
Unlike the length of g, it does not depend on the units of the variables.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.constrained.kkt import ACCURACY
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.core.stages import LEAST_VIOLATION
from sparsebox.core.status import Status
from sparsebox.core.types import Mask, Vector
from sparsebox.derivatives.symmetric import DENSE_UP_TO
from sparsebox.linalg.backend import Singular
from sparsebox.sparse.growing import GrowingPattern
from sparsebox.sparse.matrices import column_term_sizes, term_sizes, transposed_times
from sparsebox_kernels.vectors import dot, max_abs, norm

_MIN_VIOLATION = 1e-8  # A smaller scaled violation may be rounding, however small `tol` is.
_STATIONARITY_TOL = 1e-4  # The violation e is stationary if Newton's decrement <= this * |e|^2.
# Relative negative curvature below this is no saddle: a flat minimum is only found roughly.
_CURVATURE_TOL = 1e-3
_DAMPING = 1e-14  # For a singular J^T J. With more, ill-conditioned rows would hide their solution.
_PROBE_STEP = 0.1  # The length of a trial move, relative to max(|x_i|, 1).
_DIFFERENCE_STEP = 1e-3  # Long enough to show curvature above the noise of a differenced Jacobian.
_MIN_PROBE_DECREASE = 1e-3  # A trial move that gains this fraction refutes a minimum.
_SEARCH_INTERVAL = 5  # Seeking a contradiction may cost as much as a step, so most steps skip it.
_MIN_WEIGHT = 1e-6  # Rows with less of the largest multiplier are left out of a contradiction.
_QUADRATIC_RTOL = 1e-6  # Allows for a differenced Jacobian in the trapezoidal rule.
_CANCELLATION = 1e-12  # A sum counts as zero if its terms cancel to this fraction of their size.
_NEWTON_STEPS = 3  # One finds a quadratic's minimum; the others confirm it and meet the bounds.
_HOPELESS_DECREMENT = 3  # Times the surplus. Beyond that, the sum falls well below zero.


def diagnose(program: Program, values: Evaluation) -> Status:
    """The status of a method that can get no further from here."""
    if not is_infeasible(program, values):
        return Status.STALLED
    program.monitor.stages.explain(LEAST_VIOLATION)
    return Status.INFEASIBLE


def is_infeasible(program: Program, values: Evaluation) -> bool:
    """Whether the violation is above tol, and at a local minimum."""
    excess = program.rows.excess(values.c)
    if (np.abs(excess) <= _tolerances(program, program.monitor.goal)).all():
        return False
    if (curvature := _curvature(program, values, excess)) is None:
        curvature = _rough_curvature(program, values, excess)
    rows = values.jacobian[np.flatnonzero((excess != 0) | program.rows.fixed)]
    lengths = rows.multiply(rows).sum(axis=0)
    damping = _CURVATURE_TOL * abs(curvature).sum(axis=1) + _DAMPING * lengths
    slopes = transposed_times(values.jacobian, excess)
    hessian = curvature + sp.diags_array(damping)
    try:
        _, decrement = _newton(program, values.x, slopes, hessian, rows, local=True)
    except Singular:
        return False
    is_flat = decrement <= _STATIONARITY_TOL * dot(excess, excess)
    return is_flat and not can_reduce_violation(program, values)


def can_reduce_violation(program: Program, values: Evaluation) -> bool:
    """Whether one of a few trial moves clearly lowers the violation, as on a plateau."""
    x, excess = values.x, program.rows.excess(values.c)
    slopes = transposed_times(values.jacobian, excess)
    moves = [_PROBE_STEP * _sizes(x) * sign for sign in (1, -1)]
    if (change := norm(values.jacobian @ slopes)) > 0:  # Add the Cauchy step.
        moves.append(-((norm(slopes) / change) ** 2) * slopes)
    trials = (program.rows.excess(program.at(program.box.project(x + move)).c) for move in moves)
    wanted = (1 - _MIN_PROBE_DECREASE) * max_abs(excess)
    return any(norm(e) < norm(excess) and max_abs(e) < wanted for e in trials)


class Contradiction:
    """Reads a proof that there is no feasible point from multipliers that diverge.

    With weights u, and b the bound of each row on the side of its weight, u . (c(x) - b) <= 0 at
    every feasible x. If that sum is a convex quadratic whose least value is positive, there is no
    such x. On an infeasible convex program -y tends to such weights (Todd 2004).
    """

    def __init__(self, program: Program, start: Evaluation) -> None:
        self._program, self._start = program, start
        self._calls = 0
        self._quadratic = np.ones(start.c.size, bool)

    def follows_from(self, values: Evaluation, y: Vector) -> bool:
        self._calls += 1
        return self._calls % _SEARCH_INTERVAL == 1 and self._is_shown_by(values, -y)

    def _is_shown_by(self, values: Evaluation, weights: Vector) -> bool:
        program, start = self._program, self._start
        if program.has_linear_rows:  # These get a proof that names the rows.
            return False
        self._quadratic &= _are_quadratic(start, values)
        sides = np.where(weights > 0, program.rows.ub, program.rows.lb)
        used = self._quadratic & np.isfinite(sides)
        used &= np.abs(weights) > _MIN_WEIGHT * max_abs(weights)
        weights, sides = np.where(used, weights, 0.0), np.where(used, sides, 0.0)
        tolerances = _tolerances(program, 0.0 if program.uses_default_tol else program.monitor.goal)

        def surplus(at: Evaluation) -> float:
            """u . (c - b), less what the tolerance and rounding may explain."""
            rounding = _CANCELLATION * (term_sizes(at.jacobian, at.x) + np.abs(at.c))
            margin = dot(np.abs(weights), tolerances + rounding)
            return dot(weights, at.c - sides) - margin

        bend = dot(_slope_change(start, values, weights), values.x - start.x)
        if not min(surplus(values), surplus(start), bend) > 0:
            return False
        try:
            lowest = self._lowest(values, weights, surplus)
        except Singular:
            return False
        return lowest is not None and self._stay_quadratic(lowest, used, surplus)

    def _lowest(
        self, at: Evaluation, weights: Vector, surplus: Callable[[Evaluation], float]
    ) -> Evaluation | None:
        """Return a point at which the surplus exceeds twice what it can still lose, or None."""
        program, slopes = self._program, transposed_times(at.jacobian, weights)
        # One step downhill often refutes the proof, and spares a Hessian by differences.
        if not program.constraints.has_hessian and (length := dot(slopes, slopes)) > 0:
            beyond = program.at(program.box.project(at.x - 2 * surplus(at) / length * slopes))
            if beyond.smooth and surplus(beyond) <= 0:
                return None
        if (curvature := _curvature(program, at, weights)) is None:
            return None
        for _ in range(_NEWTON_STEPS):
            if not (at.smooth and (height := surplus(at)) > 0):
                break
            noise = _CANCELLATION * column_term_sizes(at.jacobian, weights)
            hessian = curvature + sp.diags_array(noise**2 / height)
            slopes = transposed_times(at.jacobian, weights)
            step, decrement = _newton(program, at.x, slopes, hessian, at.jacobian[:0], local=False)
            if decrement < height:
                return at
            if decrement > _HOPELESS_DECREMENT * height:
                break
            at = program.at(program.box.project(at.x + step))
        return None

    def _stay_quadratic(
        self, at: Evaluation, used: Mask, surplus: Callable[[Evaluation], float]
    ) -> bool:
        """Check the rows far off the path too, since the proof speaks of every x."""
        program, sizes = self._program, _sizes(at.x) + np.abs(at.x - self._start.x)
        move = sizes * np.random.default_rng(0).uniform(-1, 1, sizes.size)
        for x in (at.x + move, at.x - move):
            far = program.at(program.box.project(x))
            if not far.smooth:
                return False
            self._quadratic &= _are_quadratic(at, far)
            if not (self._quadratic[used].all() and surplus(far) > 0):
                return False
        return True


def _are_quadratic(a: Evaluation, b: Evaluation) -> Mask:
    """Mark the rows whose change from a to b is that of the trapezoidal rule."""
    step = b.x - a.x
    error = b.c - a.c - (a.jacobian @ step + b.jacobian @ step) / 2
    terms = term_sizes(a.jacobian, step) + term_sizes(b.jacobian, step)
    return np.abs(error) <= _QUADRATIC_RTOL * terms + _CANCELLATION * (np.abs(a.c) + np.abs(b.c))


def _newton(
    program: Program,
    x: Vector,
    slopes: Vector,
    hessian: sp.csr_array,
    rows: sp.csr_array,
    local: bool,
) -> tuple[Vector, float]:
    """Return the step and decrement for `hessian + rows^T rows`; raise `Singular` if indefinite.

    A variable that meets its bound first is given that bound's multiplier, which cancels its slope
    and costs slope * distance. By duality, the decrement still bounds the fall within the box. A
    `local` minimum needs no positive curvature in such a variable.
    """
    diagonal = np.abs(hessian.diagonal()) + rows.multiply(rows).sum(axis=0)
    distances = program.box.distance_downhill(x, slopes)
    held = 2 * distances * diagonal < np.abs(slopes)
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    is_absent = (diagonal == 0) & (abs(hessian).sum(axis=1) == 0)
    left_out = program.box.fixed | is_absent
    if local:
        left_out |= held
    columns, unused = sp.diags_array(scale * ~left_out), sp.diags_array(1.0 * left_out)
    # The rows border the Hessian, so that rows^T rows is never formed.
    rows, m = rows @ columns, rows.shape[0]
    blocks = [[columns @ hessian @ columns + unused, rows.T], [rows, -sp.eye_array(m)]]
    matrix = GrowingPattern(symmetric=True).adopt(sp.csr_array(sp.block_array(blocks)))
    free = np.where(held | program.box.fixed, 0.0, slopes)
    inverse = program.algebra.factor_with_inertia("violation", matrix, m, ACCURACY)
    step = -scale * inverse(np.append(scale * free, np.zeros(m)))[: x.size]
    cost = dot(np.abs(slopes[held]), distances[held])
    return np.where(held, -np.sign(slopes) * distances, step), abs(dot(free, step)) + 2 * cost


def _curvature(program: Program, values: Evaluation, weights: Vector) -> sp.csr_array | None:
    """The Hessian of weights . c, or None if it is not given and is too large for differences."""
    n = program.n
    if program.constraints.has_hessian:
        parts = program.constraints.hessians(values.x, program.row_weights * weights)
        if not any(isinstance(part, LinearOperator) for part in parts):
            return sum(map(sp.csr_array, parts), sp.csr_array((n, n)))
    if n > DENSE_UP_TO:
        return None
    moves = _short_moves(program, values.x)
    neighbours = map(program.at, values.x + np.diag(moves))
    changes = np.array([_slope_change(values, moved, weights) for moved in neighbours])
    hessian = changes / np.where(moves == 0, np.inf, moves)[:, None]
    return sp.csr_array((hessian + hessian.T) / 2)


def _rough_curvature(program: Program, values: Evaluation, weights: Vector) -> sp.csr_array:
    """A diagonal that stands in for the Hessian of weights . c, from one change of its slopes."""
    move = _short_moves(program, values.x)
    change = _slope_change(values, program.at(values.x + move), weights)
    return sp.csr_array(sp.diags_array(np.abs(change / np.where(move == 0, np.inf, move))))


def _slope_change(a: Evaluation, b: Evaluation, weights: Vector) -> Vector:
    return transposed_times(b.jacobian, weights) - transposed_times(a.jacobian, weights)


def _short_moves(program: Program, x: Vector) -> Vector:
    """A step for each variable, at most half way to its further bound."""
    up, down, length = program.box.ub - x, x - program.box.lb, _DIFFERENCE_STEP * _sizes(x)
    return np.where(up >= down, np.minimum(length, up / 2), -np.minimum(length, down / 2))


def _sizes(x: Vector) -> Vector:
    return np.maximum(np.abs(x), 1.0)


def _tolerances(program: Program, tol: float) -> Vector:
    return np.maximum(tol * program.row_weights, _MIN_VIOLATION)
