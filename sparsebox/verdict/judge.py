"""The default verdict: when to apply a problem's test, and how strictly.

A small backward error can hide a large error, as in a narrow valley or beside a large offset in x.
So the test is lenient only where the absolute tolerance agrees. Elsewhere it allows for rounding
and noise alone, and x must have stopped moving.
"""

import math
from collections.abc import Callable
from typing import Any

from sparsebox.core.point import Point
from sparsebox.core.verdict import Verdict
from sparsebox_kernels.vectors import max_abs

EQUATIONS, MINIMA = 1e-8, 1e-6  # the relative accuracy asked for, and the tolerance in units of 1
ROUNDING = 4e-14  # of the terms of a sum, with room for an estimate of them that falls short

_AT_REST = 1e-6  # the relative change of x, or of a fit's value, in the last step
_CRAWL = 1e-9  # of the value: a short step that gains more is on its way along a valley
_TINY = 1e-2  # in units below this the absolute tolerance says little, and a margin is needed
_MARGIN = 1e-3  # of what the test allows otherwise
_RESCALED_MARGIN = 3e-3  # nor does it say as much in units that had to be changed
_FAR, _FALLEN = 1e4, 1e-2  # x that has grown so, with an error that has not fallen so, has run off
_LARGEST_CUT = 1e-4  # of the goal at one time, since an infinite excess says nothing of the rest
_RARER = 10  # a test that failed is due again after a tenth more iterations, at the latest

# The error at a point as a multiple of what a relative change of x explains, and, if the flag is
# set, noise. It is a pure function of the three, though it may evaluate nearby.
Test = Callable[[Any, float, bool], float]


class Judge(Verdict):
    def __init__(
        self, accuracy: float, test: Test, *, fit: bool = False, can_run_off: bool = True
    ) -> None:
        """The test of a `fit` evaluates nothing. The others wait until they have a chance."""
        super().__init__(accuracy)
        self._test, self._fit, self._can_run_off = test, fit, can_run_off
        self._start: Point | None = None
        self._previous: Point | None = None
        self._due, self._due_nit = math.inf, 0
        self._tiny = self._rescaled = False

    def accepts(self, point: Point, optimality: float, nit: int) -> bool:
        if not point.optimality < math.inf:
            return False
        previous, self._previous = self._previous, point
        if self._start is None:
            self._start = point
            self._tiny = optimality < _TINY
        hopeful = min(optimality, point.optimality / max(1.0, self._start.optimality)) <= self._tol
        due = hopeful and (point.optimality <= self._due or nit >= self._due_nit)
        if not (due or self._fit):
            return False
        shortfall = self._shortfall(point, optimality, previous)
        if shortfall <= 1:
            self._due = math.inf
        elif due:
            cut = max(1 / shortfall, _LARGEST_CUT)
            self._due, self._due_nit = point.optimality * math.sqrt(cut), nit + 1 + nit // _RARER
            self.goal = min(self.goal, point.optimality * cut)
        return shortfall <= 1

    def settles_for(self, point: Point, optimality: float) -> bool:
        change = self._tol if optimality <= self._tol else ROUNDING
        return point.optimality < math.inf and self._judge(point, change, allow_noise=True) <= 1

    def tolerance(self, point: Point, optimality: float, solved: bool) -> float:
        """The tolerance for units of 1 if it gives the same verdict, and else the one implied."""
        if solved == (optimality <= self._tol):
            return self._tol
        if solved:
            return optimality / (point.excess or 1.0)
        return optimality / point.excess if point.excess > 1 else 0.0

    def change_units(self, least_factor: float) -> None:
        self._start = self._previous = None
        self._due, self.goal, self._rescaled = math.inf, self._tol, True

    def _shortfall(self, point: Point, optimality: float, previous: Point | None) -> float:
        """At most 1 if the solve may end here."""
        at_rest = previous is not None and self._is_at_rest(point, previous, optimality)
        if optimality > self._tol:
            return max(self._judge(point, ROUNDING), 0.0 if at_rest else 2.0)
        excess = self._judge(point, self._tol)
        if not self._tiny or optimality >= _TINY * self._tol * excess:
            return excess / (_RESCALED_MARGIN if self._rescaled else 1.0)
        return excess / (_MARGIN if at_rest else ROUNDING / self._tol)

    def _is_at_rest(self, point: Point, before: Point, optimality: float) -> bool:
        value, earlier = (p.scalars().get("fun", 0.0) for p in (point, before))
        if _TINY * optimality <= self._tol < optimality:
            return False  # the absolute tolerance is near, so the method may as well reach it
        if self._fit and optimality > self._tol:  # it may drift along a free gauge
            return math.isclose(value, earlier, rel_tol=_AT_REST)
        crawling = optimality > self._tol and not math.isclose(value, earlier, rel_tol=_CRAWL)
        return not crawling and max_abs(point.x - before.x) <= _AT_REST * max_abs(point.x)

    def _judge(self, point: Point, change: float, allow_noise: bool = False) -> float:
        start, excess = self._start, 0.0
        if start and self._can_run_off and change < self._tol and _has_run_off(point, start):
            excess = math.inf
        elif point.optimality:
            excess = self._test(point, change, allow_noise)
        point.excess = math.inf if math.isnan(excess) else excess
        return point.excess


def _has_run_off(point: Point, start: Point) -> bool:
    """To where the terms dwarf any error."""
    far = max_abs(point.x) > _FAR * max_abs(start.x)
    return far and point.optimality > _FALLEN * start.optimality
