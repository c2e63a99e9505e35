"""Lengths along a curve, in units that depend neither on the mesh nor on those of x and p."""

import numpy as np

from sparsebox.core.types import Vector
from sparsebox_kernels.vectors import dot, max_abs

_LEAST_SHARE = 1e-2  # A variable that has hardly moved yet gets this share of the largest unit.
_LEAST_RANGE = 0.1  # times max |x|; the first tangent may promise no change at all
_MAX_FIRST_CHANGE = 10  # times max |x|; beside a fold the first tangent promises far more
_ZERO_SHARE = 1e-8  # A first x so far below its guess is zero but for its error, and sets no unit.


class Metric:
    """p is measured by the span. Each variable's unit is the range that it has covered so far."""

    def __init__(
        self, y: Vector, null: Vector, width: float, units: Vector | None, guess_size: float
    ) -> None:
        self._low, self._high, self._width = y[:-1].copy(), y[:-1].copy(), width
        self._first = np.abs(null[:-1]) * width if units is None else units
        if units is None and (size := max_abs(y[:-1])):
            size = guess_size if size <= _ZERO_SHARE * guess_size else size
            self._first = np.minimum(self._first, _MAX_FIRST_CHANGE * size)
        self.visit(y)
        self.first_size = float(self.units[:-1].max())

    def visit(self, y: Vector) -> None:
        np.minimum(self._low, y[:-1], out=self._low)
        np.maximum(self._high, y[:-1], out=self._high)
        units = np.maximum(self._first, self._high - self._low)
        largest = max(max_abs(units), _LEAST_RANGE * max_abs(y[:-1])) or 1.0
        self.units = np.append(np.maximum(units, _LEAST_SHARE * largest), self._width)
        self.weights = self.units**-2 / units.size
        self.weights[-1] *= units.size

    def dot(self, a: Vector, b: Vector) -> float:
        return dot(self.weights * a, b)

    def norm(self, a: Vector) -> float:
        return self.dot(a, a) ** 0.5

    def largest(self, a: Vector) -> float:
        return max_abs(a / self.units)

    def unit(self, a: Vector) -> Vector:
        return a / self.norm(a)
