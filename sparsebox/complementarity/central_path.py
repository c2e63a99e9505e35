"""The equations of the central path, equilibrated: F(x) = E^T w and gaps * w = mu."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsebox.complementarity.problem import Complementarity
from sparsebox.core.types import Matrix, Vector
from sparsebox.equations.system import SystemPoint
from sparsebox.linalg.direct.checked import Accuracy
from sparsebox.model.finite_bounds import FiniteBounds
from sparsebox.sparse.matrices import scaled
from sparsebox.sparse.scaling import equilibrate
from sparsebox_kernels.box import advance_inside
from sparsebox_kernels.methods.barrier import complete_direction, reconcile
from sparsebox_kernels.vectors import dot

_ABSORBED = 0.5  # of a multiplier, which keeps the point near the path
_PASSES = 10  # of equilibration, enough for any imbalance that a float can hold
# A step need only cut the residual a millionfold. One that does far less is still a proximal step.
_ACCURACY = Accuracy(goal=1e-6, acceptable=1.0, regularises=True)
_TIGHTER = 1e-3  # than a Newton step by iteration, since barrier terms dominate the right side


@dataclass(slots=True)
class PrimalDual:
    """The gaps are variables of their own, since x - bound has no digits left near a solution."""

    point: SystemPoint
    f: Vector
    gaps: Vector
    w: Vector
    imbalance: Vector  # f - E^T w

    @property
    def mu(self) -> float:
        return mean_product(self.gaps, self.w)


class Direction(NamedTuple):
    x: Vector
    gaps: Vector
    w: Vector
    target: Vector | float  # for gaps * w
    longest: float  # step that keeps the gaps and w positive


class CentralPath:
    """Everything but a `point` is in the units that equilibrate the first Jacobian."""

    def __init__(self, problem: Complementarity, jacobian: Matrix) -> None:
        self.problem, self.bounds = problem, FiniteBounds(problem.box)
        self.rows, self.units = equilibrate(jacobian, _PASSES)

    def gaps(self, z: Vector) -> Vector:
        return self.bounds.gaps(z) / self.units.take(self.bounds.index)

    def join(self, point: SystemPoint, gaps: Vector, w: Vector) -> PrimalDual:
        f = self.rows * point.residual
        return PrimalDual(point, f, gaps, w, f - self.bounds.spread(w))

    def advance(self, at: PrimalDual, direction: Direction, length: float) -> PrimalDual:
        bounds, box, z = self.bounds, self.problem.box, np.empty_like(at.f)
        advance_inside(at.point.z, (length * direction.x) * self.units, box.lb, box.ub, z)
        gaps = at.gaps + length * direction.gaps
        reconcile(bounds.index, bounds.sign, bounds.bound, self.units, gaps, z)
        return self.join(self.problem.evaluate(box.project(z)), gaps, at.w + length * direction.w)

    def absorb(self, at: PrimalDual, error: Vector) -> PrimalDual:
        """Let the multipliers take up an error in F, as far as each can without much change."""
        bounds, reach = self.bounds, _ABSORBED * at.w
        larger = 2 * at.w > bounds.total(at.w).take(bounds.index)  # of a variable's two
        taken = np.minimum(np.maximum(bounds.along(error), -reach), reach)
        return self.join(at.point, at.gaps, at.w + larger * taken)

    def product(self, jacobian: Matrix, dx: Vector) -> Vector:
        return self.rows * (jacobian @ (self.units * dx))

    def inverse(
        self, point: SystemPoint, jacobian: Matrix, diagonal: Vector
    ) -> Callable[[Vector], Vector]:
        """Of the Jacobian plus a positive diagonal."""
        problem, rows, units = self.problem, self.rows, self.units
        algebra = problem.algebra
        if not (algebra.is_iterative(jacobian) or algebra.multigrid("newton", jacobian)):
            matrix = scaled(jacobian, rows, units, diagonal)
            return algebra.factor("newton", matrix, accuracy=_ACCURACY)
        rtol = _TIGHTER * problem.forcing_term(point)
        inverse = problem.shifted_inverse(jacobian, diagonal / units, rows, rtol)
        return lambda b: inverse(b) / units

    def newton(self, at: PrimalDual, jacobian: Matrix, shift: float) -> Callable[..., Direction]:
        """Factor; return the map from the target of gaps * w, and an imbalance to keep, to a step.

        The equations are those of F(x) + shift * (x - at.x), whose solutions at rest are F's own.
        """
        bounds = self.bounds
        inverse = self.inverse(at.point, jacobian, bounds.total(at.w / at.gaps) + shift)

        def direction_to(target: Vector | float, kept: Vector | float = 0.0) -> Direction:
            dx = inverse(bounds.spread(target / at.gaps) - at.f + kept)
            dgaps, dw = np.empty((2, bounds.size))
            products = np.full(bounds.size, target) if isinstance(target, float) else target
            arrays = bounds.index, bounds.sign, at.gaps, at.w, products, dx, dgaps, dw
            return Direction(dx, dgaps, dw, target, complete_direction(*arrays))

        return direction_to


def mean_product(a: Vector, b: Vector) -> float:
    return dot(a, b) / max(a.size, 1)
