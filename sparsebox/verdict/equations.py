"""The test for roots and for solutions of complementarity problems."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsebox.core.point import Point
from sparsebox.core.types import Vector
from sparsebox.model.box import Box
from sparsebox.verdict.probes import Probes, ratios, room, sizes
from sparsebox_kernels.vectors import max_abs

_STEP = 1e-6  # well above rounding, and well below curvature
_FAR = 1e4
_VANISHING = 1e-4  # with the accuracy, x counts as zero below 1e-12 of its typical size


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
    start: Callable[[], Point]

    def __call__(self, point: Point, accuracy: float, allow_noise: bool) -> float:
        x, f, start = point.x, point.fun, self.start()
        if max_abs(x) > _FAR * max_abs(start.x) and _FAR * point.optimality > start.optimality:
            return math.inf  # it has only run off to where the terms dwarf any error
        size = sizes(x, self.typical, _VANISHING, generous=allow_noise)
        probes = Probes(self.evaluate, self.box, x, f, size)
        errors = ratios(f, accuracy * (probes.terms(_STEP) + self.fixed_terms(point, size)))
        if self.complementary:
            errors = np.fmin(errors, ratios(room(self.box, x, f), accuracy * size))
        if allow_noise and max_abs(errors) > 1:
            errors = np.fmin(errors, ratios(f, probes.noise()))
        return max_abs(errors)
