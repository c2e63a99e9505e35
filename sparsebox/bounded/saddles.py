"""Leaving a stationary point that is no minimum."""

import numpy as np

from sparsebox.bounded.point import Iterate
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.types import Vector
from sparsebox.linalg.conjugate import conjugate_gradients
from sparsebox.model.matrices import is_finite
from sparsebox_kernels.vectors import max_abs, norm

_PRODUCTS = 60


def lower_point(problem: Minimisation, point: Iterate) -> Iterate | None:
    """A point of lower value along a direction of negative curvature, if one is found."""
    weakly_held = point.working & (np.abs(point.gradient) <= problem.monitor.tol)
    if problem.curvature.was_convex and not (weakly_held & ~problem.box.fixed).any():
        return None
    if (direction := _negative_curvature(problem, point)) is None:
        return None
    direction *= max(1.0, max_abs(point.x)) / max_abs(direction)
    enough = point.value - max(100 * problem.noise(point.value), 0.1 * problem.monitor.tol)
    for length in 0.25 ** np.arange(8):
        for sign in (1, -1):
            trial = problem.evaluate(problem.box.project(point.x + sign * length * direction))
            if -np.inf < trial.value < enough:
                problem.gradient(trial)
                if trial.finite:
                    return trial
    return None


def _negative_curvature(problem: Minimisation, point: Iterate) -> Vector | None:
    """Conjugate gradients from a random vector, which no symmetry of the problem can blind."""
    mask = ((np.abs(point.gradient) <= problem.monitor.tol) & ~problem.box.fixed).astype(float)
    if not mask.any() or not is_finite(hessian := problem.hessian(point)):
        return None
    start = mask * np.random.default_rng(0).standard_normal(mask.size)
    margin = 1e-7 * norm(mask * (hessian @ start)) / norm(start)
    if margin == 0:
        return None

    def product(v: Vector) -> Vector:
        return mask * (hessian @ v) + margin * v

    return conjugate_gradients(product, lambda r: r, start, 1e-8, _PRODUCTS).downhill
