"""The backward error of equations or complementarity, after Oettli and Prager (1964)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.constants import ROUNDING
from sparsebox.core.lazy import lazy
from sparsebox.core.point import Certificate
from sparsebox.core.types import Vector
from sparsebox.verdict.certificate import NEGLIGIBLE_CHANGE, ROOT_RTOL, Demand, Scales
from sparsebox.verdict.probes import Probes, unless_constant
from sparsebox_kernels.probing.errors import bound_errors, lower_errors
from sparsebox_kernels.vectors import max_abs

LEAST_SIZE = NEGLIGIBLE_CHANGE / ROOT_RTOL  # Sizes are at least this share of their block's.
_CURVATURE_RTOL = 1e-11  # At a multiple root, F may be this share of its second-order terms.
_CURVATURE_REACH = 10  # Those terms are taken over at most this multiple of the way from x0.


@dataclass(frozen=True)
class Rows:
    """F(x) = 0 in a box. If `complementary`, F_i may instead press x_i against a bound."""

    x: Vector
    residual: Vector
    box: Box
    complementary: bool
    evaluate: Callable[[Vector], Vector]
    fixed_terms: Vector | float  # the terms in fixed variables, which no probe can move


class Residuals:
    """Each F_i must be small beside its terms, unless it pins x_i to a bound."""

    def __init__(self, at: Rows, scales: Scales, is_exact: bool, demand: Demand):
        self._at, self._scales, self._demand = at, scales, demand
        x, f, self._size = at.x, at.residual, scales.sizes(at.x)
        self._probes = Probes(at.evaluate, at.box, x, f, thorough=demand.allows_noise)
        # An iterative solve, or a norm of F, cannot resolve a variable far below the largest.
        coarse = demand.allows_noise or not is_exact
        floor = np.minimum(np.maximum(self._size, max_abs(x) if coarse else 0.0), scales.one)
        resolved = np.maximum(np.abs(x), LEAST_SIZE * floor)
        to_bound = np.full(f.size, np.inf)
        if at.complementary:
            gaps = ROOT_RTOL * resolved, ROUNDING * np.abs(x)
            bound_errors(x, f, at.box.lb, at.box.ub, demand.limit, *gaps, to_bound)
        # Each further excuse for a row is tried only while some row still fails.
        errors = to_bound.copy()
        worst, self._effect = self._allow(errors, resolved, ROOT_RTOL, demand.limit)
        if worst > 1:
            constant = unless_constant(self._effect + ROOT_RTOL * at.fixed_terms)
            worst = lower_errors(f, constant, demand.limit, errors)
        if worst > 1 and (errors[np.abs(f) > demand.limit] > 1).any():
            worst = self._allow(errors, np.abs(x), ROUNDING, np.inf)[0]
        self._unexplained = np.where(errors > 1, np.abs(f), 0.0) if worst > 1 else 0.0
        if worst > 1 and demand.allows_noise:
            worst = lower_errors(f, np.add(*self._noise), np.inf, errors)
        self._pinned = to_bound <= np.minimum(errors, 1.0)
        self.certificate = Certificate(worst, worst * ROOT_RTOL)

    def _allow(
        self, errors: Vector, size: Vector, rtol: float, limit: float
    ) -> tuple[float, Vector]:
        """Lower the `errors` of the rows within `limit` to F over the effect of rtol * size."""
        for effect in self._probes.effects(size, rtol):
            allowed = effect + rtol * self._at.fixed_terms
            if (worst := lower_errors(self._at.residual, allowed, limit, errors)) <= 1:
                break
        return worst, effect

    @lazy
    def _noise(self) -> tuple[Vector, Vector]:
        """The noise in F, and what may be left of it at a multiple root."""
        if (noise := self._probes.noise(self._size, self._unexplained)) is None:
            return 0 * self._effect, 0 * self._effect
        reach = _CURVATURE_REACH * np.abs(self._at.x - self._scales.start)
        curved = self._probes.quadratic_terms(np.minimum(self._size, reach))
        return noise, np.minimum(_CURVATURE_RTOL * curved, self._demand.absolute)
