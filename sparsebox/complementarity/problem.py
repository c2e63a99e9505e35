"""The user's complementarity problem, in the variables that are not fixed.

A solution has lb <= x <= ub, with F_i >= 0 where x_i = lb_i, F_i <= 0 where x_i = ub_i, and
F_i = 0 in between. Equivalently, the natural residual x - clip(x - F(x), lb, ub) is zero.
"""

from dataclasses import dataclass

import numpy as np

from sparsebox.core.factor import Factor
from sparsebox.core.lazy import lazy
from sparsebox.core.point import Certificate, Point
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.equations.root_system import RootSystem
from sparsebox.equations.system import SystemPoint
from sparsebox.inputs.free import Submatrix
from sparsebox.linalg.direct.checked import Accuracy
from sparsebox.linalg.held import held_inverse
from sparsebox.sparse.matrices import term_sizes
from sparsebox.verdict.certificate import Demand, Scales
from sparsebox_kernels.methods.complementarity import natural_residual
from sparsebox_kernels.vectors import max_abs, norm

# No slower backend is tried on a nearly singular matrix, since the methods answer it by a shift.
_ACCURACY = Accuracy(acceptable=1e-6, regularises=True)


@dataclass(slots=True, eq=False)
class Candidate(SystemPoint):
    """Each method has its own merit function, so points compete on optimality alone."""

    def beats(self, other: Point, start: Point) -> bool:
        return self.optimality <= other.optimality


@dataclass(slots=True, eq=False)
class Reformulated(Candidate):
    """A point of an equivalent system of equations, and the point of the problem behind it."""

    base: SystemPoint

    @classmethod
    def of(cls, base: SystemPoint, z: Vector, residual: Vector) -> "Reformulated":
        return cls(base.x, base.fun, base.optimality, z, residual, norm(residual), base)


def base_of(point: SystemPoint) -> SystemPoint:
    return point.base if isinstance(point, Reformulated) else point


class Complementarity(RootSystem):
    """At its points `residual` is F, and `norm` and `optimality` measure the natural residual."""

    complementary = True

    @lazy
    def _free_part(self) -> Submatrix:
        return Submatrix(self.free.index, self.free.index)

    def evaluate(self, z: Vector) -> SystemPoint:
        x = self.free.expand(z)
        fun = self.function.value(x)
        error = np.empty_like(x)
        natural_residual(x, fun, self.free.full_box.lb, self.free.full_box.ub, error)
        return Candidate(x, fun, max_abs(error), z, self.free.reduce(fun), norm(error))

    def best(self) -> SystemPoint:
        return base_of(super().best())

    def inherit(self, start: SystemPoint) -> None:
        """Decline the last solve's factor, which belongs to one active set."""

    def keep_jacobian(self) -> None:
        """Leave no Jacobian, since the next solve would not take it over."""

    def errors(self, point: SystemPoint) -> Vector:
        return np.abs(self.natural_residual(point.z, point.residual))

    def natural_residual(self, z: Vector, f: Vector) -> Vector:
        error = np.empty_like(z)
        natural_residual(z, f, self.box.lb, self.box.ub, error)
        return error

    def correction(self, point: SystemPoint, scale: float) -> Vector:
        return -self.natural_residual(point.z, scale * point.residual)

    def residual_at(self, z: Vector) -> Vector:
        return self.free.reduce(super().residual_at(z))

    def fixed_terms(self, point: SystemPoint) -> Vector | float:
        terms = super().fixed_terms(point)
        return terms if isinstance(terms, float) else self.free.reduce(terms)

    def _inverse_holding(self, point: SystemPoint, jacobian: Matrix, pinned: Mask) -> Factor:
        a = pinned.astype(float)
        return self.shifted_inverse(jacobian, a, 1 - a, 0.0)

    def certify(
        self, scales: Scales, point: SystemPoint, factor: Factor | None, demand: Demand
    ) -> Certificate:
        return super().certify(scales, base_of(point), factor, demand)

    def row_sizes(self, point: SystemPoint) -> Vector:
        """Return the 1-norm of each row of the Jacobian, in units of F per unit of x."""
        if (jacobian := self.jacobian(point)) is None:
            return np.ones(point.z.size)
        units = self.box.units
        sizes = self.row_norms(jacobian) if units is None else term_sizes(jacobian, units) / units
        return np.where(sizes > 0, sizes, max_abs(sizes) or max_abs(point.residual) or 1.0)

    def shifted_inverse(
        self, jacobian: Matrix, a: Vector, b: Vector, rtol: float, size: float = 0.0
    ) -> Factor:
        """The map from r to the p with (diag(a) + diag(b) J) p = r, for a, b >= 0.

        Every method's Newton system has this form. Where a far outweighs b, p is nearly r / a.
        `size` is the magnitude of the largest row of J, if the caller knows it.
        """
        size = size or max_abs(self.row_norms(jacobian)) or 1.0
        return held_inverse(self.algebra, "newton", jacobian, (a, b), size, rtol, _ACCURACY)
