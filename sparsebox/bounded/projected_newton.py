"""The projected Newton method: Algorithm 3 of Zhang 2023 with the direction of (3.6),

    min g.d + d.H d / 2  subject to  d = 0 on the working set.

Here g is the gradient of f, and H is its Hessian, made positive definite if need be.
"""

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.curvature import Curvature
from sparsebox.bounded.framework import Directions, SearchOptions, first_curvature, projected_search
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.types import Vector

_STALL_LIMIT = 15  # Newton steps that gain nothing for so long are lost in rounding error.


def projected_newton(problem: Minimisation, start: BoxPoint, options: SearchOptions) -> None:
    projected_search(problem, start, NewtonDirections(problem.curvature), options)


class NewtonDirections(Directions):
    stall_limit = _STALL_LIMIT

    def __init__(self, curvature: Curvature) -> None:
        self._curvature = curvature
        self._failed = False  # If Newton's direction fails, the gradient gets one try.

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
        return self._curvature.step(point, ~point.working)
