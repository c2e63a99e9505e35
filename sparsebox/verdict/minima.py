"""The test for minima, with bounds, constraints or neither, and for fits; see docs/statuses.md."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsebox.core.box import Box, rounding_width
from sparsebox.core.point import Point
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.model.rescaled import rescaled_box
from sparsebox.sparse.matrices import column_term_sizes, term_sizes
from sparsebox.verdict.judge import CORRECTION, GROWN, MINIMA, ROUGH, ROUNDING, Occasion
from sparsebox.verdict.probes import Probes, ratios, room, sizes, unless_constant
from sparsebox_kernels.vectors import dot, max_abs, norm

VALUE_ROUNDING = 100 * EPS  # a fall in f below this cannot be seen
_UNDERFLOW = float(np.finfo(float).tiny)  # a slope below this has lost its digits
_VANISHING = 0.1  # of f: a duality gap this large leaves open whether the minimum is zero
_ARRIVED = 1e-12  # of its size: so near its bound, a variable is as good as on it
# A violation is a first-order error where a fall in f is second-order, so it gets a tenth of the
# accuracy; but interior steps leave it some way above rounding.
_MOST_VIOLATION, _LEAST_VIOLATION = 0.1 * MINIMA, 1e-12


class Stationarity(NamedTuple):
    """f at x, its gradient, and that of the Lagrangian."""

    x: Vector
    value: float
    optimality: float
    gradient: Vector
    slopes: Vector
    cancelled: Vector | float = 0.0  # the part of each slope that is small beside its terms
    row_gap: float = 0.0  # the sum of each multiplier times its row's distance from its bound


@dataclass(frozen=True)
class MinimumTest:
    """A variable is settled if its slope is small beside the terms that make it up.

    What the others could still gain, each moving by its own size or to its bound, and what the
    slack constraints could, must in sum be small beside f.
    """

    box: Box
    typical: Vector
    one: float = 1.0  # the user's unit, if the variables were rescaled to less than that

    def rescaled(self, units: Vector) -> "MinimumTest":
        box = rescaled_box(self.box, units)
        return MinimumTest(box, self.typical / units, min(1, 1 / units.max()))

    def size(self, x: Vector) -> Vector:
        return sizes(x, self.typical, one=self.one)

    def excess(
        self, at: Stationarity, slopes_at: Callable[[Vector], Vector] | None, occasion: Occasion
    ) -> float:
        """`slopes_at` gives the slopes at another x, whose changes show the terms of curvature."""
        small, stalled = at.optimality <= occasion.limit, occasion.stalled
        change, share = MINIMA if small else ROUNDING, occasion.accuracy(at.optimality)
        size, allowed = self.size(at.x), at.cancelled + _UNDERFLOW
        # f may hold a constant, and its first-order terms may be far larger; neither loosens this.
        linear = dot(np.abs(at.gradient), size)
        negligible = share * min(abs(at.value), linear) + stalled * VALUE_ROUNDING * abs(at.value)
        excess = self._excess(at, size, allowed, negligible)
        grown = max_abs(at.x) > GROWN * max_abs(occasion.start.x)
        if slopes_at is None or excess <= (ROUNDING / MINIMA if grown else 1):
            return max(excess, self._running_off(at, occasion.start, 0.0))
        probes = Probes(slopes_at, self.box, at.x, at.slopes, thorough=stalled)
        reach = size if at.row_gap else probes.short_of_bounds(size)
        bend = probes.effect(reach, change)
        own = np.where(self.typical > 0, reach, np.abs(at.x))
        if not small and not np.array_equal(own, reach):
            bend = np.maximum(np.minimum(bend, occasion.limit), probes.effect(own, change))
        if at.row_gap:  # multipliers never quite vanish, though f and its gradient may
            scale = max(change, _LEAST_VIOLATION) * linear + dot(bend, size)
            vanishing = at.row_gap >= _VANISHING * abs(at.value)
            negligible += MINIMA * (scale if vanishing else min(scale, abs(at.value)))
        excess = self._excess(at, size, allowed + bend, negligible)
        if excess > 1 and stalled:
            noise = probes.noise(size if small else own)
            excess = self._excess(at, size, allowed + bend + noise, negligible)
        return max(excess, self._running_off(at, occasion.start, bend * (EPS / change)))

    def violation(self, x: Vector, excess: Vector, jacobian: Matrix, limit: float) -> float:
        """Each constraint's `excess` over its bounds, beside the terms that make it up."""
        size = self.size(x)
        lenient = np.minimum(_MOST_VIOLATION * term_sizes(jacobian, size), limit)
        strict = _LEAST_VIOLATION * term_sizes(jacobian, np.where(self.typical > 0, size, x))
        return max_abs(ratios(excess, unless_constant(np.maximum(lenient, strict))))

    def correction(self, x: Vector, d: Vector) -> float:
        """Newton's step d, as a multiple of what is negligible beside x."""
        return max_abs(ratios(self.box.project(x + d) - x, CORRECTION * self.size(x)))

    def _running_off(self, at: Stationarity, start: Point, rounding: Vector | float) -> float:
        """Above 1 if x has grown, and f might change much more if x went as far again."""
        fall, travel = start.scalars()["fun"] - at.value, at.x - start.x
        if fall <= 0 or max_abs(at.x) <= GROWN * max_abs(start.x):
            return 0.0
        again = self.box.project(at.x + travel) - at.x
        ahead = abs(dot(at.slopes, again)) + norm(rounding * again)
        behind = max(fall, dot(np.abs(at.gradient), np.abs(travel)))
        return ahead / (ROUGH * behind + VALUE_ROUNDING * abs(at.value))

    def _excess(
        self, at: Stationarity, size: Vector, allowed: Vector | float, negligible: float
    ) -> float:
        reach = room(self.box, at.x, at.slopes)
        arrived = _ARRIVED * np.minimum(size, self.box.ub - self.box.lb) + rounding_width(at.x)
        errors = np.fmin(ratios(at.slopes, allowed), ratios(reach, arrived))
        reach = np.minimum(reach, size) if size.any() else reach
        gains = ratios(np.where(errors > 0, at.slopes * reach, 0.0), negligible)
        by_gain = gains < errors  # each counts where it does better
        by_rows = float(ratios(np.array(at.row_gap), negligible))
        return max(max_abs(errors[~by_gain]), float(gains[by_gain].sum()) + by_rows)


def fit_slopes(jacobian: Matrix, residual: Vector, size: Vector, stalled: bool) -> Vector:
    """The most that J^T F may be: the test bounds the angle between F and each column.

    A residual that rounding in x explains counts as zero, and has no angle.
    """
    rounding, residual = ROUNDING * term_sizes(jacobian, size), np.abs(residual)
    excused = rounding * (stalled | (residual <= rounding))
    return column_term_sizes(jacobian, MINIMA * residual + excused)
