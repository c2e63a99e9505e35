"""The penalised Fischer-Burmeister reformulation of Chen, Chen and Kanzow 2000.

    phi(a, b) = weight * (a + b - sqrt(a^2 + b^2)) + (1 - weight) * max(a, 0) * max(b, 0)

is zero exactly when a >= 0, b >= 0 and a b = 0. So the complementarity problem on the box [lb, ub]
is the semismooth system phi(x - lb, -phi(ub - x, -F(x))) = 0, which `affine-trust-region` solves.
"""

from dataclasses import dataclass

import numpy as np

from sparsebox.complementarity.problem import Complementarity, Reformulated
from sparsebox.core.factor import Factor
from sparsebox.core.options import between
from sparsebox.core.status import Status
from sparsebox.core.types import Matrix, Vector
from sparsebox.equations.steps import TrustRegionOptions
from sparsebox.equations.system import System, SystemPoint
from sparsebox.equations.trust_region import affine_trust_region
from sparsebox.sparse.matrices import scaled
from sparsebox_kernels.methods.complementarity import fischer_burmeister

_MAX_ROW_SCALE = 1e3  # Rows within this factor of 1 stay unscaled, as in Kanzow and Klug 2005.


@dataclass(frozen=True)
class SemismoothOptions(TrustRegionOptions):
    weight: float = between(0.95, 0, 1)


def semismooth(problem: Complementarity, start: SystemPoint, options: SemismoothOptions) -> Status:
    system = FischerBurmeister(problem, moderating_scale(problem, start), options.weight)
    return affine_trust_region(system, system.lift(start), options)


def moderating_scale(problem: Complementarity, point: SystemPoint) -> Vector:
    """Factors for the rows of F that are far out of scale with x, and 1 for the others."""
    sizes = problem.row_sizes(point)
    return np.where((sizes < 1 / _MAX_ROW_SCALE) | (sizes > _MAX_ROW_SCALE), 1 / sizes, 1.0)


class FischerBurmeister(System):
    """Equations for the problem with G(z) = scale * F(z)."""

    complementary = True

    def __init__(
        self, problem: Complementarity, scale: Vector, weight: float = SemismoothOptions.weight
    ) -> None:
        super().__init__(problem.box, problem.monitor, problem.algebra)
        self.damped = problem.damped
        self._problem, self._scale, self._weight = problem, scale, weight

    def evaluate(self, z: Vector) -> Reformulated:
        return self.lift(self._problem.evaluate(z))

    def best(self) -> Reformulated:
        return self.lift(self._problem.best())

    def lift(self, base: SystemPoint) -> Reformulated:
        return Reformulated.of(base, base.z, self._linearise(base)[0])

    def inverse(self, point: SystemPoint, jacobian: Matrix) -> Factor:
        assert isinstance(point, Reformulated)
        _, a, b = self._linearise(point.base)
        inner = self._problem.jacobian(point.base)
        return self._problem.shifted_inverse(inner, a, b, self.forcing_term(point))

    def _differentiate(self, point: SystemPoint) -> Matrix | None:
        assert isinstance(point, Reformulated)
        if (inner := self._problem.jacobian(point.base)) is None:
            return None
        _, a, b = self._linearise(point.base)
        return scaled(inner, b, np.ones_like(b), diagonal=a)

    def _linearise(self, base: SystemPoint) -> tuple[Vector, Vector, Vector]:
        """The residual, and the a and b for which its Jacobian is diag(a) + diag(b) J."""
        g = self._scale * base.residual
        value, by_z, by_g = (np.empty_like(g) for _ in range(3))
        fischer_burmeister(base.z, g, self.box.lb, self.box.ub, self._weight, value, by_z, by_g)
        if not base.finite:
            value[:] = np.nan
        return value, by_z, self._scale * by_g
