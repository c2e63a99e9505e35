"""The equilibrated equations of the central path, and their Newton step.

    F(x) - E^T w = 0,    gaps * w = mu

`gaps` are the distances from x to its finite bounds, E is their Jacobian (each row has one entry,
+1 or -1), and w holds their multipliers. F - E^T w is called the infeasibility. With J the Jacobian
of F, eliminating dw from the Newton equations for gaps * w = target leaves

    (J + E^T diag(w / gaps) E + shift I) dx = E^T (target / gaps) - F.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsebox.complementarity.problem import Complementarity
from sparsebox.core.types import Matrix, Solve, Vector
from sparsebox.equations.system import SystemPoint
from sparsebox.inputs.finite_bounds import FiniteBounds
from sparsebox.linalg.direct.checked import Accuracy
from sparsebox.sparse.matrices import scaled
from sparsebox.sparse.scaling import equilibrate
from sparsebox_kernels.box import advance_inside
from sparsebox_kernels.methods.barrier import reconcile
from sparsebox_kernels.vectors import dot

# A step needs no more than the goal, and a far worse solution is still a proximal step.
_ACCURACY = Accuracy(goal=1e-6, acceptable=1.0, regularises=True)
_FORCING_FACTOR = 1e-3  # on the usual forcing term, since barrier terms dominate the right side


@dataclass(slots=True)
class PrimalDual:
    """An iterate. It stores the gaps, since x - bound has no digits left near a solution."""

    point: SystemPoint
    f: Vector
    gaps: Vector
    w: Vector
    infeasibility: Vector  # F - E^T w, with equilibrated rows.

    @property
    def mu(self) -> float:
        return mean_product(self.gaps, self.w)


class Direction(NamedTuple):
    x: Vector
    gaps: Vector
    w: Vector
    target: Vector | float  # the value of gaps * w that the step aims at
    max_primal_step: float  # the longest step length that keeps the gaps positive
    max_dual_step: float  # the longest step length that keeps w positive

    @property
    def longest(self) -> float:
        return min(self.max_primal_step, self.max_dual_step)


class CentralPath:
    """Everything but a `point` is in the units that equilibrate the first Jacobian."""

    def __init__(self, problem: Complementarity, jacobian: Matrix) -> None:
        self.problem, self.bounds = problem, FiniteBounds(problem.box)
        self.rows, self.units = equilibrate(jacobian)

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

    def product(self, jacobian: Matrix, dx: Vector) -> Vector:
        return self.rows * (jacobian @ (self.units * dx))

    def inverse(self, point: SystemPoint, jacobian: Matrix, diagonal: Vector) -> Solve:
        """Return a solver for the equilibrated Jacobian plus a positive `diagonal`."""
        problem, rows, units = self.problem, self.rows, self.units
        algebra = problem.algebra
        if not (algebra.is_iterative(jacobian) or algebra.multigrid_leads("newton", jacobian)):
            matrix = scaled(jacobian, rows, units, diagonal)
            return algebra.factor("newton", matrix, accuracy=_ACCURACY)
        rtol = _FORCING_FACTOR * problem.forcing_term(point)
        inverse = problem.shifted_inverse(jacobian, diagonal / units, rows, rtol)
        return lambda b: inverse(b) / units

    def newton(self, at: PrimalDual, jacobian: Matrix, shift: float) -> Callable[..., Direction]:
        """Factor the Newton equations of F(x) + shift * (x - at.x).

        The function returned takes the target for gaps * w, and the infeasibility to keep.
        """
        bounds = self.bounds
        inverse = self.inverse(at.point, jacobian, bounds.total(at.w / at.gaps) + shift)

        def direction_to(target: Vector | float, kept: Vector | float = 0.0) -> Direction:
            dx = inverse(bounds.spread(target / at.gaps) - at.f + kept)
            return Direction(dx, *bounds.newton_step(at.gaps, at.w, target, dx))

        return direction_to


def mean_product(a: Vector, b: Vector) -> float:
    return dot(a, b) / max(a.size, 1)
