"""The filter of Waechter and Biegler 2006, which accepts progress in either violation or value.

theta is the constraint violation and phi the barrier function ("value"). For a step length a, let
slope be the derivative of phi along the direction, and let + mark the trial point:

    (19) switching:  slope < 0 and a * (-slope)^s_phi > theta^s_theta
    (20) Armijo:     phi+ <= phi + eta_phi * a * slope
    (18) progress:   theta+ < (1 - gamma_theta) * theta  or  phi+ <= phi - gamma_phi * theta

A trial that no stored pair ("corner") dominates passes if (19) and (20) hold. Otherwise it passes
by (18), unless (19) holds and theta <= theta_min, and the old pair then joins the filter.
"""

import math

from sparsebox.core.constants import MAX_POWER_BASE, MERIT_ROUNDING

# The paper's values. The limits on theta are multiples of max(1, first violation).
_THETA_MIN = 1e-4
_GAMMA_THETA = 1e-5
_GAMMA_PHI = 1e-8
_ETA_PHI = 1e-8
_S_THETA = 1.1
_S_PHI = 2.3
_THETA_MAX = 10  # The paper's 1e4 lets a fall in f pay for a violation that is slow to remove.

# The relative margins of `CoarseFilter`, far wider than those of the search.
_VIOLATION_DECREASE = 0.1
_VALUE_DECREASE = 1e-4


class Filter:
    def __init__(self, violation: float) -> None:
        first = max(1.0, violation)
        self._theta_max, self._theta_min = _THETA_MAX * first, _THETA_MIN * first
        self._corners: list[tuple[float, float]] = []

    def clear(self) -> None:
        self._corners.clear()

    def forbid(self, violation: float, value: float) -> None:
        """Add the pair to the filter, less its margins, as in (22)."""
        self._corners.append(((1 - _GAMMA_THETA) * violation, value - _GAMMA_PHI * violation))

    def allows(self, violation: float, value: float) -> bool:
        if not (violation < self._theta_max and abs(value) < math.inf):
            return False
        return all(violation < a or value < b + MERIT_ROUNDING * abs(b) for a, b in self._corners)

    def accepts(
        self, old: tuple[float, float], new: tuple[float, float], step: float, slope: float
    ) -> bool:
        """Judge a step between (violation, value) pairs, and remember the old pair if need be."""
        if not self.allows(*new):
            return False
        violation, value = old
        change = new[1] - value - MERIT_ROUNDING * abs(value)
        switching = slope < 0 and step * _power(-slope, _S_PHI) > _power(violation, _S_THETA)
        if switching and change <= _ETA_PHI * step * slope:  # (19) and (20)
            return True
        if switching and violation <= self._theta_min:
            return False
        if new[0] < (1 - _GAMMA_THETA) * violation or change <= -_GAMMA_PHI * violation:  # (18)
            self.forbid(*old)
            return True
        return False


class CoarseFilter:
    """A filter on the violation and f with wide margins, which tells progress from a stall."""

    def __init__(self, feasible: float) -> None:
        """All violations below `feasible` count as equal."""
        self._feasible = feasible
        self._corners: list[tuple[float, float]] = []

    def admits(self, violation: float, value: float) -> bool:
        """Whether the pair passes. If so, it joins the filter."""
        violation = max(violation, self._feasible)
        if passes := is_undominated(violation, value, self._corners):
            corner = (1 - _VIOLATION_DECREASE) * violation, value - _VALUE_DECREASE * abs(value)
            self._corners.append(corner)
        return passes


def is_undominated(violation: float, value: float, corners: list[tuple[float, float]]) -> bool:
    """Whether the pair is below each corner in at least one of its two measures."""
    return all(violation < a or value < b for a, b in corners)


def _power(base: float, exponent: float) -> float:
    return min(base, MAX_POWER_BASE) ** exponent
