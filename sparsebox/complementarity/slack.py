"""The smooth reformulation of Kanzow and Klug 2005, section 5, item 7.

    F(x) - E^T y = 0,    gaps(x) * y = 0,    lb <= x <= ub,    y >= 0

`gaps` are the distances from x to its finite bounds, E is their Jacobian, and y has one slack for
each. `affine-trust-region` solves this system in (x, y), starting from y = 1.
"""

import numpy as np

from sparsebox.complementarity.problem import Complementarity, Reformulated
from sparsebox.complementarity.semismooth import moderating_scale
from sparsebox.core.box import Box
from sparsebox.core.factor import Factor
from sparsebox.core.status import Status
from sparsebox.core.types import Matrix, Solve, Vector
from sparsebox.equations.steps import TrustRegionOptions
from sparsebox.equations.system import System, SystemPoint
from sparsebox.equations.trust_region import affine_trust_region
from sparsebox.inputs.finite_bounds import FiniteBounds
from sparsebox.sparse.matrices import operator


def slack(problem: Complementarity, start: SystemPoint, options: TrustRegionOptions) -> Status:
    system = SlackSystem(problem, moderating_scale(problem, start))
    return affine_trust_region(system, system.lift(start, np.ones(system.bounds.size)), options)


class SlackSystem(System):
    """scale * F(x) - E^T y = 0 and gaps(x) * y = 0, with a slack y >= 0 for each finite bound."""

    def __init__(self, problem: Complementarity, scale: Vector) -> None:
        self.bounds = FiniteBounds(problem.box)
        lb = np.concatenate([problem.box.lb, np.zeros(self.bounds.size)])
        ub = np.concatenate([problem.box.ub, np.full(self.bounds.size, np.inf)])
        super().__init__(Box(lb, ub), problem.monitor, problem.algebra)
        self._problem, self._scale, self._n = problem, scale, problem.box.size

    def evaluate(self, z: Vector) -> Reformulated:
        return self.lift(self._problem.evaluate(z[: self._n]), z[self._n :])

    def lift(self, base: SystemPoint, y: Vector) -> Reformulated:
        balance = self._scale * base.residual - self.bounds.spread(y)
        residual = np.concatenate([balance, self.bounds.gaps(base.z) * y])
        return Reformulated.of(base, np.concatenate([base.z, y]), residual)

    def inverse(self, point: SystemPoint, jacobian: Matrix) -> Factor:
        """Eliminate the slacks, which leaves a system with the pattern of J."""
        assert isinstance(point, Reformulated)
        n, bounds, inner = self._n, self.bounds, self._problem.jacobian(point.base)
        y, gaps = point.z[n:], bounds.gaps(point.base.z)
        rtol = self.forcing_term(point)
        reduced = self._problem.shifted_inverse(inner, bounds.total(y / gaps), self._scale, rtol)

        def solve(inverse: Solve, r: Vector) -> Vector:
            dx = inverse(r[:n] + bounds.spread(r[n:] / gaps))
            return np.concatenate([dx, (r[n:] - y * bounds.along(dx)) / gaps])

        return reduced.inside(solve)

    def _differentiate(self, point: SystemPoint) -> Matrix | None:
        assert isinstance(point, Reformulated)
        if (inner := self._problem.jacobian(point.base)) is None:
            return None
        n, bounds, scale = self._n, self.bounds, self._scale
        y, gaps = point.z[n:], bounds.gaps(point.base.z)

        def product(v: Vector) -> Vector:
            balance = scale * (inner @ v[:n]) - bounds.spread(v[n:])
            return np.concatenate([balance, y * bounds.along(v[:n]) + gaps * v[n:]])

        def transposed(v: Vector) -> Vector:
            by_x = inner.T @ (scale * v[:n]) + bounds.spread(y * v[n:])
            return np.concatenate([by_x, gaps * v[n:] - bounds.along(v[:n])])

        return operator((point.z.size, point.z.size), product, transposed)
