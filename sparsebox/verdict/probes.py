"""Measuring the size of a function's terms, and its noise, by small random moves of x.

For sizes s and a relative change c, and over a few random moves p with |p| of about t s,

    effect = (c / t) max |F(x + p) - F(x)|,    t = max(100 c, 1e-10),

estimates c |J| s in each row. The noise is 4 times the largest third difference,

    |F(x + p) - 3 F(x + 2 p / 3) + 3 F(x + p / 3) - F(x)|,    with t = 1e-6.

docs/statuses.md calls these E and N.
"""

import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.types import EPS, Vector
from sparsebox_kernels.probing.errors import fill_sizes
from sparsebox_kernels.probing.probes import keep_largest_change, random_move
from sparsebox_kernels.vectors import max_abs

# Before a stall, the size of a row's terms is the largest found over this many random moves of x.
# One move is not enough, since the terms may cancel along it. The last move is minus the first.
_DIRECTIONS = 3

# After a stall, this many random moves of x are used to measure each row's terms and noise. Among a
# million rows, the terms of some may cancel along all of the usual three.
_THOROUGH_DIRECTIONS = 6

# To measure the effect of a small change of x, a probe moves this many times as far and scales the
# result back. The move must show above rounding, yet be too short for curvature to matter.
_STEP_MAGNIFICATION = 100

# A move of x that measures a function's terms, or checks its linear model, is lengthened to at
# least this fraction of each variable's size, so that its effect shows above rounding. A nearby
# bound may still shorten it.
MIN_RELATIVE_STEP = 1e-10

# Noise is measured by third differences over this fraction of each variable's size. On such a step
# the true third-order term is far below rounding, while single-precision noise shows.
_NOISE_STEP = 1e-6

# The true variation of a function is measured over this fraction of each variable's size, which is
# long enough for that variation to dwarf any noise. Its second-order terms are estimated as that
# variation divided by the square of this fraction.
_SIGNAL_STEP = 1e-2

# Measured noise is multiplied by this, since a few samples underestimate the worst case.
NOISE_FACTOR = 4

# A row gets no allowance for noise if that allowance, or its third difference over a long step
# (_SIGNAL_STEP), exceeds this fraction of its change over the long step. The cause is then taken to
# be a jump or a pole.
_MAX_NOISE_TO_SIGNAL = 0.1

Function = Callable[[Vector], Vector]


def sizes(x: Vector, typical: Vector, one: float = 1.0) -> Vector:
    """Return each variable's size: |x|, but at least its typical size, since x may be near zero.

    A typical size counts for at most max(one, max |x|), so a huge start does not loosen the tests.
    A variable with no typical size takes max(max |x|, min(one, max typical)).
    """
    largest = max_abs(x)
    unknown, size = max(largest, min(one, max_abs(typical))), np.empty(x.size)
    fill_sizes(x, typical, float(max(one, largest)), float(unknown), size)
    return size


class Probes:
    """Evaluates a function at random points of the box near x, where its value is `value`."""

    def __init__(
        self, evaluate: Function, box: Box, x: Vector, value: Vector, thorough: bool = False
    ) -> None:
        self._evaluate, self._box, self._x, self._value = evaluate, box, x, value
        self._directions = _THOROUGH_DIRECTIONS if thorough else _DIRECTIONS

    def effect(self, size: Vector, change: float) -> Vector:
        """Estimate change * |J| size, the effect on each row of a relative `change` of x.

        Near a pole the estimate stays a small part of the value, although |J| is huge there.
        """
        return deque(self.effects(size, change), maxlen=1)[0]

    def effects(self, size: Vector, change: float) -> Iterator[Vector]:
        """Yield the estimate of `effect` after each move. It only grows, so tests may end early."""
        step = max(_STEP_MAGNIFICATION * change, MIN_RELATIVE_STEP)
        largest = np.zeros(self._value.size)
        for move in self._moves(step * size):
            keep_largest_change(self._evaluate(self._x + move), self._value, largest)
            yield largest * (change / step)

    def noise(self, size: Vector, to_explain: Vector | float = 0.0) -> Vector:
        """Estimate each row's noise from third differences; zero if a long step is rough too."""
        size = self.short_of_bounds(size)
        clear = _MAX_NOISE_TO_SIGNAL * self._largest_change(_SIGNAL_STEP * size)
        if (to_explain > clear).any():
            # Some row's error exceeds the most that could count as noise, so the test will fail
            # anyway and the noise is not measured.
            return np.zeros_like(clear)
        short, long = (self._roughness(step * size) for step in (_NOISE_STEP, _SIGNAL_STEP))
        return np.where(np.maximum(NOISE_FACTOR * short, long) <= clear, NOISE_FACTOR * short, 0.0)

    def quadratic_terms(self, size: Vector) -> Vector:
        """Estimate the second-order terms, which remain at a multiple root where J vanishes."""
        return self._largest_change(_SIGNAL_STEP * self.short_of_bounds(size)) / _SIGNAL_STEP**2

    def short_of_bounds(self, size: Vector) -> Vector:
        """Limit each size to max(|x|, the distance to the nearer bound).

        A function of a small variable near a bound, such as a logarithm, is nonlinear on that
        scale.
        """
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
        """Yield random moves, the last opposite to the first, at most half way to a bound."""
        # The move opposite to the first comes last, since it adds something only if the function is
        # nonlinear, and a test may have ended by then.
        for k in (0, *range(2, self._directions), 1):
            move, (seed, sign) = np.empty(steps.size), (0, -1.0) if k == 1 else (k, 1.0)
            random_move(self._x, steps, self._box.lb, self._box.ub, seed, sign, move)
            yield move


def ratio(error: float, allowed: float) -> float:
    """Return |error| / allowed, with 0 / 0 taken as 0."""
    return 0.0 if error == 0 else abs(error) / allowed if allowed else math.inf


def unless_constant(allowed: Vector) -> Vector:
    """Replace a zero allowance by 2 eps: a row that is constant in x has no terms to scale by."""
    return np.where(allowed > 0, allowed, 2 * EPS)
