"""Predicting the active set from the quadratic model.

On a grid, Newton steps alone move the edge of the active set by one cell at a time. It can move
much further in an approximate solve of

    min g.d + d.H d / 2  subject to  lb <= x + d <= ub,

where g and H are the gradient and Hessian of f. A face is the part of the box on which a given set
of bounds is active.
"""

import numpy as np
import scipy.sparse as sp

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.types import EPS, Mask, Vector
from sparsebox.linalg.iterative.relaxation import relax
from sparsebox_kernels.vectors import dot

_MIN_DIAGONAL_DOMINANCE = 0.1  # A weak test, since projected SOR converges on any convex model.


class FaceFinder:
    """Lowers the quadratic model within the box, by multigrid, conjugate gradients or sweeps."""

    def __init__(self, problem: Minimisation) -> None:
        self._problem = problem
        # After conjugate gradients fail to converge, they are skipped for `_pause` calls.
        self._pause = self._next_pause = 0

    def step(self, point: BoxPoint, changes: int) -> Vector | None:
        """A step within the box; None where a plain Newton step will do as well."""
        if (d := self._lower_model(point, changes)) is None:
            return None
        # Steps onto a bound are lengthened slightly, so that x + d does not round short of it.
        return np.where(self._is_free(point, d), d, (1 + 4 * EPS) * d)

    def _lower_model(self, point: BoxPoint, changes: int) -> Vector | None:
        problem, curvature = self._problem, self._problem.curvature
        hessian = problem.hessian(point)
        if problem.algebra.multigrid_leads("hessian", hessian):
            step_box = problem.box.around(point.x)
            d = problem.algebra.predict_active_set(
                "hessian", hessian, point.gradient, step_box, changes
            )
            return self._finish(point, d) if d is not None and d.any() else None
        if curvature.favours_products(hessian):
            return self._by_products(point, curvature.product_limit(hessian))
        if curvature.has_factored and not curvature.is_cheap and isinstance(hessian, sp.csr_array):
            relaxed = relax(hessian, point.x, point.gradient, problem.box, _MIN_DIAGONAL_DOMINANCE)
            return None if relaxed is None else self._finish(point, relaxed - point.x)
        return None

    def _by_products(self, point: BoxPoint, limit: int) -> Vector | None:
        if self._pause:
            self._pause -= 1
            return None
        d, converged = self._problem.curvature.truncated.in_box(point, limit)
        if converged:
            self._next_pause = 0
            return d
        self._pause, self._next_pause = self._next_pause, 2 * self._next_pause + 1
        return self._finish(point, d) if d.any() else None

    def _finish(self, point: BoxPoint, d: Vector) -> Vector:
        """The Newton step on the face that d reaches, if the model prefers it to d."""
        box, x, hessian = self._problem.box, point.x, self._problem.hessian(point)
        free = self._is_free(point, d)
        moved = np.where(free, 0.0, d)
        newton = moved + self._problem.curvature.step(point, free, pull=-(hessian @ moved))
        newton = box.project(x + newton) - x
        return min(newton, d, key=lambda p: dot(p, point.gradient + 0.5 * (hessian @ p)))

    def _is_free(self, point: BoxPoint, d: Vector) -> Mask:
        box = self._problem.box
        return (box.lb - point.x < d) & (d < box.ub - point.x)
