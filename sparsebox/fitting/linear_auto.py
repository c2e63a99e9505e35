"""The default method for linear least squares, min |A x - b|^2 / 2 in a box.

UBOPT with exact step lengths finds the active set cheaply, and projected Newton steps finish. If
the active set keeps changing, the projected interior method runs, and then Newton steps again.
A face is the part of the box on which a given set of bounds is active.
"""

from itertools import islice

import numpy as np

from sparsebox.bounded.auto import MAX_WORKING_SET_CHANGES
from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.framework import Directions, SearchOptions, iterates, projected_search
from sparsebox.bounded.limited_memory import LimitedMemory
from sparsebox.bounded.problem import Minimisation
from sparsebox.bounded.projected_interior import ProjectedInteriorOptions, projected_interior
from sparsebox.bounded.projected_newton import NewtonDirections
from sparsebox.bounded.ubopt import ReducedHessian, UboptOptions
from sparsebox.core.stages import UNSETTLED, Stage
from sparsebox.core.types import Mask, Vector
from sparsebox.fitting.linear import LinearLeastSquares
from sparsebox_kernels.methods.paths import NEAR_LOWER, NEAR_UPPER

_MAX_GRADIENT_STEPS = 300  # They cost about as much as a few Newton steps, if A is cheap to factor.
_MAX_GRADIENT_STEPS_IF_COSTLY = 3000  # Otherwise a Newton step is worth far more of them.
_STALL_LIMIT = 3  # A few are enough, since each Newton step is exact for its active set.


def auto(problem: LinearLeastSquares, start: BoxPoint, options: UboptOptions) -> None:
    is_operator = problem.algebra.is_iterative(problem.a)
    # If A^T A is nearly full, the interior method is too costly to hand over to.
    faces = _FaceByFace(problem, np.inf if problem.fills else MAX_WORKING_SET_CHANGES)

    def gradient_steps() -> None:
        if is_operator:
            directions: Directions = LimitedMemory(problem, options.memory)
        else:
            directions = ReducedHessian(problem, options)
        limit = _MAX_GRADIENT_STEPS_IF_COSTLY
        if problem.affordable:
            limit = min(_MAX_GRADIENT_STEPS, 3 * start.x.size)  # In theory n steps solve a face.
        for point in islice(iterates(problem, start, directions, options), limit):
            if not point.free_gradient > problem.monitor.goal:
                break
        problem.monitor.stages.hand_over("Newton steps are to finish")

    def newton(directions: _FaceByFace) -> None:
        projected_search(problem, problem.best(), directions, SearchOptions())

    def interior() -> None:
        projected_interior(problem, problem.best(), ProjectedInteriorOptions())

    problem.monitor.stages.run_in_turn(
        Stage("limited-memory" if is_operator else "ubopt", gradient_steps),
        Stage("projected-newton", lambda: newton(faces)),
        Stage("projected-interior", interior, faces.is_unsettled),
        Stage("projected-newton", lambda: newton(_FaceByFace(problem, np.inf)), faces.is_unsettled),
    )


class _FaceByFace(NewtonDirections):
    """Gives Newton directions that release bounds only at a face's minimum, so no face recurs."""

    stall_limit = _STALL_LIMIT

    def __init__(self, problem: Minimisation, allowance: float) -> None:
        super().__init__(problem.curvature)
        self._stages, self._allowance = problem.monitor.stages, allowance
        self._face_done = True  # A step that meets no new bound reaches its face's minimum.

    def is_unsettled(self) -> bool:
        return self._allowance <= 0

    def at(self, point: BoxPoint) -> tuple[Vector, float] | None:
        if not self.is_unsettled():
            return super().at(point)
        self._stages.hand_over(UNSETTLED)
        return None

    def learn(self, old: BoxPoint, new: BoxPoint) -> None:
        super().learn(old, new)
        before, after = _on_bound(old), _on_bound(new)
        self._face_done = not (after & ~before).any()
        if (after != before).any():
            self._allowance -= 1

    def reset(self) -> bool:
        releasing, self._face_done = self._face_done, True
        return not releasing

    def _newton(self, point: BoxPoint) -> Vector:
        if self._face_done or not point.gradient[~_on_bound(point)].any():
            return self._releasing_step(point)
        return self._curvature.step(point, ~_on_bound(point))

    def _releasing_step(self, point: BoxPoint) -> Vector:
        """Return Newton's step, releasing only those variables that it moves into the box.

        The search would zero the other entries, which leaves no descent if A is ill-conditioned.
        At a face's minimum, each solve moves at least one released variable inwards, since the step
        must lower the cost.
        """
        free = ~point.working
        while True:
            d = self._curvature.step(point, free)
            heading = np.select([d < 0, d > 0], [NEAR_LOWER, NEAR_UPPER])
            outward = free & ((point.flags & heading) > 0)
            if not (outward.any() and point.gradient[free & ~outward].any()):
                return d
            free = free & ~outward


def _on_bound(point: BoxPoint) -> Mask:
    return (point.flags & (NEAR_LOWER | NEAR_UPPER)) > 0
