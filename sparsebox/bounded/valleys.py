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

# The first extrapolation along a valley is considered after this many Newton iterations. The wait
# doubles whenever an attempt gains nothing.
_FIRST_WAIT = 40
# After extrapolation along a valley has lowered f, the next is considered after this many Newton
# iterations.
_SHORT_WAIT = 6
# An extrapolated point gets at most this many Newton steps to bring f below its value before the
# extrapolation. A point that needs more has left the valley.
_MAX_CORRECTOR_STEPS = 6
# The extrapolation step is doubled if the last one needed at most this many Newton corrections,
# unless it lowered f by less than half as much as the one before.
_FEW_CORRECTOR_STEPS = 2
# After an extrapolation that needed more than _FEW_CORRECTOR_STEPS Newton corrections, the step
# grows by this factor, about sqrt(2), so that it takes two extrapolations to double. It does not
# grow if f fell by less than half as much as the time before.
_SLOW_GROWTH = 1.4
# The iterates count as following a valley only if the cosine between two successive stretches of
# their path exceeds this value, which allows a turn of about 25 degrees.
_MIN_PATH_COSINE = 0.9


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
        # Only every second iterate is kept, since long and short steps tend to alternate.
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
        start, stride, decrease = point, 2 * (point.x - self._trail[-2]), 0.0
        while (landing := self._leap(point, stride)) is not None:
            lower, corrections = landing
            previous, decrease = decrease, point.value - lower.value
            # A shrinking decrease suggests that the minimum is near, and a longer leap could
            # overshoot it.
            growth = 2.0 if corrections <= _FEW_CORRECTOR_STEPS else _SLOW_GROWTH
            growth = 1.0 if decrease < 0.5 * previous else growth
            point, stride = lower, growth * (lower.x - point.x)
        self._wait = self._remaining = 2 * self._wait if point is start else _SHORT_WAIT
        self._trail, self.found = [], False
        return point

    def _leap(self, point: BoxPoint, stride: Vector) -> tuple[BoxPoint, int] | None:
        """A lower point near x + stride, and the number of Newton steps that led to it."""
        problem = self._problem
        trial: BoxPoint | None = problem.visit(problem.box.project(point.x + stride))
        for corrections in range(1, _MAX_CORRECTOR_STEPS + 1):
            if trial is None or (trial := self._correct(trial)) is None:
                break
            if trial.value < point.value - problem.noise(point.value):
                return problem.step(trial), corrections
            # The correction counts as an iteration, but a higher point never becomes an iterate.
            problem.step(point)
        return None

    def _correct(self, trial: BoxPoint) -> BoxPoint | None:
        if not trial.finite:
            return None
        d = self._problem.curvature.step(trial, ~trial.working)
        return search_along(self._problem, trial, (d, 1.0), np.empty_like(d), self._options)
