"""Newton steps from the Hessian, by truncated conjugate gradients or a direct solve.

With g and H the gradient and Hessian of f, the step p is zero on the held variables and solves

    (H + diag(barrier)) p = pull - g

on the free ones. `barrier` and `pull` are the terms that an interior method adds for the bounds.
A factored matrix is made positive definite by Algorithm IC of Waechter and Biegler 2006, with a
shift that is a multiple of H's diagonal and not of the identity.
"""

from contextlib import suppress
from copy import copy

import numpy as np

from sparsebox.bounded.box_point import BoxPoint, flat_curvature
from sparsebox.bounded.truncated import SecondOrder, TruncatedSteps
from sparsebox.core.factor import Factor
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.linalg.backend import KRYLOV_STEPS_PER_UNKNOWN, Singular
from sparsebox.linalg.costs import CALL_WORK
from sparsebox.linalg.inertia import InertiaCorrection
from sparsebox.sparse.matrices import diagonal_of, is_finite, scaled, term_sizes
from sparsebox_kernels.vectors import max_abs

_ALWAYS_DIRECT = 2000  # With so few variables, a sparse factorisation takes milliseconds.
_COSTLY_FACTOR_PRODUCTS = 150  # A factor worth more Hessian-vector products is best avoided.
_NEGLIGIBLE_DIAGONAL = 1e-8  # Of its row's 1-norm. Scaling by less would blow up the other entries.


def curvature_scale(diagonal: Vector, rows: Vector) -> Vector:
    """The size of each diagonal entry, or that of its row where the entry is negligible."""
    own = np.abs(diagonal)
    return np.where(own > _NEGLIGIBLE_DIAGONAL * rows, own, rows)


class Curvature:
    """Minimises the quadratic model, made convex if need be, over some of the variables."""

    def __init__(self, problem: SecondOrder) -> None:
        self._problem = problem
        self.truncated = TruncatedSteps(problem)
        self._correction = InertiaCorrection(problem.algebra, "hessian")
        self._try_iteration = (
            problem.algebra.requested == "auto" and problem.box.size > _ALWAYS_DIRECT
        )
        self.has_factored = False
        self._factored_free = np.zeros(problem.box.size, bool)
        self.last: Factor | None = None  # that of the last step, if it needed no shift
        self.seemed_convex = False  # whether the last step met no negative curvature

    @property
    def is_cheap(self) -> bool:
        small = self._problem.box.size <= _ALWAYS_DIRECT
        return self.has_factored and (small or self._problem.algebra.last_used == "banded")

    def moves(self, b: Vector) -> bool:
        """Whether b acts only on variables that the last factor left free, and so can move."""
        return not b[~self._factored_free].any()

    def aside(self) -> "Curvature":
        """A copy for a step that must leave no trace on the method's own shifts and tolerances."""
        twin = copy(self)
        self.last = None  # It holds only until the twin factors.
        twin.truncated, twin._correction = copy(self.truncated), copy(self._correction)
        return twin

    def product_limit(self, hessian: Matrix) -> int:
        """How many products a step may take, before it is cheaper to factor."""
        if self._problem.algebra.is_iterative(hessian):
            return KRYLOV_STEPS_PER_UNKNOWN * hessian.shape[0]
        if not self._try_iteration:
            return 0
        # An iteration of conjugate gradients: the product, the passes over vectors, and the calls.
        iteration = hessian.size + 10 * hessian.shape[0] + 6 * CALL_WORK
        return int(self._problem.algebra.cost("hessian", hessian, negatives=0).matrix / iteration)

    def favours_products(self, hessian: Matrix) -> bool:
        return (
            self._problem.algebra.is_iterative(hessian)
            or self.product_limit(hessian) > _COSTLY_FACTOR_PRODUCTS
        )

    def step(
        self, point: BoxPoint, free: Mask, barrier: Vector | float = 0.0, pull: Vector | float = 0.0
    ) -> Vector:
        """The p, zero off `free`, that solves (H + diag(barrier)) p = pull - g on `free`."""
        hessian = self._problem.hessian(point)
        b = np.where(free, pull - point.gradient, 0.0)
        barrier = np.where(free, barrier, 0.0)
        if not max_abs(b):
            return b
        self.last = None
        if is_finite(hessian):
            if (p := self._iterate(point, free, barrier, b)) is not None:
                return p
            with suppress(Singular):
                p, inverse = self.factor(point, free, barrier, b)
                self.last = inverse if self.seemed_convex else None
                self._factored_free = free
                return p
        return b / (barrier + flat_curvature(point, b))

    def _iterate(self, point: BoxPoint, free: Mask, barrier: Vector, b: Vector) -> Vector | None:
        """The step by multigrid or conjugate gradients, or None if it is better to factor."""
        if (p := self.truncated.by_multigrid(point, free, barrier, b)) is not None:
            self.seemed_convex = True
            return p
        hessian = self._problem.hessian(point)
        if limit := self.product_limit(hessian):
            found = self.truncated.on_face(point, free, barrier, b, limit)
            convex = found.negative_curvature is None
            follows_curvature = not convex and self.favours_products(hessian)
            if found.converged or follows_curvature or self._problem.algebra.is_iterative(hessian):
                self.seemed_convex = convex
                return found.x
            self._try_iteration = False
        return None

    def factor(
        self, point: BoxPoint, free: Mask, barrier: Vector, b: Vector
    ) -> tuple[Vector, Factor]:
        """The direct solve for b, and that solve for further use. May raise `Singular`."""
        # Each variable is shifted in its own units, so that scaling x does not change the step.
        hessian, mask = self._problem.hessian(point), free.astype(float)
        own = curvature_scale(diagonal_of(hessian), term_sizes(hessian, mask))
        own = np.where(own > 0, own, flat_curvature(point, b))
        scale = mask / np.sqrt(own + barrier)
        base = np.where(free, barrier / (own + barrier), 1.0)
        weight = own * scale * scale

        def shifted(shift: float) -> Matrix:
            return scaled(hessian, scale, scale, diagonal=base + shift * weight)

        self.last = None
        step, inverse = self._correction.solve(shifted, lambda: scale * b)
        self.seemed_convex, self.has_factored = self._correction.shift == 0, True
        return scale * step, inverse.inside(lambda solve, r: scale * solve(scale * r))
