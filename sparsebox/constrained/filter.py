"""The filter of Waechter and Biegler 2006, which accepts progress in either violation or value."""

import math

from sparsebox.core.types import EPS


class Filter:
    def __init__(self, violation: float) -> None:
        self._most, self._small = 1e4 * max(1.0, violation), 1e-4 * max(1.0, violation)
        self._corners: list[tuple[float, float]] = []

    def clear(self) -> None:
        self._corners.clear()

    def forbid(self, violation: float, value: float) -> None:
        self._corners.append(((1 - 1e-5) * violation, value - 1e-8 * violation))

    def allows(self, violation: float, value: float) -> bool:
        if not (violation < self._most and abs(value) < math.inf):
            return False
        return all(violation < a or value < b + 10 * EPS * abs(b) for a, b in self._corners)

    def accepts(
        self, old: tuple[float, float], new: tuple[float, float], step: float, slope: float
    ) -> bool:
        """Judge a step between (violation, value) pairs, and remember the old pair if need be."""
        if not self.allows(*new):
            return False
        violation, value = old
        change = new[1] - value - 10 * EPS * abs(value)
        seeks_value = slope < 0 and step * min(-slope, 1e100) ** 2.3 > min(violation, 1e100) ** 1.1
        if seeks_value and change <= 1e-8 * step * slope:
            return True
        if seeks_value and violation <= self._small:
            return False
        if new[0] <= (1 - 1e-5) * violation or change <= -1e-8 * violation:
            self.forbid(*old)
            return True
        return False
