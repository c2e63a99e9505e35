"""Newton steps from the Hessian, by truncated conjugate gradients or a direct solve."""

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from sparsebox.bounded.point import Iterate
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.conjugate import Truncated, conjugate_gradients
from sparsebox.linalg.inertia import InertiaCorrection
from sparsebox.model.matrices import is_finite, scaled, term_sizes
from sparsebox_kernels.vectors import dot, max_abs

if TYPE_CHECKING:
    from sparsebox.bounded.problem import Minimisation

_ALWAYS_DIRECT = 2000  # variables
_TRIAL_PRODUCTS = 30  # a fraction of what a sparse factorisation costs


class Curvature:
    """Minimises the quadratic model, made convex if need be, over some of the variables."""

    def __init__(self, problem: "Minimisation") -> None:
        self._problem = problem
        self._correction = InertiaCorrection(problem.algebra, "hessian")
        self._try_iteration = problem.algebra.wish == "auto" and problem.box.size > _ALWAYS_DIRECT
        self.has_factored = False
        self._first_size = 0.0
        self.was_convex = False  # whether a factorisation has just proved the model convex

    @property
    def is_cheap(self) -> bool:
        small = self._problem.box.size <= _ALWAYS_DIRECT
        return self.has_factored and (small or self._problem.algebra.last_used == "banded")

    def step(
        self, point: Iterate, free: Mask, barrier: Vector | float = 0.0, pull: Vector | float = 0.0
    ) -> Vector:
        """The p, zero off `free`, that solves (H + diag(barrier)) p = pull - g on `free`."""
        hessian, algebra = self._problem.hessian(point), self._problem.algebra
        b, self.was_convex = np.where(free, pull - point.gradient, 0.0), False
        barrier = np.where(free, barrier, 0.0)
        if not b.any():
            return b
        if is_finite(hessian):
            if algebra.is_iterative(hessian):
                return self._iterate(point, hessian, free, barrier, b, 10 * b.size).x
            if self._try_iteration:
                found = self._iterate(point, hessian, free, barrier, b, _TRIAL_PRODUCTS)
                if found.converged:
                    return found.x
                self._try_iteration = False
            try:
                return self._factor(point, hessian, free, barrier, b)
            except Singular:
                pass
        return b / (barrier + _flat_curvature(point, b))

    def _factor(
        self, point: Iterate, hessian: Matrix, free: Mask, barrier: Vector, b: Vector
    ) -> Vector:
        # Each variable is shifted in its own units, so that scaling x does not change the step.
        mask = free.astype(float)
        own = np.abs(hessian.diagonal())
        rows = term_sizes(hessian, mask)
        own = np.where(own > 1e-8 * rows, own, rows)
        own = np.where(own > 0, own, _flat_curvature(point, b))
        scale = mask / np.sqrt(own + barrier)
        base, weight = np.where(free, barrier / (own + barrier), 1.0), own * scale * scale

        def shifted(shift: float) -> Matrix:
            return scaled(hessian, scale, scale, diagonal=base + shift * weight)

        step = scale * self._correction.solve(shifted, lambda: scale * b)[0]
        self.was_convex, self.has_factored = self._correction.shift == 0, True
        return step

    def _iterate(
        self, point: Iterate, hessian: Matrix, free: Mask, barrier: Vector, b: Vector, limit: int
    ) -> Truncated:
        problem, mask, has_barrier = self._problem, free.astype(float), barrier.any()

        def product(v: Vector) -> Vector:
            problem.monitor.check_time()
            image = hessian @ v
            image *= mask
            return image + barrier * v if has_barrier else image

        if isinstance(hessian, sp.csr_array | np.ndarray):
            own = np.abs(hessian.diagonal())
        else:
            own = np.full(b.size, abs(dot(b, hessian @ b)) / dot(b, b) if has_barrier else 1.0)
        own = np.where(own > 0, own, _flat_curvature(point, b))
        jacobi, given = mask / (own + barrier), problem.algebra.preconditioner(b.size)
        mobility = np.sqrt(own * jacobi)

        def precondition(r: Vector) -> Vector:
            return jacobi * r if given is None else mobility * given(mobility * r)

        size = max_abs(b * mobility)
        self._first_size = max(self._first_size, size)
        rtol = min(0.1, max((size / self._first_size) ** 0.5, 0.1 * problem.monitor.tol / size))
        solve = problem.algebra.timed("krylov", conjugate_gradients)
        found = solve(product, precondition, b, rtol, limit)
        if found.downhill is None:
            return found
        # Go on along that direction, as far again as the step so far.
        reach = max_abs(found.x) or max(1.0, max_abs(point.x))
        return Truncated(found.x + reach / max_abs(found.downhill) * found.downhill, False, None)


def _flat_curvature(point: Iterate, b: Vector) -> float:
    """Where the Hessian says nothing: the curvature that moves x by about its own size."""
    return max_abs(b) / max(1.0, max_abs(point.x))
