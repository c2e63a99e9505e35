"""The function that a projected search works on (Zhang 2023, 3.2.2):

    psi(a) = f(clip(x + a p))

Here x is the iterate, p the direction, a the step length, and clip the projection onto the box.
A kink is a step at which a variable reaches its bound. There the left and right derivatives of
psi can differ.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.threads import ThreadPool
from sparsebox.core.types import Mask, Vector
from sparsebox_kernels.methods import paths

_FEW_KINKS = 16  # With more in an interval, psi looks smooth.


class Smooth(Protocol):
    """A function to search on. Its points have `x`, `value` and `has_gradient`."""

    moving: Mask  # scratch space that marks the variables a longer step would still move
    pool: ThreadPool

    def buffer(self) -> Vector:
        """Return an array for a trial x. The next call of `evaluate` takes ownership of it."""

    def evaluate(self, x: Vector) -> Any: ...

    def gradient(self, point: Any) -> Vector: ...

    def noise(self, value: float) -> float:
        """Return the largest change in this value of f that rounding error could explain."""


@dataclass(slots=True)
class Trial:
    """A step, with psi(step) - psi(0) and the one-sided derivatives, which are NaN if unknown."""

    step: float
    point: Any
    change: float
    left: float
    right: float


class Path:
    def __init__(self, function: Smooth, start: Any, p: Vector, slope: float, box: Box) -> None:
        """`slope` is the right derivative at 0, and must be negative."""
        self._function, self._p, self._box = function, p, box
        self.origin = Trial(0.0, start, 0.0, slope, slope)

    def at(self, step: float, ceiling: float, kink: bool = False) -> Trial:
        """Evaluate psi. The gradient is not asked for where the change is above `ceiling`."""
        function, start, p, box = self._function, self.origin.point, self._p, self._box
        x, moving, run = function.buffer(), function.moving, function.pool.run
        run(lambda k: paths.project_step(start.x[k], p[k], *box.sides(k), step, x[k], moving[k]))
        if kink:  # Put the variables of this kink exactly on their bounds, whatever the rounding.
            index = np.flatnonzero(self._kink_steps(slice(None)) == step)
            x[index], moving[index] = self._ends(index), False
        point = function.evaluate(x)
        change, noise = point.value - start.value, function.noise(start.value)
        if not abs(change) < math.inf:
            return Trial(step, point, math.inf, math.nan, math.nan)
        if change > max(ceiling, noise) and not point.has_gradient:
            return Trial(step, point, change, math.nan, math.nan)
        g = function.gradient(point)
        left = right = sum(run(lambda k: paths.moving_slope(g[k], p[k], moving[k])))
        if not abs(right) < math.inf:
            return Trial(step, point, math.inf, math.nan, math.nan)
        if kink:
            left += float(g[index] @ p[index])
        if abs(change) <= noise:  # Rounding hides the change, but the gradients still show it.
            g0 = function.gradient(start)
            estimate = sum(run(lambda k: paths.chord_change(start.x[k], x[k], g0[k], g[k])))
            change = estimate if abs(estimate) <= 2 * noise else change
        return Trial(step, point, change, left, right)

    def kinks(self, a: float, b: float) -> Vector | None:
        """The kinks strictly between a and b, the nearest to a first; None if there are many."""
        low, high = min(a, b), max(a, b)
        index = np.empty(_FEW_KINKS, np.int32)
        arrays = self.origin.point.x, self._p, self._box.lb, self._box.ub
        between = math.nextafter(low, high), math.nextafter(high, low)
        count = paths.find_kinks(*arrays, *between, index)
        if count > _FEW_KINKS:
            return None
        steps = np.unique(self._kink_steps(index[:count])) if count else np.empty(0)
        return steps if a < b else steps[::-1]

    def _ends(self, index: Any) -> Vector:
        return np.where(self._p[index] > 0, self._box.ub[index], self._box.lb[index])

    def _kink_steps(self, index: Any) -> Vector:
        return (self._ends(index) - self.origin.point.x[index]) / self._p[index]
