"""Inexact Newton steps, from products with the Hessian.

With g and H the gradient and Hessian of f, conjugate gradients or multigrid solve H p = -g until

    |H p + g| <= eta |g|,  where  eta = (|g| / largest |g| so far)^(order - 1).

The forcing term eta gives convergence of that order, as in Nocedal and Wright. It is capped, and is
loosened near the end so that no solve is much more accurate than the tolerance needs.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparsebox.bounded.box_point import BoxPoint, flat_curvature
from sparsebox.core.box import Box
from sparsebox.core.monitor import Monitor
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.iterative.box_conjugate import conjugate_gradients_in_box
from sparsebox.linalg.iterative.conjugate import Truncated, conjugate_gradients
from sparsebox_kernels.vectors import dot, max_abs, norm

_CONVERGENCE_ORDER = 1.5  # Nocedal and Wright's choice for truncated Newton steps.
_MAX_FORCING = 0.1  # Each step should gain a digit.
_LEAST_RESIDUAL = 0.1  # Of the tolerance. A more accurate solve would be wasted.


class SecondOrder(Protocol):
    """What a Newton step needs of a problem."""

    box: Box
    monitor: Monitor
    algebra: LinearAlgebra

    def hessian(self, point: BoxPoint) -> Matrix: ...


class TruncatedSteps:
    def __init__(self, problem: SecondOrder) -> None:
        self._problem = problem
        self._largest_gradient = 0.0
        self.order = _CONVERGENCE_ORDER

    def on_face(
        self, point: BoxPoint, free: Mask, barrier: Vector, b: Vector, limit: int
    ) -> Truncated:
        """Approach the solution of (H + diag(barrier)) p = b on `free`."""
        problem, hessian = self._problem, self._problem.hessian(point)
        mask, has_barrier = free.astype(float), barrier.any()

        def product(v: Vector) -> Vector:
            problem.monitor.check_time()
            image = hessian @ v
            image *= mask
            return image + barrier * v if has_barrier else image

        if isinstance(hessian, LinearOperator):  # Its curvature along b stands in for its diagonal.
            own = np.full(b.size, abs(dot(b, hessian @ b)) / dot(b, b) if has_barrier else 1.0)
        else:
            own = hessian.diagonal()
        own = _positive(own, point, b)
        jacobi = mask / (own + barrier)
        scale = np.sqrt(own * jacobi)
        given = self._users_preconditioner(hessian)

        def precondition(r: Vector) -> Vector:
            return jacobi * r if given is None else scale * given(scale * r)

        # At an active bound the barrier balances most of b, so only H's share counts as error.
        error = max_abs(b * own * jacobi)
        if not 0 < error < np.inf:
            return Truncated(np.zeros_like(b), False, None)
        rtol = self._forcing(error) * error / max_abs(b * scale)
        solve = problem.algebra.timed("krylov", conjugate_gradients)
        found = solve(product, precondition, b, rtol, limit)
        if found.negative_curvature is None:
            return found
        # Follow negative curvature as if it were positive, and at least as far as the step so far.
        p, size = found.negative_curvature, max(1.0, max_abs(point.x))
        mirrored = np.divide(dot(b, p), abs(dot(p, product(p)))) * max_abs(p)
        reach = max(max_abs(found.x), np.fmin(mirrored, size)) if found.x.any() else size
        return found._replace(x=found.x + reach / max_abs(p) * p)

    def by_multigrid(
        self, point: BoxPoint, free: Mask, barrier: Vector, b: Vector
    ) -> Vector | None:
        """As `on_face`; None if it loses the race, or gives no step downhill."""
        algebra, hessian = self._problem.algebra, self._problem.hessian(point)
        if not algebra.races(hessian):
            return None
        own = hessian.diagonal()
        error = max_abs(b * own / (own + barrier)) if barrier.any() else max_abs(b)
        rtol = self._forcing(error) * error / max_abs(b)
        shift = np.where(free, barrier, np.inf)
        p = algebra.iterate_if_definite("hessian", hessian, shift, b, rtol)
        return p if p is not None and dot(p, b) > 0 else None

    def in_box(self, point: BoxPoint, limit: int) -> tuple[Vector, bool]:
        """A step that lowers the model within the bounds, and whether it is accurate enough."""
        problem, hessian, b = self._problem, self._problem.hessian(point), -point.gradient
        precondition = self._users_preconditioner(hessian)
        if precondition is None and not isinstance(hessian, LinearOperator):
            precondition = partial(np.multiply, 1 / _positive(hessian.diagonal(), point, b))
        goal = self._forcing(point.free_gradient) * norm(b[~point.working])

        def is_small(residual: Vector) -> bool:
            problem.monitor.check_time()
            return norm(residual) <= goal or max_abs(residual) <= 0.5 * problem.monitor.goal

        solve = problem.algebra.timed("krylov", conjugate_gradients_in_box)
        step_box = problem.box.around(point.x)
        return solve(hessian.dot, precondition or (lambda r: r), b, step_box, is_small, limit)

    def _users_preconditioner(self, hessian: Matrix) -> Callable[[Vector], Vector] | None:
        try:
            return self._problem.algebra.preconditioner(hessian)
        except Singular:
            return None

    def _forcing(self, size: float) -> float:
        """Return the forcing term: the relative residual allowed for a gradient of this size."""
        self._largest_gradient = max(self._largest_gradient, size)
        superlinear = (size / self._largest_gradient) ** (self.order - 1)
        enough = _LEAST_RESIDUAL * self._problem.monitor.goal / size
        return min(_MAX_FORCING, max(superlinear, enough))


def _positive(diagonal: Vector, point: BoxPoint, b: Vector) -> Vector:
    return np.where(np.abs(diagonal) > 0, np.abs(diagonal), flat_curvature(point, b))
