"""The filter of Waechter and Biegler 2006, which accepts progress in either violation or value."""

import math

from sparsebox.core.stagnation import GOOD_FALL
from sparsebox.core.types import EPS

# The paper's constants; its theta is the violation, and its phi the value.
_THETA_MIN = 1e-4  # times the first violation
_GAMMA_THETA, _GAMMA_PHI, _ETA_PHI = 1e-5, 1e-8, 1e-8
_S_THETA, _S_PHI = 1.1, 2.3
# Times the first violation. The paper's 1e4 lets f buy a violation that is slow to remove.
_THETA_MAX = 10
_ROUNDING = 10 * EPS  # section 3.10
_HUGE = 1e100  # its powers are still finite

# The least falls that count as progress. They are far wider than the filter's own margins.
_FALL_IN_VIOLATION, _FALL_IN_VALUE = 0.1, 1e-4


class Filter:
    def __init__(self, violation: float) -> None:
        first = max(1.0, violation)
        self._most, self._small = _THETA_MAX * first, _THETA_MIN * first
        self._corners: list[tuple[float, float]] = []

    def clear(self) -> None:
        self._corners.clear()

    def forbid(self, violation: float, value: float) -> None:
        """(22)."""
        self._corners.append(((1 - _GAMMA_THETA) * violation, value - _GAMMA_PHI * violation))

    def allows(self, violation: float, value: float) -> bool:
        if not (violation < self._most and abs(value) < math.inf):
            return False
        return all(violation < a or value < b + _ROUNDING * abs(b) for a, b in self._corners)

    def accepts(
        self, old: tuple[float, float], new: tuple[float, float], step: float, slope: float
    ) -> bool:
        """Judge a step between (violation, value) pairs, and remember the old pair if need be."""
        if not self.allows(*new):
            return False
        violation, value = old
        change = new[1] - value - _ROUNDING * abs(value)
        # The switching condition (19), the Armijo condition (20), or else progress (18).
        switching = slope < 0 and step * _power(-slope, _S_PHI) > _power(violation, _S_THETA)
        if switching and change <= _ETA_PHI * step * slope:
            return True
        if switching and violation <= self._small:
            return False
        if new[0] < (1 - _GAMMA_THETA) * violation or change <= -_GAMMA_PHI * violation:
            self.forbid(*old)
            return True
        return False


class FilterStagnation:
    """Detected once `iterations` in a row neither pass a wide filter nor lower the optimality."""

    def __init__(self, iterations: int, feasible: float) -> None:
        self._iterations, self._feasible, self._idle = iterations, feasible, 0
        self._corners: list[tuple[float, float]] = []
        self._optimality = math.inf

    @property
    def detected(self) -> bool:
        return self._idle >= self._iterations

    def record(self, violation: float, value: float, optimality: float) -> None:
        violation = max(violation, self._feasible)
        self._idle += 1
        if is_undominated(violation, value, self._corners):
            corner = (1 - _FALL_IN_VIOLATION) * violation, value - _FALL_IN_VALUE * abs(value)
            self._corners.append(corner)
            self._idle = 0
        if optimality < (1 - GOOD_FALL) * self._optimality:
            self._optimality, self._idle = optimality, 0


def is_undominated(violation: float, value: float, corners: list[tuple[float, float]]) -> bool:
    """Whether the pair is below each corner in at least one of its two measures."""
    return all(violation < a or value < b for a, b in corners)


def _power(base: float, exponent: float) -> float:
    return min(base, _HUGE) ** exponent
