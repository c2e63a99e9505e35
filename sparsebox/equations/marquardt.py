"""Levenberg-Marquardt in a box: the stage of `auto` that needs no regular Jacobian."""

import math
from collections.abc import Callable

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.constants import ARMIJO
from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.stagnation import GOOD_FALL, Stagnation
from sparsebox.core.types import EPS, TINY, Matrix, Vector
from sparsebox.equations.newton import clipped
from sparsebox.equations.system import System, SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox.sparse.matrices import column_norms, term_sizes
from sparsebox_kernels.vectors import dot, norm

_LEAST_EFFECT = 0.1  # on the residual, assumed of a change of a parameter by its own size
_FADING = 1e-3  # the most that one step may shrink a column of the Jacobian
_UNFELT = 1e-4  # damping this far below the curvature along the step changes nothing in it
_FIRST_DAMPING = 1e-3  # of each column's square, as Marquardt began
_LEAST_DAMPING, _MOST_DAMPING = 1e-24, 1e20  # beyond these the damping, or the step, rounds away
_EXACT, _BOLD_CUT = 0.9, 0.1  # a ratio of gains, and the damping's change after it
_POOR = 0.25  # of the predicted gain is lost: where a trust region would stop growing
_MOST_BEND = 0.75  # of the step: Transtrum and Sethna's limit on geodesic acceleration
_STALL_LIMIT = 12  # steps: a few more than Newton's, since the first are spent on the damping
_MEMORY = 0.5  # of the last scale, so that a column that dips does not set its variable loose


def levenberg_marquardt(
    system: System,
    point: SystemPoint,
    scale_rows: bool = False,
    fraction: float = GOOD_FALL,
    typical: Vector | None = None,
) -> SystemPoint:
    """Descend until no step helps, or the steps fail to cut the residual by `fraction`.

    With `scale_rows` it descends on a weighted norm, which has other local minima.
    A fit gives the `typical` sizes of its parameters, which are then kept from running off to
    where they have no effect, since the gradient could never bring them back.
    """
    weights = _row_weights(system, point) if scale_rows else np.ones(point.residual.size)
    stagnation = Stagnation(norm(weights * point.residual), _STALL_LIMIT, fraction)
    damping, scale = _FIRST_DAMPING, np.zeros(point.z.size)
    while not stagnation.detected:
        if (jacobian := system.jacobian(point)) is None:
            system.monitor.stages.explain(BAD_JACOBIAN)
            break
        norms = column_norms(jacobian, weights)
        scale = np.maximum(_MEMORY * scale, norms)
        if typical is not None:
            sizes = np.where(typical > 0, np.maximum(typical, np.abs(point.z)), np.inf)
            scale = np.maximum(scale, _LEAST_EFFECT * point.norm / sizes)
        model, growth = _Model(system, point, jacobian, weights, scale), 2.0
        while True:
            trial, ratio = model.try_step(damping)
            if ratio > ARMIJO and (typical is None or _keeps_effect(system, trial, norms)):
                break
            if trial is None or damping > _MOST_DAMPING:
                system.monitor.stages.explain("no damping gives a step downhill")
                return point
            damping, growth = max(damping * growth, model.felt_damping), 2 * growth
        assert trial is not None
        change = _damping_change(ratio)
        if damping < _UNFELT * model.felt_damping:  # less would only make the matrix singular
            change = max(change, 1.0)
        point, damping = trial, max(damping * change, _LEAST_DAMPING)
        system.monitor.describe(shift=damping)
        system.step(point)
        stagnation.record(norm(weights * point.residual))
    return point


def _damping_change(ratio: float) -> float:
    """Nielsen's rule, but bolder where the model was nearly exact."""
    return _BOLD_CUT if ratio > _EXACT else max(1 / 3, 1 - (2 * ratio - 1) ** 3)


def _keeps_effect(system: System, trial: SystemPoint | None, norms: Vector) -> bool:
    jacobian = None if trial is None else system.jacobian(trial)
    return jacobian is not None and bool((column_norms(jacobian) >= _FADING * norms).all())


def coleman_li_term(box: Box, z: Vector, gradient: Vector) -> Vector:
    """A diagonal that slows each variable as the gradient drives it towards its bound."""
    room = np.where(gradient > 0, z - box.lb, box.ub - z)
    return np.abs(gradient) / np.maximum(room, TINY**0.5)


def _row_weights(system: System, point: SystemPoint) -> Vector:
    sizes = np.abs(point.residual)
    if (jacobian := system.jacobian(point)) is not None:
        sizes += term_sizes(jacobian, np.maximum(np.abs(point.z), 1.0))
    return 1 / np.where(sizes > 0, sizes, 1.0)


class _Model:
    """The damped Gauss-Newton model of |weights * residual|^2 / 2 at one point."""

    def __init__(
        self, system: System, point: SystemPoint, jacobian: Matrix, weights: Vector, scale: Vector
    ) -> None:
        self._system, self._point, self._jacobian = system, point, jacobian
        self._weights, self._scale = weights, scale
        self.felt_damping = 0.0  # the least that would have shortened the last step noticeably
        self._norm = norm(weights * point.residual)
        self._merit = 0.5 * self._norm * self._norm
        self._gradient = jacobian.T @ (weights * weights * point.residual)
        self._barrier = coleman_li_term(system.box, point.z, self._gradient)

    def try_step(self, damping: float) -> tuple[SystemPoint | None, float]:
        """The trial point, None if rounding hides the step; and actual over predicted gain."""
        system, point = self._system, self._point
        diagonal = np.sqrt(damping * self._scale**2 + self._barrier)
        diagonal[diagonal == 0] = 1.0
        try:
            solve = system.damped.factor(self._jacobian, self._weights, diagonal)
            step = clipped(system, point, solve(-point.residual))
            change = self._jacobian @ step
            predicted = -dot(self._gradient, step) - 0.5 * dot(self._weights**2 * change, change)
            curvature = np.divide(norm(self._weights * change), norm(self._scale * step)) ** 2
            self.felt_damping = 0.5 * curvature if curvature < math.inf else 0.0
            if abs(predicted) <= 2 * EPS * self._merit:
                return None, 0.0
            if not 0 < predicted < math.inf:
                return point, 0.0
            trial = system.advance(point, step)
            # Correct a poor step, and a good one whose residual is mostly the model's error.
            shortfall, left = predicted - self._gain(trial), self._merit - self._gain(trial)
            if trial.finite and shortfall > _POOR * min(predicted, left):
                trial = self._bent(trial, step, change, solve)
        except Singular:
            return point, 0.0
        return trial, self._gain(trial) / predicted

    def _bent(
        self, trial: SystemPoint, step: Vector, change: Vector, solve: Callable[[Vector], Vector]
    ) -> SystemPoint:
        """Correct the step for the curvature it revealed, so as to follow a curved valley."""
        system, point = self._system, self._point
        correction = solve(point.residual + change - trial.residual)
        if not norm(self._scale * correction) <= _MOST_BEND * norm(self._scale * step):
            return trial
        bent = system.advance(point, clipped(system, point, step + correction))
        return bent if self._gain(bent) > self._gain(trial) else trial

    def _gain(self, trial: SystemPoint) -> float:
        after = norm(self._weights * trial.residual)
        return 0.5 * (self._norm - after) * (self._norm + after)
