"""Measuring the size of a function's terms, and its noise, by small random moves of x."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.types import EPS, Vector
from sparsebox_kernels.probing.probes import keep_largest_change, random_move
from sparsebox_kernels.vectors import dot

MIN_RELATIVE_STEP = 1e-10  # A shorter move of x may not show above rounding.
_DIRECTIONS = 3  # A row's terms may cancel along one move.
_THOROUGH_DIRECTIONS = 6  # Among a million rows, some cancel along all three.
STEP_MAGNIFICATION = 100  # A probe moves this much further than the change that it measures.
_NOISE_STEP = 1e-6  # Third-order terms are then below rounding, while single precision shows.
_NOISE_DISTANCE = 1e-4  # Noise is measured this far from x.
_SIGNAL_STEP = 1e-2  # Over this share of x, the true change dwarfs any noise.
_MAX_GROWTH = 1e5  # A row that outgrows a parabola on the way there shows curvature, not noise.
_NOISE_FACTOR = 4  # A few samples underestimate the worst case.
_MAX_NOISE_TO_SIGNAL = 0.1  # Anything rougher is taken for the function's own shape.
_VALUE_STEPS = 1e-10, -2e-10, 3e-10  # These change how f rounds, but show no curvature.

Function = Callable[[Vector], Vector]


class Probes:
    """Evaluates a function at random points of the box near x, where its value is `value`."""

    def __init__(
        self, evaluate: Function, box: Box, x: Vector, value: Vector, thorough: bool = False
    ) -> None:
        self._evaluate, self._box, self._x, self._value = evaluate, box, x, value
        self._directions = _THOROUGH_DIRECTIONS if thorough else _DIRECTIONS

    def effects(self, size: Vector, change: float) -> Iterator[Vector]:
        """Yield a growing estimate of change * |J| size after each move.

        Near a pole it stays a small part of the value, although |J| is huge there.
        """
        step = max(STEP_MAGNIFICATION * change, MIN_RELATIVE_STEP)
        largest = np.zeros(self._value.size)
        for move in self._moves(step * size):
            keep_largest_change(self._evaluate(self._x + move), self._value, largest)
            yield largest * (change / step)

    def noise(self, size: Vector, to_explain: Vector | float = 0.0) -> Vector | None:
        """Estimate each row's noise by third differences some way from x.

        Noise is everywhere, while a jump, a kink or a pole that has drawn x to it is not. Return
        None at once if `to_explain` is too large to be noise.
        """
        f, steps = self._evaluate, _SIGNAL_STEP * self.short_of_bounds(size)
        signal, noise, near, far = np.zeros((4, self._value.size))
        for away in self._moves(steps):
            keep_largest_change(f(self._x + away), self._value, signal)
        if (to_explain > _MAX_NOISE_TO_SIGNAL * signal).any():
            return None
        for away in self._moves(steps * (_NOISE_DISTANCE / _SIGNAL_STEP)):
            there = self._x + away
            h = (there - away * (_NOISE_STEP / _NOISE_DISTANCE / 3)) - there
            first, second, third, last = (f(there + k * h) for k in range(4))
            keep_largest_change(last - 3 * (third - second), first, noise)
            keep_largest_change(first, self._value, far)
            close_by = self._x + away * (_NOISE_STEP / _NOISE_DISTANCE)
            keep_largest_change(f(close_by), self._value, near)
        noise *= _NOISE_FACTOR
        is_steep = (far > _MAX_GROWTH * near) & (near > 0)
        return np.where((noise <= _MAX_NOISE_TO_SIGNAL * signal) & ~is_steep, noise, 0.0)

    def quadratic_terms(self, size: Vector) -> Vector:
        """Estimate the second-order terms, which remain at a multiple root where J vanishes.

        They must show over a short move too, where those of an exponential's tail do not.
        """
        f, estimates = self._evaluate, []
        for step in (_SIGNAL_STEP, _NOISE_STEP):
            largest = np.zeros(self._value.size)
            for h in self._moves(step * self.short_of_bounds(size)):
                keep_largest_change(2 * f(self._x + h / 2) - f(self._x + h), self._value, largest)
            estimates.append(2 * largest / step**2)
        return np.minimum(*estimates)

    def short_of_bounds(self, size: Vector) -> Vector:
        """Limit each size to max(|x|, the gap to a bound), the scale on which a logarithm bends."""
        to_bound = np.minimum(self._x - self._box.lb, self._box.ub - self._x)
        return np.minimum(size, np.maximum(np.abs(self._x), to_bound))

    def _moves(self, steps: Vector) -> Iterator[Vector]:
        """Yield random moves, the last opposite to the first, at most half way to a bound."""
        # The opposite move adds something only if f is nonlinear, and a test may end before it.
        others = [(seed, 1.0) for seed in range(2, self._directions)]
        for seed, sign in [(0, 1.0), *others, (0, -1.0)]:
            move = np.empty(steps.size)
            random_move(self._x, steps, self._box.lb, self._box.ub, seed, sign, move)
            yield move


def value_noise(
    value_at: Callable[[Vector], float], box: Box, x: Vector, value: float, gradient: Vector
) -> float:
    """The rounding error in f, from its departure from its tangent over tiny steps."""
    largest, room = 0.0, np.minimum(x - box.lb, box.ub - x)
    for share in _VALUE_STEPS:
        near = x + np.where(abs(share * x) < room, share * x, 0.0)
        error = abs(value_at(near) - value - dot(gradient, near - x))
        largest = max(largest, error) if error < np.inf else largest
    return _NOISE_FACTOR * largest


def ratio(error: float, allowed: float) -> float:
    """Return |error| / allowed, with 0 / 0 taken as 0."""
    if error == 0:
        return 0.0
    return abs(error) / allowed if allowed else math.inf


def unless_constant(allowed: Vector) -> Vector:
    """Replace a zero allowance by 2 eps: a row that is constant in x has no terms to scale by."""
    return np.where(allowed > 0, allowed, 2 * EPS)
