"""Levenberg-Marquardt in a box: the stage of `auto` that needs no regular Jacobian.

With J the Jacobian of F, W a diagonal of row weights and g = J^T W^2 F, each step p solves

    (J^T W^2 J + lambda D^2 + C) p = -g.

D holds the column norms of W J, and C is Coleman and Li's term for the bounds:
C_ii = |g_i| / (distance to the bound that -g_i points at). Each independent block has its own
damping lambda. It follows Nielsen's rule from the gain ratio, which is the actual over the
predicted decrease of |W F|^2 / 2. A poor step gets a second-order correction, like the geodesic
acceleration of Transtrum and Sethna.
"""

import numpy as np

from sparsebox.core.constants import ARMIJO
from sparsebox.core.schedule import Steps, Stride
from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.stagnation import Stagnation
from sparsebox.core.types import EPS, Mask, Matrix, Vector
from sparsebox.equations.blockwise import Unfinished, blend
from sparsebox.equations.system import System, SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox.sparse.blocks import Partition
from sparsebox.sparse.matrices import column_norms, term_sizes, times, transposed_times

# A fit is damped as if moving a parameter by its own size changed F by at least this share. That
# keeps one with a tiny column from running off.
_MIN_SENSITIVITY = 0.1
# No step may shrink a column of J by more: the gradient cannot revive a parameter with no effect.
_MIN_COLUMN_RATIO = 1e-3
_INITIAL_DAMPING = 1e-3  # Marquardt's value
_MIN_DAMPING = 1e-24  # Any less is lost in rounding.
_MAX_DAMPING = 1e20  # With more, the step is lost in rounding.
_VERY_SUCCESSFUL_RATIO = 0.9  # With a higher gain ratio the model is nearly exact.
_FAST_DAMPING_REDUCTION = 0.1  # after such a step, where Nielsen's rule would give 1/3
_MAX_MODEL_ERROR = 0.25  # With more, a trust region would stop growing; here the step is corrected.
_MAX_CORRECTION_RATIO = 0.75  # of the step: Transtrum and Sethna's limit on the acceleration
# A descent ends once |F| has not fallen by this share in so many steps. The first few only adjust
# the damping.
_LEVEL_FRACTION, _LEVEL_STEPS = 1e-6, 12
_FORCING = 0.03  # for conjugate gradients; the damping makes the step inexact anyway


def descend(system: System, point: SystemPoint, typical: Vector | None = None) -> SystemPoint:
    """Descend to a local minimum of |F|."""
    level, blocks = None, None
    for stride in filter(None, levenberg_marquardt(system, point, typical=typical)):
        point, norms, _ = stride
        if level is None or system.blocks is not blocks:
            level = Stagnation(np.full(norms.size, np.inf), _LEVEL_STEPS, _LEVEL_FRACTION)
        blocks = system.blocks
        level.record(norms)
        if level.detected:
            break
    return point


def levenberg_marquardt(
    system: System, point: SystemPoint, scale_rows: bool = False, typical: Vector | None = None
) -> Steps:
    """Descend until no step helps.

    With `scale_rows` it descends on a weighted norm, which has other local minima.
    A fit gives the `typical` sizes of its parameters, which are then kept from running off to
    where they have no effect, since the gradient could never bring them back.
    """
    weights = _row_weights(system, point) if scale_rows else np.ones(point.residual.size)
    unfinished, damping = Unfinished(system), _Damping(system.blocks.columns)
    while (jacobian := system.jacobian(point)) is not None:
        if not (moving := unfinished.at(point, jacobian)).any():
            return
        damping.adopt(system.blocks.columns)
        scale, guarded = column_norms(jacobian, weights), None
        if typical is not None:
            sizes = np.where(typical > 0, np.maximum(typical, np.abs(point.z)), np.inf)
            residuals = system.blocks.columns.spread(system.block_norms(point))
            guarded = scale
            scale = np.maximum(scale, _MIN_SENSITIVITY * residuals / sizes)
        model = _Model(system, point, jacobian, weights, scale)
        trial, stuck = _damped_step(system, model, damping, moving, guarded)
        if trial is point:
            return system.monitor.stages.explain("no damping gives a step downhill")
        system.monitor.describe(shift=damping.values.max())
        point = trial
        system.step(point)
        unfinished.stuck |= stuck
        yield Stride(point, system.blocks.rows.norms(weights * point.residual))
    system.monitor.stages.explain(BAD_JACOBIAN)


def _damped_step(
    system: System, model: "_Model", damping: "_Damping", moving: Mask, norms: Vector | None
) -> tuple[SystemPoint, Mask]:
    """Raise the damping until some block gains. Also return the blocks that never will.

    Given the `norms` of J's columns, a step that all but wipes one out is refused.
    """
    trial, stuck = model.point, np.zeros_like(moving)
    while trial is model.point and (moving := moving & ~stuck).any():
        trial, ratios = model.try_step(damping.values, moving)
        good = moving & (ratios > ARMIJO)
        trial = blend(system, good | ~moving, trial, model.point) if good.any() else model.point
        if norms is not None and good.any():
            vanishing = _vanishing_columns(system, trial, norms)
            if vanishing.any():
                good &= ~vanishing
                trial = blend(system, good, trial, model.point)
        if not trial.finite:  # The blocks must be linked, though J did not show it.
            trial, good = model.point, np.zeros_like(good)
        stuck |= moving & ~good & (model.exhausted | (damping.values > _MAX_DAMPING))
        damping.adapt(good, moving & ~good, ratios)
    return trial, stuck


class _Damping:
    """Marquardt's parameter, one for each block."""

    def __init__(self, columns: Partition) -> None:
        self._columns = columns
        self.values = np.full(columns.count, _INITIAL_DAMPING)
        self._rise = np.full(columns.count, 2.0)  # Nielsen's nu

    def adopt(self, columns: Partition) -> None:
        self.values = columns.inherit(self._columns, self.values)
        self._rise = columns.inherit(self._columns, self._rise)
        self._columns = columns

    def adapt(self, good: Mask, bad: Mask, ratios: Vector) -> None:
        """Nielsen's rule, but faster where the model was nearly exact."""
        change = np.where(
            ratios > _VERY_SUCCESSFUL_RATIO,
            _FAST_DAMPING_REDUCTION,
            np.maximum(1 / 3, 1 - (2 * ratios - 1) ** 3),
        )
        lowered, raised = np.maximum(self.values * change, _MIN_DAMPING), self.values * self._rise
        self.values = np.where(good, lowered, np.where(bad, raised, self.values))
        self._rise = np.where(bad, 2 * self._rise, 2.0)


def _vanishing_columns(system: System, trial: SystemPoint, norms: Vector) -> Mask:
    if (jacobian := system.jacobian(trial)) is None:
        return np.ones(system.blocks.count, bool)
    return system.blocks.columns.any(column_norms(jacobian) < _MIN_COLUMN_RATIO * norms)


def _row_weights(system: System, point: SystemPoint) -> Vector:
    sizes = np.abs(point.residual)
    if (jacobian := system.jacobian(point)) is not None:
        sizes += term_sizes(jacobian, np.maximum(np.abs(point.z), 1.0))
    return 1 / np.where(sizes > 0, sizes, 1.0)


class _Model:
    """The damped Gauss-Newton model of |weights * residual|^2 / 2 at one point, block by block."""

    def __init__(
        self, system: System, point: SystemPoint, jacobian: Matrix, weights: Vector, scale: Vector
    ) -> None:
        self._system, self.point, self._jacobian = system, point, jacobian
        self._weights, self._scale = weights, scale
        self._rows, self._columns = system.blocks.rows, system.blocks.columns
        self._norms = self._rows.norms(weights * point.residual)
        self._merits = 0.5 * self._norms * self._norms
        self._gradient = transposed_times(jacobian, weights * weights * point.residual)
        self._barrier = system.box.coleman_li_term(point.z, self._gradient)
        self.exhausted = np.zeros(self._norms.size, bool)  # where rounding hid the last prediction

    def try_step(self, damping: Vector, moving: Mask) -> tuple[SystemPoint, Vector]:
        """Return the trial point, and each block's ratio of actual to predicted decrease."""
        system, point, rows, columns = self._system, self.point, self._rows, self._columns
        diagonal = np.sqrt(columns.spread(damping) * self._scale**2 + self._barrier)
        diagonal[diagonal == 0] = 1.0
        try:
            solve = system.damped.factor(self._jacobian, self._weights, diagonal, _FORCING)
            step = system.clipped(point, solve(-point.residual))
            change = times(self._jacobian, step)
            image = rows.norms(self._weights * change)
            predicted = -columns.dots(self._gradient, step) - 0.5 * image * image
            self.exhausted = np.abs(predicted) <= 2 * EPS * self._merits
            tried = moving & ~self.exhausted & (predicted > 0) & (predicted < np.inf)
            if not tried.any():
                return point, np.zeros_like(predicted)
            step = np.where(columns.spread(tried), step, 0.0)
            trial = system.advance(point, step)
            gains = self._gains(trial)
            # The model's error is large beside the predicted gain, or beside the cost that is left.
            allowed = _MAX_MODEL_ERROR * np.minimum(predicted, self._merits - gains)
            poor = tried & np.isfinite(gains) & (predicted - gains > allowed)
            if poor.any():
                error = np.where(rows.spread(poor), point.residual + change - trial.residual, 0.0)
                trial = self._corrected(trial, step, solve(error), poor)
                gains = self._gains(trial)
        except Singular:
            return point, np.zeros_like(damping)
        return trial, np.where(tried, gains / predicted, 0.0)

    def _corrected(
        self, trial: SystemPoint, step: Vector, correction: Vector, poor: Mask
    ) -> SystemPoint:
        """Correct the step for the curvature it revealed, so as to follow a curved valley."""
        system, point, columns = self._system, self.point, self._columns
        longest = _MAX_CORRECTION_RATIO * columns.norms(self._scale * step)
        slight = poor & (columns.norms(self._scale * correction) <= longest)
        if not slight.any():
            return trial
        correction = np.where(columns.spread(slight), correction, 0.0)
        corrected = system.advance(point, system.clipped(point, step + correction))
        return blend(system, self._gains(corrected) > self._gains(trial), corrected, trial)

    def _gains(self, trial: SystemPoint) -> Vector:
        after = self._rows.norms(self._weights * trial.residual)
        return 0.5 * (self._norms - after) * (self._norms + after)
