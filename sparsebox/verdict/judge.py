"""When to apply the default test, and what accuracy to aim at meanwhile.

While a stage makes progress or is still to come, a solve ends only at a point that meets a tighter
`Demand`. At the end the best point gets the plain test, which any such point passes too.
"""

import math
from collections.abc import Callable
from typing import Any

from sparsebox.core.factor import Factor
from sparsebox.core.point import Certificate, Point
from sparsebox.core.verdict import Verdict
from sparsebox.verdict.certificate import Demand

_REQUIRED_REDUCTION = 1e-4  # In tiny units, every point would be within an absolute tolerance.
_WITHIN_REACH = 100  # From this multiple of the tolerance, a method can often reach it.
_MIN_GOAL_FACTOR = 1e-4  # An infinite excess says nothing of how far there is to go.
_RETEST_DIVISOR = 10  # A failed test is due again once the iterations have grown by a tenth.
_TAIL_REDUCTION = 1e-50  # A residual that falls so far, and comes no nearer to passing, is a tail.
_NEARER = 0.01  # A backward error that falls by this factor has come nearer.


class Judge(Verdict):
    _due: float  # A failed test is due again at this optimality, or at the iteration `_due_nit`.
    _due_nit: int
    _mark: tuple[float, float] | None  # the optimality and the backward error, when that last fell
    _last_asked: tuple[Point, Demand] | None

    def __init__(
        self,
        accuracy: float,
        certify: Callable[[Any, Factor | None, Demand], Certificate],
        *,
        eager: bool = False,
        leaves_tails: bool = False,
    ) -> None:
        """An `eager` test is cheap to fail, so it is applied even while the optimality is large."""
        super().__init__(accuracy)
        self._certify, self._eager, self._leaves_tails = certify, eager, leaves_tails
        self.given_tol, self._first_optimality = 0.0, math.nan
        self.start_again()

    def accepts(self, point: Point, optimality: float, nit: int, factor: Factor | None) -> bool:
        if not (own := point.optimality) < math.inf:
            return False
        if math.isnan(self._first_optimality):
            self._first_optimality = own
        is_near = min(optimality, own / max(1.0, self._first_optimality)) <= self._tol
        is_due = own <= self._due or nit >= self._due_nit
        if not (is_due and (is_near or self._eager)):
            return False
        if self._tol < optimality <= _WITHIN_REACH * self._tol:
            excess = optimality / self._tol
        else:
            reduced = _REQUIRED_REDUCTION * self._first_optimality
            limit = min(self._limit(point, optimality), reduced)
            demand = Demand(limit, allows_noise=False, absolute=limit)
            point.certificate = self._certify(point, factor, demand)
            excess = point.certificate.excess
        if excess <= 1:
            self._due = math.inf
        elif is_near:
            self._aim_lower(point, excess, nit)
        return bool(excess <= 1)

    def accepts_after_stall(self, point: Point, optimality: float, is_final: bool) -> bool:
        if not point.optimality < math.inf:
            return False
        limit = self._limit(point, optimality)
        demand = Demand(math.inf if is_final else limit, allows_noise=True, absolute=limit)
        if self._last_asked != (point, demand):
            point.certificate = self._certify(point, None, demand)
            self._last_asked = point, demand
        return point.certificate is not None and point.certificate.passes

    def tolerance(self, point: Point, optimality: float, solved: bool) -> float:
        """The default if that gives the same verdict, else the tolerance that the test implies."""
        if solved == (optimality <= self._tol):
            return self._tol
        excess = math.inf if point.certificate is None else float(point.certificate.excess)
        if solved:
            return optimality / (excess or 1.0)
        implied = optimality / excess if excess > 1 else 0.0
        return implied if optimality else -math.inf

    def change_units(self, least_factor: float) -> None:
        self._first_optimality = math.nan
        self.start_again()

    def start_again(self) -> None:
        self.goal, self.is_on_a_tail = self._tol, False
        self._due, self._due_nit = math.inf, 0
        self._mark = self._last_asked = None

    def _limit(self, point: Point, optimality: float) -> float:
        """The absolute tolerance in the method's units. `optimality` is in the user's."""
        return self._tol * (point.optimality / optimality) if optimality else math.inf

    def _aim_lower(self, point: Point, excess: float, nit: int) -> None:
        """After a failed test, lower the goal, put off the next test, and look for a tail."""
        cut = max(_MIN_GOAL_FACTOR, 1 / excess)
        self.goal = min(self.goal, point.optimality * cut) or self.goal
        self._due = point.optimality * math.sqrt(cut)
        self._due_nit = nit + 1 + nit // _RETEST_DIVISOR
        if point.certificate is not None and self._leaves_tails:
            error = point.certificate.backward_error
            if self._mark is None or error < _NEARER * self._mark[1]:
                self._mark = point.optimality, error
            has_fallen = point.optimality < _TAIL_REDUCTION * self._mark[0]
            self.is_on_a_tail = has_fallen or point.certificate.faded
