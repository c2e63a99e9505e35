"""The shifted primal-dual penalty-barrier function (4.6) and (A.9) of Zhang 2023.

    M = f - r . y^E + (|r|^2 + |r + mu^P (y - y^E)|^2) / (2 mu^P)
        + w . (gaps + a) + 2 b . gaps - sum(products * log((gaps + a)^2 (w + b)))

Here r = c(x) - s has the multipliers y, and the distances `gaps` to the bounds have the multipliers
w. The shifts a and b are the barrier parameter mu^B, or 0 where a bound is unshifted. mu^P is the
penalty parameter. A superscript E marks an estimate, which is fixed while M is minimised. The
weights are products = a (w^E + b) + b s^E, where s^E estimates the gaps.
"""

import math
from dataclasses import dataclass

import numpy as np

from sparsebox.constrained.lagrangian import gradient
from sparsebox.constrained.program import Evaluation
from sparsebox.core.types import Vector
from sparsebox.inputs.finite_bounds import FiniteBounds
from sparsebox_kernels.vectors import dot, norm

# If a bound is further than this from the start, its multiplier is not shifted by the barrier
# parameter mu^B, since mu^B times so large a distance would swamp f in the merit function. In a
# warm start, such a bound also gets a smaller multiplier.
DISTANT_BOUND = 1e6
# The weight of each logarithmic barrier term is at least this multiple of the square of the barrier
# parameter mu^B. With a zero weight, nothing would enforce the bound.
_MIN_WEIGHT = 1e-6


@dataclass(slots=True)
class PrimalDual:
    """An iterate: v = (x, s), the multipliers y and w, and f and the residual c - s there.

    `values` holds the functions at x or at its projection onto the box.
    """

    values: Evaluation
    v: Vector
    y: Vector
    w: Vector
    gaps: Vector
    f: float
    residual: Vector


class Merit:
    """The merit function M for fixed parameters. On its path, (gaps + a) (w + b) = `products`.

    The shifts a and b are mu^B where `primal_shifted` and `dual_shifted` say so, and else 0.
    """

    def __init__(
        self, bounds: FiniteBounds, rows: int, primal_shifted: Vector, dual_shifted: bool, mu: float
    ) -> None:
        self._bounds, self._primal_shifted = bounds, primal_shifted
        self._dual_shifted = np.full(bounds.size, float(dual_shifted))
        self.mu_p = self.mu_b = mu
        # `estimate` sets the multiplier estimate y_e, the shifts a of the gaps and b of the bounds'
        # multipliers w, and `products`, the targets for (gaps + a) (w + b).
        self.y_e = np.zeros(rows)
        self.a, self.b, self.products = np.zeros((3, bounds.size))

    def unshift_far_bounds(self, gaps: Vector) -> None:
        """Drop the dual shift b of distant bounds, since b times such a gap would swamp f.

        Call this only at the start, while all w are positive.
        """
        self._dual_shifted[gaps > DISTANT_BOUND] = 0.0

    def estimate(self, y: Vector, w: Vector, gaps: Vector, centring: float) -> None:
        """Set y^E, w^E and s^E. Unshifted bounds get the classical barrier term `centring`."""
        self.y_e = y
        self.a, self.b = self.mu_b * self._primal_shifted, self.mu_b * self._dual_shifted
        shifted = self.a * (w + self.b) + self.b * np.maximum(gaps, 0.0)
        self.products = np.maximum(shifted, _MIN_WEIGHT * self.mu_b**2) + centring * (self.a == 0)

    def value(self, at: PrimalDual, mu: float) -> float:
        gaps, w = at.gaps + self.a, at.w + self.b
        dual = at.residual + mu * (at.y - self.y_e)
        squares = dot(at.residual, at.residual) + dot(dual, dual)
        penalty = squares / (2 * mu) - dot(at.residual, self.y_e)
        logs = dot(self.products, np.log(gaps * gaps * w))
        barrier = dot(at.w, gaps) + 2 * dot(self.b, at.gaps) - logs
        total = at.f + penalty + barrier
        return total if abs(total) < math.inf else math.inf

    def pi_w(self, at: PrimalDual) -> Vector:
        return self.products / (at.gaps + self.a) - self.b

    def ratio(self, at: PrimalDual) -> Vector:
        """Return (w + b) / (gaps + a), the diagonal of the inverse of the thesis's D_B."""
        return (at.w + self.b) / (at.gaps + self.a)

    def shifted_residual(self, at: PrimalDual) -> Vector:
        return at.residual + self.mu_p * (at.y - self.y_e)

    def gradient(self, at: PrimalDual) -> tuple[Vector, Vector, Vector]:
        """Return the gradients of M with respect to v, y and w, as in (4.7)."""
        by_y, pi_w = self.shifted_residual(at), self.pi_w(at)
        # This is 2 pi^Y - y of (4.7), where pi^Y = y^E - (c - s) / mu^P estimates the multipliers.
        doubled = at.y - 2 * by_y / self.mu_p
        by_v = np.append(gradient(at.values, doubled), doubled)
        by_v += self._bounds.spread(at.w - 2 * pi_w)
        return by_v, by_y, (at.w - pi_w) / self.ratio(at)

    def path_error(self, at: PrimalDual, movable: Vector) -> float:
        """Return the norm of the residual of the path-following equations (4.4)."""
        dual = movable * (np.append(gradient(at.values, at.y), at.y) - self._bounds.spread(at.w))
        centrality = (at.gaps + self.a) * (at.w + self.b) - self.products
        return math.hypot(norm(dual), norm(self.shifted_residual(at)), norm(centrality))
