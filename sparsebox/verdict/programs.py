"""What constraints add to the test of a minimum: their violation, and the duality gap."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.factor import Factor
from sparsebox.core.point import Certificate
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.sparse.matrices import column_term_sizes, term_sizes
from sparsebox.verdict.certificate import (
    MINIMUM_RTOL,
    NEGLIGIBLE_CHANGE,
    RUN_OFF_RATIO,
    Demand,
    Scales,
    refusal,
)
from sparsebox.verdict.minima import Measured, Minimum
from sparsebox.verdict.plateaus import has_faded, holds_only_at_infinity
from sparsebox.verdict.probes import unless_constant
from sparsebox_kernels.probing.errors import worst_ratio
from sparsebox_kernels.vectors import dot, max_abs

_VIOLATION_RTOL = 0.1 * MINIMUM_RTOL  # A violation is a first-order error, unlike the fall in f.


@dataclass(frozen=True)
class Constrained(Minimum):
    rows: Vector
    sides: Box
    jacobian: Matrix
    multipliers: Vector
    rows_at: Callable[[Vector], Vector]

    def backward(self, scales: Scales, factor: Factor | None, demand: Demand) -> Measured:
        return _MeasuredProgram(self, scales, factor, demand)


class _MeasuredProgram(Measured):
    at: Constrained
    has_rows = True
    is_feasible = False

    def backward_excess(self) -> float:
        at, y = self.at, self.at.multipliers
        if 0 < max_abs(self.size) < EPS * self.scales.one and not self.scales.typical.any():
            # From a start at zero to a solution at zero, nothing else gives x a size.
            self.size = np.full(at.x.size, EPS * self.scales.one)
            self.linear = dot(np.abs(at.gradient), self.size)
        self._violations = at.sides.excess(at.rows)
        self._reach = term_sizes(at.jacobian, self.size)
        own = term_sizes(at.jacobian, np.where(self.scales.typical > 0, self.size, at.x))
        allowed = np.minimum(_VIOLATION_RTOL * self._reach, self.demand.absolute)
        allowed = unless_constant(np.maximum(allowed, NEGLIGIBLE_CHANGE * own))
        violation = worst_ratio(self._violations, allowed)
        if violation > 1 or not max_abs(at.gradient):  # No gradient needs no multipliers.
            return violation
        distances = np.abs(np.where(y > 0, at.sides.ub - at.rows, at.rows - at.sides.lb))
        self.row_gap = dot(np.abs(y), np.minimum(distances, self._reach))
        self.cancelled = self.rtol * (np.abs(at.gradient) + column_term_sizes(at.jacobian, y))
        # Negligible multipliers could be dropped, and with them the slope where f is flat.
        if (idle := np.abs(y) * self._reach <= NEGLIGIBLE_CHANGE * self.linear).any():
            self.cancelled += (at.gradient == 0) * column_term_sizes(at.jacobian, y * idle)
        self.is_feasible = True
        has_grown = max_abs(at.x) > RUN_OFF_RATIO * max_abs(self.scales.start)
        if not has_grown and (excess := self.stationarity()) <= 1:
            return max(violation, excess)  # This spares the probes, each of which costs a Jacobian.
        return max(violation, super().backward_excess())

    def may_level_off(self) -> bool:
        return self.is_feasible and super().may_level_off()

    def forward(self) -> Certificate:
        if self._holds_only_at_infinity():
            return refusal("The constraints seem to hold only as x runs off to infinity.")
        if not max_abs(self.at.gradient):
            return Certificate(0.0, remark="f is flat here, so only the constraints were checked.")
        return super().forward()

    def onward(self) -> float:
        """The way may leave the constraints, so it can only show that x is running off."""
        return super().onward() if max_abs(self.at.x) > max_abs(self.scales.start) else 0.0

    def lowers_value(self, d: Vector, gain: float) -> bool:
        return True  # f along the step shows nothing, since the step may leave the constraints.

    def _holds_only_at_infinity(self) -> bool:
        at, flat = self.at, self.at.sides.fixed & (self._reach == 0)

        def errors_at(x: Vector) -> Vector:
            return at.sides.excess(at.rows_at(x))

        def changes(x: Vector) -> Vector:
            return flat * (errors_at(x) - self._violations)

        where = self.scales, at.box
        if flat.any() and has_faded(changes, 0.0, at.x, True, *where):
            return True
        return holds_only_at_infinity(errors_at, self._violations, at.jacobian, at.x, *where)
