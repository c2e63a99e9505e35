"""The backward and forward errors of a minimum. `fits` and `programs` add their own terms.

A variable is settled if its slope is small beside the terms that make it up, or if it is on the
bound that the slope pushes it to. The others may together promise only a negligible fall in f.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsebox.core.box import ROUNDING_WIDTH, Box
from sparsebox.core.constants import ROUNDING
from sparsebox.core.factor import Factor
from sparsebox.core.point import Certificate
from sparsebox.core.types import EPS, Mask, Vector
from sparsebox.verdict.certificate import (
    FAR_RATIO,
    FORWARD_RTOL,
    MINIMUM_RTOL,
    NEGLIGIBLE_CHANGE,
    ROUGH_RTOL,
    Demand,
    Scales,
    refusal,
)
from sparsebox.verdict.plateaus import has_faded
from sparsebox.verdict.probes import Probes, ratio, value_noise
from sparsebox_kernels.probing.errors import stationarity_excess, worst_ratio
from sparsebox_kernels.vectors import dot, max_abs, norm

VALUE_ROUNDING = 100 * EPS  # A smaller share of f cannot be told from rounding.
_UNDERFLOW = float(np.finfo(float).tiny)
_TRIAL_LENGTHS = 0.25 ** np.arange(12)  # A shorter step predicts under a millionth of the gain.
_LEAST_FALL = 1e-9  # Where f is zero, its terms set the scale of a negligible fall.
_LARGE_DUALITY_GAP = 0.1  # With a gap above this share of |f|, the minimum may be zero.
_LEVELLED = "f has levelled off, but x is not settled: the minimum may be unattained or not unique."
_NO_FORWARD_ERROR = (
    "With no exact Newton step, the error in x was checked only along the way from x0."
)


@dataclass(frozen=True)
class Minimum:
    """`gradient` is that of f, and `slopes` that of the Lagrangian, if there are constraints."""

    x: Vector
    value: float
    optimality: float
    gradient: Vector
    slopes: Vector
    box: Box
    value_at: Callable[[Vector], float]
    slopes_at: Callable[[Vector], Vector]
    # Newton's step, its predicted gain and whether it is exact, by the given factor if that fits.
    newton: Callable[[Factor | None], tuple[Vector, float, bool] | None]

    def backward(self, scales: Scales, factor: Factor | None, demand: Demand) -> "Measured":
        return Measured(self, scales, factor, demand)


class Measured:
    """The test for bounds alone. Subclasses set the terms that they add."""

    has_rows = False
    cancelled: Vector | float = 0.0  # Cancellation among its terms may leave this much of a slope.
    row_gap = 0.0  # The duality gap.

    def __init__(self, at: Minimum, scales: Scales, factor: Factor | None, demand: Demand) -> None:
        self.at, self.scales, self.factor, self.demand = at, scales, factor, demand
        free = ~at.box.fixed  # A fixed variable lends its size to no other.
        of_free = scales._replace(typical=scales.typical * free)
        self.size = np.maximum(of_free.sizes(at.x * free), np.abs(at.x))
        self.rtol = MINIMUM_RTOL if at.optimality <= demand.limit else ROUNDING
        self.linear = dot(np.abs(at.gradient), self.size)  # f's first-order change over `size`
        self.rounding = VALUE_ROUNDING * abs(at.value)
        self.effect = np.zeros(at.x.size)  # rtol |H| size, once it has been probed
        self.level = 0.0  # the fall that counts as negligible on the way to an infimum
        self.excess = excess = self.backward_excess()
        if excess > 1 and self.may_level_off():
            decrease = at.value_at(scales.start) - at.value
            self.level = self.rounding + NEGLIGIBLE_CHANGE * np.nan_to_num(decrease, posinf=0.0)
        is_level = self.level > 0 and self.stationarity() <= 1
        self.certificate = Certificate(1.0 if is_level else excess, excess * self.rtol)

    def backward_excess(self) -> float:
        at, demand = self.at, self.demand
        if not at.optimality and np.array_equal(at.x, self.scales.start) and not self._flat().any():
            return 0.0
        probes = Probes(at.slopes_at, at.box, at.x, at.slopes, thorough=demand.allows_noise)
        reach = self.size if self.row_gap else probes.short_of_bounds(self.size)
        for effect in probes.effects(reach, self.rtol):
            self.effect = effect
            if (excess := self.stationarity()) <= 1:
                return excess
        if demand.allows_noise and (noise := probes.noise(self.size)) is not None:
            self.cancelled = self.cancelled + noise
        return self.stationarity()

    def may_level_off(self) -> bool:
        return max_abs(self.at.x) > max_abs(self.scales.start)

    def stationarity(self) -> float:
        """The errors in the slopes are tested singly, and the falls that they promise as a sum."""
        at, negligible = self.at, self.negligible()
        variables = at.x, at.slopes, at.box.lb, at.box.ub, self.size, self._allowed()
        on_bound, is_sized = (NEGLIGIBLE_CHANGE, ROUNDING_WIDTH), max_abs(self.size) != 0
        error, gain = stationarity_excess(*variables, on_bound, float(negligible), is_sized)
        return max(error, gain + ratio(self.row_gap, negligible))

    def negligible(self) -> float:
        """A fall that does not count. f may hold a large constant, or be far below its terms."""
        value = abs(self.at.value)
        fall = self.rtol * min(value, self.linear)
        if self.demand.allows_noise:
            fall += self.rounding
        if self.row_gap:  # An interior method's multipliers never quite vanish, though f may.
            terms = max(self.rtol, NEGLIGIBLE_CHANGE) * self.linear + dot(self.effect, self.size)
            vanishing = self.row_gap >= _LARGE_DUALITY_GAP * value
            fall += MINIMUM_RTOL * (terms if vanishing else min(terms, value))
        return max(fall, self.level)

    def forward(self) -> Certificate:
        if (drift := self._drift()) is not None:
            return drift
        if not (onward := self.onward()) <= 1:
            return Certificate(onward, remark="f would still fall if x went on as it came.")
        at, flat = self.at, self._flat()
        if not flat.any():
            return self.by_newton()
        if has_faded(self._falls, self.rounding, at.x, flat, self.scales, at.box):
            return refusal("x is on a plateau, and f is lower beyond its edge.")
        found = self.by_newton()
        went_out = (np.abs(at.x) > np.abs(self.scales.start))[flat].any()
        return found._replace(remark=_LEVELLED) if went_out and found.passes else found

    def by_newton(self) -> Certificate:
        """Newton's step must be small beside each variable, or gain nothing."""
        at, demand = self.at, self.demand
        # Slopes that only rounding excuses may hide a valley from an old or a shifted matrix.
        may_hide = self.rtol == ROUNDING and not (demand.allows_noise or self.has_rows)
        unverified = Certificate(np.inf if may_hide else 0.0, remark=_NO_FORWARD_ERROR)
        if (step := at.newton(None if may_hide else self.factor)) is None:
            return unverified
        d, gain, is_exact = step
        error = worst_ratio(at.box.project(at.x + d) - at.x, self.size)
        excess = self.step_excess(error, gain)
        if excess > 1 and demand.allows_noise and not self.lowers_value(d, gain):
            excess = 1.0
        if excess > 1:
            return Certificate(excess, forward_error=error, remark="Newton's step would lower f.")
        if not is_exact:
            return unverified
        remark = _LEVELLED if error > ROUGH_RTOL else ""
        return Certificate(excess, forward_error=error, remark=remark)

    def step_excess(self, error: float, gain: float) -> float:
        negligible = self.rounding
        if self.has_rows:
            negligible += MINIMUM_RTOL * self._scale()
        return min(error / FORWARD_RTOL, ratio(gain, negligible))

    def lowers_value(self, d: Vector, gain: float) -> bool:
        """Whether some part of the step d lowers f clearly."""
        at = self.at
        noise = value_noise(at.value_at, at.box, at.x, at.value, at.gradient)
        clear = MINIMUM_RTOL * self._scale() + self.rounding + noise
        trials = (at.box.project(at.x + a * d) for a in _TRIAL_LENGTHS if a * gain > clear)
        return any(at.value_at(x) < at.value - clear for x in trials)

    def _flat(self) -> Mask:
        """Mark the nonzero variables that have neither a slope nor a curvature."""
        at = self.at
        flat = (np.abs(at.slopes) + self.effect <= _UNDERFLOW) & self._is_sizeable()
        return flat & ~at.box.fixed & (not self.has_rows)

    def _is_sizeable(self) -> Mask:
        return np.abs(self.at.x) > ROUGH_RTOL * self.size

    def _falls(self, x: Vector) -> Vector:
        return np.array([min(self.at.value_at(x) - self.at.value, 0.0)])

    def _scale(self) -> float:
        """|f|, or the change in f if x moves by its own size, where that is less."""
        return min(abs(self.at.value), self.linear + dot(self.effect, self.size) / self.rtol)

    def _allowed(self) -> Vector:
        return self.effect + (self.cancelled + _UNDERFLOW)

    def _drift(self) -> Certificate | None:
        """Examine the variables that f still drives, and that pass only because they gain little.

        Each must be near its own minimum, or on a slope that fades fast enough for f to level off.
        """
        at, size = self.at, self.size
        slope, gap = np.abs(at.slopes), at.box.distance_downhill(at.x, at.slopes)
        driven = (slope > self._allowed()) & (at.gradient * np.sign(at.slopes) > slope / 2)
        driven &= slope * self.rtol > ROUGH_RTOL * self.cancelled
        driven &= gap > (1.0 if self.demand.allows_noise else ROUGH_RTOL) * size
        if driven.any():  # Drop those whose slope, by its secant, vanishes close by.
            move = np.where(driven, -np.sign(at.slopes) * np.minimum(size, gap) / 2, 0.0)
            later = at.slopes_at(at.x + move) * np.sign(at.slopes)
            driven &= ~(slope * np.abs(move) <= ROUGH_RTOL * size * np.abs(later - slope))
        if not driven.any():
            return Certificate(self.excess) if self.level else None
        # If the gains shrink geometrically, the fall that is left is the sum of their series.
        gain, later_gain = dot(slope[driven], size[driven]), dot(later[driven], 1.5 * size[driven])
        is_fading = (later[driven] >= 0).all() and later_gain < (1 - ROUGH_RTOL) * gain
        if is_fading and (excess := gain**2 / (gain - later_gain) / self.negligible()) <= 1:
            return Certificate(excess, forward_error=1.0, remark=_LEVELLED)
        return refusal(f"f still falls along {{{np.argmax(driven * slope * size)}}}.")

    def onward(self) -> float:
        """Newton's step along the way that x has come, over a negligible one."""
        at, box = self.at, self.at.box
        way = box.project(2 * at.x - self.scales.start) - at.x
        is_far = max_abs(at.x) > FAR_RATIO * max(max_abs(self.scales.start), self.scales.one)
        rounding = 0.0
        if is_far:
            rounding = norm((self.effect * way)[self._is_sizeable()]) * EPS / self.rtol
        fall = abs(dot(at.slopes, way)) + rounding
        negligible = ROUGH_RTOL * min(abs(at.value), self.linear) + _LEAST_FALL * self.linear
        if fall <= negligible + self.rounding:
            return 0.0
        share = ROUGH_RTOL / worst_ratio(way, self.size)
        back = at.slopes_at(box.project(at.x - share * way))
        return ratio(fall / 2, max(0.0, dot(at.slopes - back, way) - rounding))
