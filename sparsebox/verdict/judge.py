"""When to apply a problem's default test. The tests are in `equations` and `minima`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from sparsebox.core.point import Point
from sparsebox.core.verdict import Verdict

EQUATIONS, MINIMA = 1e-8, 1e-6  # the relative accuracy asked for, and the tolerance in units of 1
ROUNDING = 4e-14  # of the terms of a sum, with room for an estimate of them that falls short
CORRECTION = 1e-6  # the relative error in x that the linear model may still show
ROUGH = 1e-3  # the same, where rounding keeps the method from doing better
GROWN = 100  # x that has grown by this factor may have run off, so its size proves nothing

_FALL = 1e-4  # of the start's optimality: in tiny units every point is within the tolerance
_WITHIN_REACH = 100  # times the tolerance: from so near, a method can often still reach it
_LARGEST_CUT = 1e-4  # of the goal at one time, since an infinite excess says nothing of the rest
_RARER = 10  # a test that failed is due again after a tenth more iterations, at the latest


class Occasion(NamedTuple):
    """What a test knows besides the point."""

    start: Any
    limit: float  # an error above this is excused by rounding alone
    stalled: bool  # whether the method has got no further

    def accuracy(self, optimality: float) -> float:
        """The share of its terms that a slope, or a possible fall in f, may be."""
        return MINIMA if optimality <= self.limit or self.stalled else ROUNDING


# The error at a point, as a multiple of what is allowed. It may evaluate the functions nearby.
Test = Callable[[Any, Occasion], float]


class Judge(Verdict):
    def __init__(self, accuracy: float, test: Test, *, eager: bool = False) -> None:
        """An `eager` test is cheap to fail. The others wait until they have a chance."""
        super().__init__(accuracy)
        self._test, self._eager, self.given_tol = test, eager, 0.0
        self._start: Point | None = None
        self._due, self._due_nit = math.inf, 0

    def accepts(self, point: Point, optimality: float, nit: int) -> bool:
        if not point.optimality < math.inf:
            return False
        start = self._start = self._start or point
        hopeful = min(optimality, point.optimality / max(1.0, start.optimality)) <= self._tol
        due = point.optimality <= self._due or nit >= self._due_nit
        if not (due and (hopeful or self._eager)):
            return False
        within_reach = self._tol < optimality <= _WITHIN_REACH * self._tol
        excess = optimality / self._tol if within_reach else self._judge(point, optimality, False)
        if excess <= 1:
            self._due = math.inf
        elif hopeful:
            cut = max(1 / excess, _LARGEST_CUT)
            self._due, self._due_nit = point.optimality * math.sqrt(cut), nit + 1 + nit // _RARER
            self.goal = min(self.goal, point.optimality * cut)
        return excess <= 1

    def settles_for(self, point: Point, optimality: float) -> bool:
        return point.optimality < math.inf and self._judge(point, optimality, True) <= 1

    def tolerance(self, point: Point, optimality: float, solved: bool) -> float:
        """The tolerance for units of 1 if it gives the same verdict, and else the one implied."""
        if solved == (optimality <= self._tol):
            return self._tol
        if solved:
            return optimality / (point.excess or 1.0)
        return optimality / point.excess if point.excess > 1 else 0.0

    def change_units(self, least_factor: float) -> None:
        self._start, self._due, self.goal = None, math.inf, self._tol

    def _judge(self, point: Point, optimality: float, stalled: bool) -> float:
        """`optimality` is in the user's units, and the point's own in those of the method."""
        start, excess = self._start or point, 0.0
        if point.optimality:
            limit = self._tol * (point.optimality / optimality) if optimality else math.inf
            limit = limit if stalled else min(limit, _FALL * start.optimality)
            excess = self._test(point, Occasion(start, limit, stalled))
        point.excess = math.inf if math.isnan(excess) else excess
        return point.excess
