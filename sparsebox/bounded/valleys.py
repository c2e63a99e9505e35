"""Extrapolating along a curved valley, in which steps that must each lower f are very short.

As in a continuation method, a predictor step x + stride follows the recent path, and a few Newton
steps correct it back to the valley's floor. The two together are called a leap. A leap is accepted
if it lowers f, and the next stride is a multiple of the move that it made.
"""

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.framework import SearchOptions, search_along
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.types import Vector
from sparsebox_kernels.vectors import dot, norm

_FIRST_WAIT = 40  # Newton iterations before the first leap. Most solves end sooner.
_SHORT_WAIT = 6  # The same, once leaps have paid.
_MAX_CORRECTOR_STEPS = 6  # A point that needs more has left the valley.
_MIN_PATH_COSINE = 0.9  # A path that turns by over 25 degrees follows no valley.


class Valley:
    """Detects Newton iterates that creep along a valley, and then extrapolates and corrects."""

    def __init__(self, problem: Minimisation, options: SearchOptions) -> None:
        self._problem, self._options = problem, options
        self._trail: list[Vector] = []
        self._wait = self._remaining = _FIRST_WAIT
        self.found = False

    def note(self, point: BoxPoint) -> None:
        """Record an iterate. Set `found` if the path keeps direction and pace on a convex model."""
        self._remaining -= 1
        # The trail is three iterates, two steps apart, as long and short steps tend to alternate.
        if self._remaining > 4 or self._remaining % 2:
            return
        self._trail = [*self._trail[-2:], point.x.copy()]
        if self._remaining <= 0 and self._problem.curvature.seemed_convex:
            first, second, third = self._trail
            earlier, later = second - first, third - second
            straight = dot(earlier, later) > _MIN_PATH_COSINE * norm(earlier) * norm(later)
            self.found = straight and norm(later) > 0.5 * norm(earlier)

    def follow(self, point: BoxPoint) -> BoxPoint:
        """Leap until a leap fails; return the lowest point."""
        start, decrease = point, 0.0
        stride = 2 * (point.x - self._trail[-2])
        while (lower := self._leap(point, stride)) is not None:
            previous, decrease = decrease, point.value - lower.value
            # A halved gain suggests that the minimum is near, and a longer stride could overshoot.
            growth = 1.0 if decrease < 0.5 * previous else 2.0
            point, stride = lower, growth * (lower.x - point.x)
        self._wait = self._remaining = 2 * self._wait if point is start else _SHORT_WAIT
        self._trail, self.found = [], False
        return point

    def _leap(self, point: BoxPoint, stride: Vector) -> BoxPoint | None:
        """Return a lower point that Newton steps reach from x + stride, or None."""
        problem = self._problem
        trial: BoxPoint | None = problem.visit(problem.box.project(point.x + stride))
        for _ in range(_MAX_CORRECTOR_STEPS):
            if trial is None or (trial := self._correct(trial)) is None:
                break
            if trial.value < point.value - problem.noise(point.value):
                return problem.step(trial)
            # The correction counts as an iteration, but a higher point never becomes an iterate.
            problem.step(point)
        return None

    def _correct(self, trial: BoxPoint) -> BoxPoint | None:
        if not trial.finite:
            return None
        d = self._problem.curvature.step(trial, ~trial.working)
        return search_along(self._problem, trial, (d, 1.0), np.empty_like(d), self._options)
