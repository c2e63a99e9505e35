"""Algorithm 3 of Zhang 2023, with the direction (3.6) taken from the Hessian."""

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.curvature import Curvature
from sparsebox.bounded.framework import Directions, SearchOptions, first_curvature, projected_search
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.types import Vector
from sparsebox_kernels.methods.paths import NEAR_LOWER, NEAR_UPPER

_STALL_LIMIT = 15  # Newton steps that gain nothing for so long are lost in rounding
_MOST_SOLVES = 3  # further ones for a direction, since each can block other variables


def projected_newton(problem: Minimisation, start: BoxPoint, options: SearchOptions) -> None:
    projected_search(problem, start, NewtonDirections(problem.curvature), options)


class NewtonDirections(Directions):
    stall_limit = _STALL_LIMIT

    def __init__(self, curvature: Curvature) -> None:
        self._curvature, self._failed = curvature, False

    def at(self, point: BoxPoint) -> tuple[Vector, float] | None:
        if self._failed:
            return point.gradient, -1 / first_curvature(point)
        return self._newton(point), 1.0

    def learn(self, old: BoxPoint, new: BoxPoint) -> None:
        self._failed = False

    def reset(self) -> bool:
        self._failed = not self._failed
        return self._failed

    def _newton(self, point: BoxPoint) -> Vector:
        return newton_direction(self._curvature, point)


def newton_direction(curvature: Curvature, point: BoxPoint) -> Vector:
    """Step 8 would spoil a direction that leaves the box, so solve again without those."""
    free = ~point.working
    d = curvature.step(point, free)
    for _ in range(_MOST_SOLVES if curvature.is_cheap else 0):
        blocked = (point.flags & np.where(d < 0, NEAR_LOWER, NEAR_UPPER) > 0) & (d != 0)
        if not blocked.any() or not point.gradient[free & ~blocked].any():
            break
        free &= ~blocked
        d = curvature.step(point, free)
    return d
