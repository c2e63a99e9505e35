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

DISTANT_BOUND = 1e6  # Beyond this gap, the term b * gap would swamp f.
_MIN_WEIGHT = 1e-6  # In units of (mu^B)^2. With a zero weight, nothing would enforce the bound.


@dataclass(slots=True)
class PrimalDual:
    values: Evaluation  # at x, or at its projection onto the box
    v: Vector  # (x, s)
    y: Vector
    w: Vector
    gaps: Vector
    f: float
    residual: Vector  # c(x) - s


class Merit:
    """M for fixed parameters. On its path, (gaps + a) (w + b) = `products`."""

    def __init__(
        self, bounds: FiniteBounds, rows: int, primal_shifted: Vector, dual_shifted: bool, mu: float
    ) -> None:
        self._bounds, self._primal_shifted = bounds, primal_shifted
        self._dual_shifted = np.full(bounds.size, float(dual_shifted))
        self.mu_p = self.mu_b = mu
        self.y_e = np.zeros(rows)
        self.a, self.b, self.products = np.zeros((3, bounds.size))

    def unshift_far_bounds(self, gaps: Vector) -> None:
        """Drop the shift b of distant bounds. Call this only at the start, while w > 0."""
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
        """The diagonal of the inverse of the thesis's D_B."""
        return (at.w + self.b) / (at.gaps + self.a)

    def shifted_residual(self, at: PrimalDual) -> Vector:
        return at.residual + self.mu_p * (at.y - self.y_e)

    def gradient(self, at: PrimalDual) -> tuple[Vector, Vector, Vector]:
        """The gradients (4.7) of M in v, y and w."""
        by_y, pi_w = self.shifted_residual(at), self.pi_w(at)
        doubled = at.y - 2 * by_y / self.mu_p  # 2 pi^Y - y, where pi^Y = y^E - r / mu^P
        by_v = gradient(at.values, doubled, with_slacks=True)
        by_v += self._bounds.spread(at.w - 2 * pi_w)
        return by_v, by_y, (at.w - pi_w) / self.ratio(at)

    def path_error(self, at: PrimalDual, movable: Vector) -> float:
        """The norm of the residual of the path-following equations (4.4)."""
        dual = movable * (gradient(at.values, at.y, with_slacks=True) - self._bounds.spread(at.w))
        centrality = (at.gaps + self.a) * (at.w + self.b) - self.products
        return math.hypot(norm(dual), norm(self.shifted_residual(at)), norm(centrality))
