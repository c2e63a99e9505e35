"""The shifted primal-dual penalty-barrier function (4.6) and (A.9) of Zhang 2023."""

import math
from dataclasses import dataclass

import numpy as np

from sparsebox.constrained.lagrangian import gradient
from sparsebox.constrained.program import Evaluation
from sparsebox.core.types import Vector
from sparsebox.model.finite_bounds import FiniteBounds
from sparsebox_kernels.vectors import dot, norm

FAR = 1e6  # times the first mu^B, its rounding is still far below any tolerance
_LEAST_WEIGHT = 1e-6  # of the shifts' product: without a weight, nothing keeps a bound


@dataclass(slots=True)
class PrimalDual:
    """v = (x, s), y and w, with f and c - s there. `values` is at x or at its projection."""

    values: Evaluation
    v: Vector
    y: Vector
    w: Vector
    gaps: Vector
    f: float
    residual: Vector


class Merit:
    """M for fixed parameters. Its path has (gaps + a) (w + b) = `products`.

    The shifts a and b are mu^B where `primal_shifted` and `dual_shifted` say so, and else 0.
    """

    def __init__(
        self, bounds: FiniteBounds, rows: int, primal_shifted: Vector, dual_shifted: bool, mu: float
    ) -> None:
        self._bounds, self._primal_shifted = bounds, primal_shifted
        self._dual_shifted = np.full(bounds.size, float(dual_shifted))
        self.mu_p = self.mu_b = mu
        self.y_e = np.zeros(rows)  # these four follow the estimates
        self.a, self.b, self.products = np.zeros((3, bounds.size))

    def unshift_far_bounds(self, gaps: Vector) -> None:
        """b times such a gap would swamp f. Only for the start, while all w are positive."""
        self._dual_shifted[gaps > FAR] = 0.0

    def estimate(self, y: Vector, w: Vector, gaps: Vector, centring: float) -> None:
        """Set y^E, w^E and s^E. Unshifted bounds get the classical barrier term `centring`."""
        self.y_e = y
        self.a, self.b = self.mu_b * self._primal_shifted, self.mu_b * self._dual_shifted
        shifted = self.a * (w + self.b) + self.b * np.maximum(gaps, 0.0)
        self.products = np.maximum(shifted, _LEAST_WEIGHT * self.mu_b**2) + centring * (self.a == 0)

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
        """The inverse of D_B."""
        return (at.w + self.b) / (at.gaps + self.a)

    def shifted_residual(self, at: PrimalDual) -> Vector:
        return at.residual + self.mu_p * (at.y - self.y_e)

    def gradient(self, at: PrimalDual) -> tuple[Vector, Vector, Vector]:
        """(4.7): by v, by y and by w."""
        by_y, pi_w = self.shifted_residual(at), self.pi_w(at)
        doubled = at.y - 2 * by_y / self.mu_p  # 2 pi^Y - y
        by_v = np.append(gradient(at.values, doubled), doubled)
        by_v += self._bounds.spread(at.w - 2 * pi_w)
        return by_v, by_y, (at.w - pi_w) / self.ratio(at)

    def path_error(self, at: PrimalDual, movable: Vector) -> float:
        """The norm of (4.4)."""
        dual = movable * (np.append(gradient(at.values, at.y), at.y) - self._bounds.spread(at.w))
        centrality = (at.gaps + self.a) * (at.w + self.b) - self.products
        return math.hypot(norm(dual), norm(self.shifted_residual(at)), norm(centrality))
