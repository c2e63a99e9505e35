"""The user's complementarity problem, in its free variables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from sparsebox.core.point import Point
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.equations.root_system import RootSystem
from sparsebox.equations.system import SystemPoint
from sparsebox.linalg.direct.checked import Accuracy
from sparsebox.model.free import Submatrix
from sparsebox.sparse.matrices import scaled, term_sizes, times
from sparsebox.verdict.judge import Occasion
from sparsebox_kernels.methods.complementarity import mobilities, natural_residual, split_right_side
from sparsebox_kernels.vectors import max_abs, norm

# Every method here answers a singular matrix with a shift, or gives way to one that does.
_ACCURACY = Accuracy(acceptable=1e-6, regularises=True)
_IMMOBILE = 1e-9  # its square is below rounding, so the variable may as well be uncoupled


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

    @cached_property
    def _free_part(self) -> Submatrix:
        return Submatrix(self.free.index, self.free.index)

    def evaluate(self, z: Vector) -> SystemPoint:
        x = self.free.expand(z)
        fun = self.function.value(x)
        error = self._error(x, fun)
        return Candidate(x, fun, max_abs(error), z, self.free.reduce(fun), norm(error))

    def best(self) -> SystemPoint:
        return base_of(super().best())

    def errors(self, point: SystemPoint) -> Vector:
        return np.abs(self.natural_residual(point.z, point.residual))

    def natural_residual(self, z: Vector, f: Vector) -> Vector:
        """z less the projection of z - f on the box."""
        error = np.empty_like(z)
        natural_residual(z, f, self.box.lb, self.box.ub, error)
        return error

    def residual_at(self, z: Vector) -> Vector:
        return self.free.reduce(super().residual_at(z))

    def fixed_terms(self, point: SystemPoint) -> Vector | float:
        terms = super().fixed_terms(point)
        return terms if isinstance(terms, float) else self.free.reduce(terms)

    def hold(self, inverse: Callable[[Vector], Vector], pinned: Mask) -> Callable[[Vector], Vector]:
        """Keep an unshifted solve on a face for the verdict."""
        self.algebra.held = lambda r: inverse(np.where(pinned, 0.0, r))
        return self.algebra.held

    def _inverse_off(
        self, pinned: Mask, point: SystemPoint, jacobian: Matrix
    ) -> Callable[[Vector], Vector]:
        a = pinned.astype(float)
        return self.hold(self.shifted_inverse(jacobian, a, 1 - a, 0.0), pinned)

    def _excess(self, typical: Vector, point: SystemPoint, occasion: Occasion) -> float:
        return super()._excess(typical, base_of(point), occasion)

    def _error(self, x: Vector, fun: Vector) -> Vector:
        error = np.empty_like(x)
        natural_residual(x, fun, self.free.full_box.lb, self.free.full_box.ub, error)
        return error

    def row_sizes(self, point: SystemPoint) -> Vector:
        """The 1-norm of each row of the Jacobian: the units of F over those of x."""
        jacobian, ones = self.jacobian(point), np.ones(point.z.size)
        units = ones if self.box.units is None else self.box.units
        sizes = ones if jacobian is None else term_sizes(jacobian, units) / units
        return np.where(sizes > 0, sizes, max_abs(sizes) or max_abs(point.residual) or 1.0)

    def shifted_inverse(
        self, jacobian: Matrix, a: Vector, b: Vector, rtol: float
    ) -> Callable[[Vector], Vector]:
        """The map from r to the p with (diag(a) + diag(b) J) p = r, for a, b >= 0.

        Every method's Newton system has this form. Where a far outweighs b, p is nearly r / a.
        """
        size = max_abs(term_sizes(jacobian, np.ones(a.size))) or 1.0
        factor = partial(self._factor_shifted, jacobian, a, b, size, rtol)
        inverse = self.algebra.by_multigrid("newton", jacobian, a / b, rtol, factor)

        def solve(r: Vector) -> Vector:
            direct, rest = np.empty_like(r), np.empty_like(r)
            if split_right_side(r, a, b, size, direct, rest):
                rest -= times(jacobian, direct)
            return direct + inverse(rest)

        return solve

    def _factor_shifted(
        self, jacobian: Matrix, a: Vector, b: Vector, size: float, rtol: float
    ) -> Callable[[Vector], Vector]:
        """As S (J + diag(a / b)) S, which has J's pattern and symmetry, and is bounded."""
        mobility, diagonal = np.empty_like(a), np.empty_like(a)
        mobilities(a, b, size, _IMMOBILE, mobility, diagonal)
        matrix = scaled(jacobian, mobility, mobility, diagonal)
        inverse = self.algebra.factor("newton", matrix, rtol, _ACCURACY)
        return lambda r: mobility * inverse(mobility * r)
