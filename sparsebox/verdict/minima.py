"""The test for minima, with bounds, constraints or neither, and for fits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.model.box import Box, rounding_width
from sparsebox.sparse.matrices import column_term_sizes, term_sizes
from sparsebox.verdict.probes import Probes, ratios, room, sizes
from sparsebox_kernels.vectors import dot, max_abs

_STEP = 1e-4  # above the error of a differenced gradient
_VANISHING = 1e-2  # with the accuracy, x counts as zero below 1e-8 of its typical size
_ROUNDING = 100 * EPS  # of a sum, relative to its terms
_ARRIVED = 1e-3  # of the accuracy: so near its bound, a variable is as good as on it
_FEASIBLE = 0.1  # of the accuracy: a violation is a first-order error, and a fall in f second-order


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

    def size(self, x: Vector) -> Vector:
        return sizes(x, self.typical, _VANISHING, generous=False)

    def excess(
        self,
        at: Stationarity,
        slopes_at: Callable[[Vector], Vector] | None,
        accuracy: float,
        allow_noise: bool,
    ) -> float:
        """`slopes_at` gives the slopes at another x, whose changes show the terms of curvature."""
        size, allowed = self.size(at.x), accuracy * at.slope_terms
        # f may hold a constant, and its first-order terms may be far larger; neither loosens this.
        linear = dot(np.abs(at.gradient), size)
        negligible = accuracy * min(abs(at.value), linear) + allow_noise * _ROUNDING * abs(at.value)
        excess = self._excess(at, size, allowed, negligible, accuracy)
        if slopes_at is None or excess <= _ROUNDING**0.5:
            return excess
        probes = Probes(slopes_at, self.box, at.x, at.slopes, size)
        curvature = probes.terms(_STEP)
        allowed = allowed + accuracy * curvature
        if at.row_gap:  # multipliers never quite vanish, though f and its gradient may
            negligible += _ROUNDING * (linear + dot(curvature, size))
        excess = self._excess(at, size, allowed, negligible, accuracy)
        if excess <= 1 or not allow_noise:
            return excess
        return self._excess(at, size, allowed + probes.noise(), negligible, accuracy)

    def violation(self, x: Vector, excess: Vector, jacobian: Matrix, accuracy: float) -> float:
        """Each constraint's `excess` over its bounds, beside the terms that make it up."""
        return max_abs(ratios(excess, _FEASIBLE * accuracy * term_sizes(jacobian, self.size(x))))

    def _excess(
        self,
        at: Stationarity,
        size: Vector,
        allowed: Vector | float,
        negligible: float,
        accuracy: float,
    ) -> float:
        reach = room(self.box, at.x, at.slopes)
        arrived = _ARRIVED * accuracy * np.minimum(size, self.box.ub - self.box.lb)
        errors = np.fmin(ratios(at.slopes, allowed), ratios(reach, arrived + rounding_width(at.x)))
        # A variable near zero may have far to go, for all that its size says.
        own = np.where(np.abs(at.x) < size, size / _VANISHING, size) if size.any() else np.inf
        gains = ratios(np.where(errors > 0, at.slopes * np.minimum(reach, own), 0.0), negligible)
        by_gain = gains < errors  # each counts where it does better
        by_rows = float(ratios(np.array(at.row_gap), negligible))
        return max(max_abs(errors[~by_gain]), float(gains[by_gain].sum()) + by_rows)


def fit_terms(jacobian: Matrix, residual: Vector, size: Vector, accuracy: float) -> Vector:
    """The terms of J^T F, so that the test bounds the angle between F and each column.

    A residual that an error of accuracy^1.5 in x explains counts as zero, and has no angle.
    """
    return column_term_sizes(
        jacobian, np.abs(residual) + accuracy**0.5 * term_sizes(jacobian, size)
    )
