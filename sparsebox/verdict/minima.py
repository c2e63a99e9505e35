"""The test for minima, with bounds, constraints or neither, and for fits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsebox.core.box import Box, rounding_width
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.model.rescaled import rescaled_box
from sparsebox.sparse.matrices import column_term_sizes, term_sizes
from sparsebox.verdict.equations import unless_constant
from sparsebox.verdict.judge import MINIMA, ROUNDING
from sparsebox.verdict.probes import Probes, ratios, room, sizes
from sparsebox_kernels.vectors import dot, max_abs

VALUE_ROUNDING = 100 * EPS  # a fall in f below this cannot be seen
_UNDERFLOW = float(np.finfo(float).tiny)  # a slope below this has lost its digits
_VANISHING = 0.1  # of f: a duality gap this large leaves open whether the minimum is zero
_ARRIVED = 1e-12  # of its size: so near its bound, a variable is as good as on it
# A violation is a first-order error where a fall in f is second-order, so it gets a tenth of the
# accuracy; but interior steps leave it some way above rounding.
_MOST_VIOLATION, _LEAST_VIOLATION = 0.1 * MINIMA, 1e-12


class Stationarity(NamedTuple):
    """f at x, its gradient, and that of the Lagrangian, with the sizes of the terms in it."""

    x: Vector
    value: float
    gradient: Vector
    slopes: Vector
    slope_terms: Vector | float = 0.0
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
        self,
        at: Stationarity,
        slopes_at: Callable[[Vector], Vector] | None,
        change: float,
        allow_noise: bool,
    ) -> float:
        """`slopes_at` gives the slopes at another x, whose changes show the terms of curvature."""
        size, allowed = self.size(at.x), MINIMA * at.slope_terms + _UNDERFLOW
        # f may hold a constant, and its first-order terms may be far larger; neither loosens this.
        linear = dot(np.abs(at.gradient), size)
        negligible = MINIMA * min(abs(at.value), linear)
        negligible += allow_noise * VALUE_ROUNDING * abs(at.value)
        excess = self._excess(at, size, allowed, negligible)
        if slopes_at is None or excess <= ROUNDING / MINIMA:
            return excess
        probes = Probes(slopes_at, self.box, at.x, at.slopes)
        reach = size if at.row_gap else probes.short_of_bounds(size)
        bend = probes.effect(reach, change)
        if at.row_gap:  # multipliers never quite vanish, though f and its gradient may
            scale = max(change, _LEAST_VIOLATION) * linear + dot(bend, size)
            vanishing = at.row_gap >= _VANISHING * abs(at.value)
            negligible += MINIMA * (scale if vanishing else min(scale, abs(at.value)))
        excess = self._excess(at, size, allowed + bend, negligible)
        if excess <= 1 or not allow_noise:
            return excess
        return self._excess(at, size, allowed + bend + probes.noise(size), negligible)

    def violation(self, x: Vector, excess: Vector, jacobian: Matrix, change: float) -> float:
        """Each constraint's `excess` over its bounds, beside the terms that make it up."""
        fraction = min(max(change, _LEAST_VIOLATION), _MOST_VIOLATION)
        allowed = fraction * term_sizes(jacobian, self.size(x))
        return max_abs(ratios(excess, unless_constant(allowed)))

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


def fit_terms(jacobian: Matrix, residual: Vector, size: Vector, allow_noise: bool) -> Vector:
    """The terms of J^T F, so that the test bounds the angle between F and each column.

    A residual that rounding in x explains counts as zero, and has no angle.
    """
    rounding, residual = ROUNDING * term_sizes(jacobian, size), np.abs(residual)
    excused = rounding * (allow_noise | (residual <= rounding))
    return column_term_sizes(jacobian, residual + excused / MINIMA)
