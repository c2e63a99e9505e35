"""The projected Newton method: Algorithm 3 of Zhang 2023 with the direction of (3.6),

    min g.d + d.H d / 2  subject to  d = 0 on the working set.

Here g is the gradient of f, and H is its Hessian, made positive definite if need be.
"""

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.curvature import Curvature
from sparsebox.bounded.framework import Directions, SearchOptions, first_curvature, projected_search
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.types import Vector
from sparsebox_kernels.methods.paths import NEAR_LOWER, NEAR_UPPER

# The method gives up after this many iterations in a row without progress. Newton steps that gain
# nothing for so long are lost in rounding error.
_STALL_LIMIT = 15
# Where factoring is cheap, a Newton direction is recomputed at most this many times without the
# variables at a bound that it pushes out of the box. One repeat may not do, since each new
# direction can push out others.
_MAX_EXTRA_SOLVES = 3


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
    """Return the Newton direction on the variables outside the working set.

    Step 8 of the algorithm zeroes the entries that point out of the box, which spoils the
    direction. So where factoring is cheap, those variables are held and the solve is repeated.
    """
    free = ~point.working
    d = curvature.step(point, free)
    for _ in range(
        _MAX_EXTRA_SOLVES if curvature.is_cheap and np.count_nonzero(point.flags) else 0
    ):
        blocked = (point.flags & np.where(d < 0, NEAR_LOWER, NEAR_UPPER) > 0) & (d != 0)
        if not blocked.any() or not point.gradient[free & ~blocked].any():
            break
        free &= ~blocked
        d = curvature.step(point, free)
    return d
