"""How a function responds to small relative changes of x: the size of its terms, and its noise."""

from collections.abc import Callable, Iterator

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.types import EPS, Vector
from sparsebox_kernels.probing.probes import keep_largest_change, random_move
from sparsebox_kernels.vectors import max_abs

_DIRECTIONS, _THOROUGH = 3, 6  # a row's terms may cancel along one, and among a million along three
_OVERSHOOT, _LEAST_STEP = 100, 1e-10  # a probe must show above rounding, and stay below curvature
_NOISE_STEP = 1e-6  # third derivatives are far below rounding here, and single precision shows
_SIGNAL_STEP = 1e-2  # long enough for a real change to dwarf any noise
NOISE_FACTOR = 4  # a few samples underestimate the worst case
_CLEAR = 0.1  # noise above this share of the signal is a jump or a pole

Function = Callable[[Vector], Vector]


def sizes(x: Vector, typical: Vector, one: float = 1.0) -> Vector:
    """|x|, but at least each variable's typical size, since it may be vanishing.

    A variable with none borrows the largest. A start far above 1 and all of x counts for no more.
    """
    largest = max_abs(x)
    known = np.minimum(typical, max(one, largest))
    borrowed = max(largest, min(one, max_abs(typical)))
    return np.maximum(np.abs(x), np.where(typical > 0, known, borrowed))


class Probes:
    """Of `evaluate` around x, where it gives `value`. All stay in the box."""

    def __init__(
        self, evaluate: Function, box: Box, x: Vector, value: Vector, thorough: bool = False
    ) -> None:
        self._evaluate, self._box, self._x, self._value = evaluate, box, x, value
        self._directions = _THOROUGH if thorough else _DIRECTIONS

    def effect(self, size: Vector, change: float) -> Vector:
        """About |J| size change. At a pole it is a small part of the value, where |J| is huge."""
        step = max(_OVERSHOOT * change, _LEAST_STEP)
        return self._largest_change(step * size) * (change / step)

    def noise(self, size: Vector, to_explain: Vector | float = 0.0) -> Vector:
        """From third differences; zero where the function is rough on a long step too."""
        size = self.short_of_bounds(size)
        clear = _CLEAR * self._largest_change(_SIGNAL_STEP * size)
        if (to_explain > clear).any():  # no noise could, so the evaluations are spared
            return np.zeros_like(clear)
        short, long = (self._roughness(step * size) for step in (_NOISE_STEP, _SIGNAL_STEP))
        return np.where(np.maximum(NOISE_FACTOR * short, long) <= clear, NOISE_FACTOR * short, 0.0)

    def quadratic_terms(self, size: Vector) -> Vector:
        """Those of a multiple root, whose first-order terms vanish with the value."""
        return self._largest_change(_SIGNAL_STEP * self.short_of_bounds(size)) / _SIGNAL_STEP**2

    def short_of_bounds(self, size: Vector) -> Vector:
        """A variable that is small and near a bound, as under a logarithm, bends on that scale."""
        to_bound = np.minimum(self._x - self._box.lb, self._box.ub - self._x)
        return np.minimum(size, np.maximum(np.abs(self._x), to_bound))

    def _roughness(self, steps: Vector) -> Vector:
        f, x = self._evaluate, self._x
        sums = (f(x + h) - 3 * (f(x + h * (2 / 3)) - f(x + h / 3)) for h in self._moves(steps))
        return self._furthest(sums)

    def _largest_change(self, steps: Vector) -> Vector:
        return self._furthest(self._evaluate(self._x + move) for move in self._moves(steps))

    def _furthest(self, samples: Iterator[Vector]) -> Vector:
        """Each entry's largest finite distance from the value at x."""
        largest = np.zeros(self._value.size)
        for sample in samples:
            keep_largest_change(sample, self._value, largest)
        return largest

    def _moves(self, steps: Vector) -> Iterator[Vector]:
        """Random signs, the second the reverse of the first; at most half way to a bound."""
        for k in range(self._directions):
            move, (seed, sign) = np.empty(steps.size), (0, -1.0) if k == 1 else (k, 1.0)
            random_move(self._x, steps, self._box.lb, self._box.ub, seed, sign, move)
            yield move


def ratios(errors: Vector, allowed: Vector | float) -> Vector:
    """With 0 / 0 taken as 0."""
    return np.where(errors == 0, 0.0, np.abs(errors) / allowed)


def unless_constant(allowed: Vector) -> Vector:
    """A row that x does not move has no terms to show its unit, so it gets the rounding of 1."""
    return np.where(allowed > 0, allowed, 2 * EPS)


def room(box: Box, x: Vector, slopes: Vector) -> Vector:
    """How far each variable can go against its slope."""
    return np.maximum(np.where(slopes > 0, x - box.lb, box.ub - x), 0.0)
