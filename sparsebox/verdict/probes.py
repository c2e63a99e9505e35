"""How a function responds to small relative changes of x: the size of its terms, and its noise."""

from collections.abc import Callable, Iterator

import numpy as np

from sparsebox.core.types import Vector
from sparsebox.model.box import Box
from sparsebox_kernels.vectors import max_abs

_DIRECTIONS = 3  # terms may cancel along one, but hardly along all
_NOISE_STEP = 1e-6  # curvature is at rounding level here, and single precision shows
_SIGNAL_STEP = 1e-2
_NOISE_FACTOR = 3  # a few samples underestimate the worst case
_CLEAR = 0.1  # noise above this share of the signal is a jump or a pole


def sizes(x: Vector, typical: Vector, vanishing: float, *, generous: bool) -> Vector:
    """|x|, but at least the fraction `vanishing` of each variable's typical size.

    A variable with none borrows that of the others: 1 at most, unless `generous`, since the
    rounding of a linear solve spreads from the largest.
    """
    largest = max(max_abs(x), max_abs(typical))
    borrowed = max(largest, not typical.any()) if generous else min(1.0, largest)
    return np.maximum(np.abs(x), vanishing * np.where(typical > 0, typical, borrowed))


class Probes:
    """Of `evaluate` around x, where it gives `value`. All stay in the box."""

    def __init__(
        self, evaluate: Callable[[Vector], Vector], box: Box, x: Vector, value: Vector, size: Vector
    ) -> None:
        self._evaluate, self._box, self._x, self._value, self._size = evaluate, box, x, value, size

    def terms(self, step: float) -> Vector:
        """About |J| size. At a pole it is no more than value / step, where |J| has no limit."""
        changes = (
            self._evaluate(self._x + move) - self._value for move in self._moves(step * self._size)
        )
        return _largest(changes) / step

    def noise(self) -> Vector:
        """From second differences; zero where they are as large as a real change."""
        # Beside a bound, a step of the typical size would take a singularity there for noise.
        to_bound = np.minimum(self._x - self._box.lb, self._box.ub - self._x)
        size = np.minimum(self._size, np.maximum(np.abs(self._x), to_bound))
        bends = (
            self._evaluate(self._x + move) - 2 * self._evaluate(self._x + move / 2) + self._value
            for move in self._moves(_NOISE_STEP * size)
        )
        noise = _NOISE_FACTOR * _largest(bends)
        return np.where(noise <= _CLEAR * _SIGNAL_STEP * self.terms(_SIGNAL_STEP), noise, 0.0)

    def _moves(self, steps: Vector) -> Iterator[Vector]:
        """Random signs, the second the reverse of the first; at most half way to a bound."""
        rng, x = np.random.default_rng(0), self._x
        above, below = (self._box.ub - x) / 2, (x - self._box.lb) / 2
        signs = np.ones(x.size)
        for k in range(_DIRECTIONS):
            signs = -signs if k == 1 else np.where(rng.random(x.size) < 0.5, 1.0, -1.0)
            length = steps * rng.uniform(0.5, 1.0, x.size)
            ahead, behind = np.where(signs > 0, above, below), np.where(signs > 0, below, above)
            turn = (ahead < length) & (behind > ahead)
            yield np.where(
                turn, -signs * np.minimum(length, behind), signs * np.minimum(length, ahead)
            )


def _largest(samples: Iterator[Vector]) -> Vector:
    return np.max([np.where(np.isfinite(s), np.abs(s), 0.0) for s in samples], axis=0)


def ratios(errors: Vector, allowed: Vector | float) -> Vector:
    """With 0 / 0 taken as 0."""
    return np.where(errors == 0, 0.0, np.abs(errors) / allowed)


def room(box: Box, x: Vector, slopes: Vector) -> Vector:
    """How far each variable can go against its slope."""
    return np.maximum(np.where(slopes > 0, x - box.lb, box.ub - x), 0.0)
