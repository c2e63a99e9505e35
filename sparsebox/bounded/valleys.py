"""Leaping along a curved valley, down which steps that must each lower f can only crawl."""

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.framework import SearchOptions, search_along
from sparsebox.bounded.problem import Minimisation
from sparsebox.bounded.projected_newton import newton_direction
from sparsebox.core.types import Vector
from sparsebox_kernels.vectors import dot, norm

_FIRST_WAIT, _SHORT_WAIT = 40, 6  # iterations before a leap is considered
_CORRECTIONS = 6  # a leap that needs more has left the valley
_FEW_CORRECTIONS, _WARY_GROWTH = 2, 1.4  # after more, the stride doubles only every other leap
_STRAIGHT = 0.9  # the cosine between two stretches: a turn of 25 degrees


class Valley:
    """Watches Newton's iterates for a crawl; then predicts and corrects, as in continuation."""

    def __init__(self, problem: Minimisation, options: SearchOptions) -> None:
        self._problem, self._options = problem, options
        self._trail: list[Vector] = []
        self._wait = self._remaining = _FIRST_WAIT
        self.found = False

    def note(self, point: BoxPoint) -> None:
        """A crawl keeps its heading and its pace although the model is convex."""
        self._remaining -= 1
        if self._remaining > 4 or self._remaining % 2:  # long and short steps tend to alternate
            return
        self._trail = [*self._trail[-2:], point.x.copy()]
        if self._remaining <= 0 and self._problem.curvature.seemed_convex:
            first, second, third = self._trail
            earlier, later = second - first, third - second
            straight = dot(earlier, later) > _STRAIGHT * norm(earlier) * norm(later)
            self.found = straight and norm(later) > 0.5 * norm(earlier)

    def follow(self, point: BoxPoint) -> BoxPoint:
        """Leap until a leap fails; return the lowest point."""
        start, stride, fall = point, 2 * (point.x - self._trail[-2]), 0.0
        while (landing := self._leap(point, stride)) is not None:
            lower, corrections = landing
            previous, fall = fall, point.value - lower.value
            # Diminishing returns announce the bottom, which a longer leap could overshoot.
            growth = 2.0 if corrections <= _FEW_CORRECTIONS else _WARY_GROWTH
            growth = 1.0 if fall < 0.5 * previous else growth
            point, stride = lower, growth * (lower.x - point.x)
        self._wait = self._remaining = 2 * self._wait if point is start else _SHORT_WAIT
        self._trail, self.found = [], False
        return point

    def _leap(self, point: BoxPoint, stride: Vector) -> tuple[BoxPoint, int] | None:
        """A lower point near x + stride, and the number of Newton steps that led to it."""
        problem = self._problem
        trial: BoxPoint | None = problem.visit(problem.box.project(point.x + stride))
        for corrections in range(1, _CORRECTIONS + 1):
            if trial is None or (trial := self._correct(trial)) is None:
                break
            if trial.value < point.value - problem.noise(point.value):
                return problem.step(trial), corrections
            problem.step(point)  # the work counts, but a higher point is never an iterate
        return None

    def _correct(self, trial: BoxPoint) -> BoxPoint | None:
        if not trial.finite:
            return None
        d = newton_direction(self._problem.curvature, trial)
        return search_along(self._problem, trial, (d, 1.0), np.empty_like(d), self._options)
