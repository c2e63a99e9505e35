"""The steps of Kanzow and Klug 2005, section 2, at one iterate x.

With H the Jacobian of F, the model is m(p) = |F + H p|^2 / 2, and its gradient is g = H^T F. The
diagonal scaling D depends on g and the distances to the bounds. The trust region is
|D^(-1/2) p| <= radius, and P projects onto the box.

- The Newton step d solves H d = -F.
- The projected Newton step is sigma_k (P(x + d) - x), with sigma_k < 1 to stay strictly inside.
- The Cauchy step minimises m along -D g, within the trust region and short of the boundary.
- The dogleg step goes from the Cauchy step towards d.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sparsebox.core.factor import Factor
from sparsebox.core.lazy import lazy
from sparsebox.core.options import between
from sparsebox.core.types import TINY, Matrix, Vector
from sparsebox.equations.system import System, SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.box import clip_step, step_to_boundary
from sparsebox_kernels.methods import scalings
from sparsebox_kernels.vectors import dot, norm


@dataclass(frozen=True)
class TrustRegionOptions:
    """The constants of Algorithm 2.1, with the values of section 5."""

    scaling: Literal["minimum", "coleman-li"] = "minimum"
    gamma: float = between(1.0, 0)
    sigma: float = between(0.995, 0, 1)
    theta: float = between(0.95, 0, 1)
    eta: float = between(0.9, 0, 1)
    rho1: float = between(0.1, 0, 1)
    rho2: float = between(0.75, 0, 1)
    omega1: float = between(0.25, 0, 1)
    omega2: float = between(2.0, 1)
    initial_radius: float = between(1.0, 0)

    def __post_init__(self) -> None:
        if not self.rho1 < self.rho2:
            raise ValueError(f"options['rho1'] must be less than options['rho2'] = {self.rho2}.")


class Model:
    """m(p) = |F + H p|^2 / 2 with its scaling. Only what an iteration asks for is computed."""

    def __init__(
        self, system: System, point: SystemPoint, jacobian: Matrix, options: TrustRegionOptions
    ) -> None:
        self.point, self._jacobian, self._options = point, jacobian, options
        self._lb, self._ub = system.box.lb, system.box.ub
        self._sigma = options.sigma
        self._newton: Vector | None = None
        self.projected_newton: Vector | None = None
        self.factor: Factor | None = None
        try:
            self.factor = system.inverse(point, jacobian)
            self._newton = self.factor(-point.residual)
        except Singular:
            return  # Without a Newton step the Cauchy step serves, as in Remark 2.2 (c).
        step = np.empty_like(point.z)
        length = math.sqrt(clip_step(point.z, self._newton, self._lb, self._ub, 1.0, 1.0, step))
        self._sigma = max(options.sigma, 1 - length)  # sigma_k of (13)
        step *= self._sigma  # (12)
        self.projected_newton = step

    @lazy
    def gradient(self) -> Vector:
        return self._jacobian.T @ self.point.residual

    @lazy
    def scaling(self) -> Vector:
        d = np.empty_like(self.point.z)
        arrays = self.point.z, self.gradient, self._lb, self._ub
        if self._options.scaling == "minimum":
            scalings.minimum(*arrays, self._options.gamma, d)
        else:
            scalings.coleman_li(*arrays, d)
        return np.maximum(d, TINY, out=d)

    def scaled_norm(self, p: Vector) -> float:
        return norm(p / np.sqrt(self.scaling))

    def reduction(self, p: Vector) -> float:
        """m(0) - m(p)."""
        change = self._jacobian @ p
        return -dot(self.gradient, p) - 0.5 * dot(change, change)

    def trust_region_step(self, radius: float) -> Vector:
        """A step that meets the fraction of Cauchy decrease condition (10), as in section 5."""
        cauchy = self._cauchy(radius)
        if self._newton is None or self.projected_newton is None:
            return cauchy
        to_boundary = step_to_boundary(self.point.z, self._newton, self._lb, self._ub)
        truncated = self._newton if to_boundary > 1 else self._sigma * to_boundary * self._newton
        required = self.reduction(cauchy)
        for step in (truncated, self.projected_newton):
            if self.scaled_norm(step) <= radius and self.reduction(step) >= required:
                return step
        return self._dogleg(cauchy, self._newton, radius)

    def _cauchy(self, radius: float) -> Vector:
        """Solve (9), by the formula in the proof of Lemma 3.2."""
        direction = -self.scaling * self.gradient
        length = self.scaled_norm(direction)
        if not 0 < length < math.inf:
            return np.zeros_like(direction)
        direction /= length
        curvature = norm(self._jacobian @ direction)
        unconstrained = length / curvature / curvature if curvature > 0 else math.inf
        to_boundary = step_to_boundary(self.point.z, direction, self._lb, self._ub)
        return min(unconstrained, radius, self._options.theta * to_boundary) * direction

    def _dogleg(self, cauchy: Vector, newton: Vector, radius: float) -> Vector:
        """Go from the Cauchy point towards the Newton point, staying in the region and the box."""
        leg = newton - cauchy
        length = self.scaled_norm(leg)
        if not 0 < length < math.inf:
            return cauchy
        leg /= length
        along, used = dot(cauchy / self.scaling, leg), self.scaled_norm(cauchy)
        to_sphere = math.sqrt(along * along + max(0.0, (radius - used) * (radius + used))) - along
        to_boundary = step_to_boundary(self.point.z + cauchy, leg, self._lb, self._ub)
        step = cauchy + min(length, to_sphere, self._options.theta * to_boundary) * leg
        # An inexact Newton point need not be the model's minimum along the leg.
        return step if self.reduction(step) >= self.reduction(cauchy) else cauchy
