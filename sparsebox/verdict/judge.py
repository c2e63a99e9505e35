"""The default verdict: when to apply a problem's test, and when to stop improving on it."""

import math
from collections.abc import Callable
from typing import Any

from sparsebox.core.point import Point
from sparsebox.core.types import Vector
from sparsebox.core.verdict import Verdict
from sparsebox_kernels.vectors import max_abs

EQUATIONS, MINIMA = 1e-8, 1e-6  # the relative accuracy asked for, and the tolerance in units of 1

# A small backward error can hide a large error in x. So a point that passes ends the solve only
# if the absolute tolerance agrees, or it passes by a margin and x is at rest, or to rounding.
_MARGIN, _AT_REST, _ROUNDING = 1e-3, 1e-6, 1e-14
_COMPARABLE = 1e-2  # the absolute tolerance says nothing if the test implies one this much lower
_STUCK = 0.1  # the margin once a further stage has failed to better the point
_LARGEST_CUT = 1e-4  # of the goal at one time, since an infinite excess says nothing of the rest

# The error at a point, as a multiple of what is allowed; the flag also allows for noise.
# It is a pure function of the two, though it may evaluate the user's functions nearby.
Test = Callable[[Any, float, bool], float]


class Judge(Verdict):
    def __init__(self, accuracy: float, test: Test, *, fit: bool = False) -> None:
        """The test of a `fit` evaluates nothing, and bounds the fall in its value directly.

        The others are applied only when the optimality gives them a chance.
        """
        super().__init__(accuracy)
        self._test, self._fit, self._rescaled = test, fit, False
        self._hopeful: float | None = None  # the optimality from which a point may pass
        self._due, self._due_nit = math.inf, 0
        self._previous: Point | None = None

    def accepts(self, point: Point, optimality: float, nit: int) -> bool:
        previous, self._previous = self._previous, point
        if not point.optimality < math.inf:
            return False
        if self._hopeful is None:
            self._hopeful = self._tol * max(1.0, point.optimality)
        waited = point.optimality <= self._due or nit >= self._due_nit
        if not (due := waited and point.optimality <= self._hopeful) and not self._fit:
            return False
        excess = self._judge(point, allow_noise=False)
        shortfall = excess / self._margin(point, previous, optimality)
        if shortfall <= 1:
            self._due = math.inf
        elif due:
            cut = max(1 / shortfall, _LARGEST_CUT)
            self._due, self._due_nit = point.optimality * math.sqrt(cut), nit + 1 + nit // 10
            self.goal = min(self.goal, point.optimality * cut)
        return shortfall <= 1

    def settles_for(self, point: Point, stalls: float) -> bool:
        margin = 1.0 if stalls == math.inf else _STUCK if stalls > 1 else _MARGIN
        return point.optimality < math.inf and self._judge(point, True, margin) <= 1

    def tolerance(self, point: Point, optimality: float, solved: bool) -> float:
        """The tolerance for units of 1 if it gives the same verdict, and else the one implied."""
        if solved == (optimality <= self._tol):
            return self._tol
        if solved:
            return optimality / max(point.excess, _MARGIN)
        return optimality / point.excess if point.excess > 1 else 0.0  # it never came to the test

    def change_units(self, least_factor: float) -> None:
        self._rescaled, self._hopeful, self._previous = True, self._tol, None
        self._due, self.goal = math.inf, self._tol

    def _margin(self, point: Point, previous: Point | None, optimality: float) -> float:
        """The excess at which this point may end the solve."""
        implied = optimality / point.excess / self._tol if point.excess else 1.0
        if optimality <= self._tol and implied >= _COMPARABLE and not self._rescaled:
            return 1.0
        if previous is None:
            return _MARGIN
        if self._fit and _COMPARABLE * optimality > self._tol and _same_value(point, previous):
            return 1.0
        return _MARGIN if _at_rest(point.x, previous.x) else _ROUNDING / self._tol

    def _judge(self, point: Point, allow_noise: bool, margin: float = 1.0) -> float:
        excess = self._test(point, margin * self._tol, allow_noise) if point.optimality else 0.0
        point.excess = math.inf if math.isnan(excess) else excess
        return point.excess


def _at_rest(x: Vector, before: Vector) -> bool:
    return max_abs(x - before) <= _AT_REST * max_abs(x)


def _same_value(point: Point, before: Point) -> bool:
    return math.isclose(point.scalars()["fun"], before.scalars()["fun"], rel_tol=_AT_REST)
