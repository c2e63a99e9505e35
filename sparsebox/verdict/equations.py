"""The test for roots and for solutions of complementarity problems."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.point import Point
from sparsebox.core.types import Vector
from sparsebox.verdict.judge import ROUNDING
from sparsebox.verdict.probes import Probes, ratios, room, sizes
from sparsebox_kernels.vectors import max_abs

VANISHED = 1e-12  # of its typical size: a variable below this has vanished
_ROUNDING_OF_ONE = 0.01 * ROUNDING  # two units in the last place


@dataclass(frozen=True)
class ResidualTest:
    """Each F_i must be small beside the terms that make it up (Oettli and Prager, 1964).

    If `complementary`, x_i may instead be negligibly far from the bound that F_i pushes it to.
    `fixed_terms` gives the terms in fixed variables, which no probe can move.
    """

    evaluate: Callable[[Vector], Vector]
    box: Box
    typical: Vector
    complementary: bool
    fixed_terms: Callable[[Point, Vector], Vector | float]

    def __call__(self, point: Point, change: float, allow_noise: bool) -> float:
        x, f = point.x, point.fun
        size = sizes(x, self.typical, min(1.0, VANISHED / change))
        probes = Probes(self.evaluate, self.box, x, f)
        allowed = probes.effect(size, change) + change * self.fixed_terms(point, size)
        errors = ratios(f, unless_constant(allowed))
        if self.complementary:
            errors = np.fmin(errors, ratios(room(self.box, x, f), change * size))
        if allow_noise and max_abs(errors) > 1:
            errors = np.fmin(errors, ratios(f, probes.noise(sizes(x, self.typical))))
        return max_abs(errors)


def unless_constant(allowed: Vector) -> Vector:
    """A row that x does not move has no terms to show its unit, so it gets the rounding of 1."""
    return np.where(allowed > 0, allowed, _ROUNDING_OF_ONE)
