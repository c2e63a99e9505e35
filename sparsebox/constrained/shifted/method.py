"""The all-shifted projected-search interior method: Algorithm 5 of Zhang 2023."""

import math
from dataclasses import dataclass

import numpy as np

from sparsebox.constrained.driver import Start
from sparsebox.constrained.lagrangian import Lagrangian, gradient
from sparsebox.constrained.program import Program
from sparsebox.constrained.shifted.merit import FAR, PrimalDual
from sparsebox.constrained.shifted.search import FlexibleSearch, Variant, XBounds
from sparsebox.core.constants import BOUND_PUSH
from sparsebox.core.options import between
from sparsebox.core.stagnation import Stagnation
from sparsebox.core.status import Status
from sparsebox_kernels.vectors import max_abs

ESTIMATE_MAX, CHI_MAX, TAU = 1e6, 1e3, 0.5  # Table 5.1
_STALL_LIMIT = 400  # generous, since nothing follows a named method
_AHEAD = 0.1  # of the error: the barrier terms are kept below it, so as not to slow convergence
_MU_P_CUT, _FEASIBILITY_FALL = 10, 0.25  # as is usual for an augmented Lagrangian
_TELLING_MU_P = 1e-6  # a violation that so stiff a penalty leaves may be a minimum of it
# Below these, rounding rules. O-iterations stop cutting mu^B first, to leave M-iterations room.
_LEAST_CUT_MU_B, _LEAST_MU_B, _LEAST_MU_P, _LEAST_TAU = 1e-10, 1e-12, 1e-20, 1e-30
# A warm start is disturbed as little as can be. Its mu^P and mu^B are these shares of the usual.
_WARM_MU_P, _WARM_MU_B, _WARM_PUSH, _INACTIVE_W = 1e-5, 1e-2, 1e-6, 1e-10


@dataclass(frozen=True)
class ShiftedOptions:
    variant: Variant = "pdProj"
    x_bounds: XBounds = "clip"
    mu: float = between(1e-4, 0)


def shifted_interior(program: Program, start: Start, options: ShiftedOptions) -> Status:
    return ShiftedInterior(program, Lagrangian(program), options).run(start, _STALL_LIMIT)


class ShiftedInterior:
    def __init__(self, program: Program, lagrangian: Lagrangian, options: ShiftedOptions) -> None:
        variant, x_bounds = options.variant, options.x_bounds
        self._program, self._unshifted_x = program, x_bounds == "barrier"
        self._search = FlexibleSearch(program, lagrangian, variant, x_bounds, options.mu)
        self._bounds, self._merit = self._search.bounds, self._search.merit

    def run(self, start: Start, iterations: int) -> Status:
        """Iterate until `iterations` in a row bring little."""
        program, search, merit = self._program, self._search, self._merit
        at, stagnation = self._first_point(start), Stagnation(math.inf, iterations)
        chi_max, tau, last_feasibility = CHI_MAX, TAU, math.inf
        if start.y is not None and self._chi(at)[0] <= 1:  # good estimates need little shifting
            merit.mu_p, merit.mu_b = _WARM_MU_P * merit.mu_p, _WARM_MU_B * merit.mu_b
        self._estimate(at, merit.mu_b)
        while not stagnation.detected and tau > _LEAST_TAU:
            mu_p, moved = merit.mu_p, search.step(at)  # step 9
            at = moved or at
            program.monitor.describe(mu=merit.mu_b)
            stagnation.record(program.step(at.values, at.y).optimality)
            feasibility, stationarity, complementarity = self._chi(at)
            if (chi := feasibility + stationarity + complementarity) <= chi_max:  # O-iterate
                chi_max /= 2
                while merit.mu_b > max(_AHEAD * chi, _LEAST_CUT_MU_B):
                    at = self._halve_mu_b(at)
                self._estimate(at, _AHEAD * min(chi, chi * chi))
            elif moved is None or self._minimises_merit(at, tau):  # M-iterate
                if merit.mu_p < _TELLING_MU_P and program.is_infeasible(at.values):
                    break
                if feasibility > min(tau, _FEASIBILITY_FALL * last_feasibility):  # (4.27)
                    merit.mu_p = max(merit.mu_p / _MU_P_CUT, _LEAST_MU_P)
                outside = -min(at.gaps.min(initial=0), at.w.min(initial=0))
                allowed = min(tau, max(feasibility, stationarity))
                if outside > tau or complementarity > allowed:  # (4.28)
                    at = self._halve_mu_b(at)
                tau, last_feasibility = tau / 2, feasibility
                self._estimate(at, _AHEAD * min(tau, chi), ESTIMATE_MAX)
            if not search.passed_at_mu_l or merit.mu_p < mu_p:  # (4.29)
                search.mu_l = max(search.mu_l / 2, merit.mu_p)
        return program.diagnose(at.values)

    def _first_point(self, start: Start) -> PrimalDual:
        program, bounds, values = self._program, self._bounds, start.values
        if self._unshifted_x:
            values = program.inside(values, BOUND_PUSH if start.y is None else _WARM_PUSH)
        v = np.append(values.x, program.rows.project(values.c))
        self._merit.unshift_far_bounds(gaps := bounds.gaps(v))
        if start.y is None:
            w = 1 / (1 + gaps)
            return self._search.join(values, v, bounds.spread(w)[program.n :], w)
        w = bounds.along(np.append(gradient(values, start.y), start.y))
        inactive = _INACTIVE_W / np.maximum(gaps / FAR, 1)
        return self._search.join(values, v, start.y, np.where(w > gaps, w, inactive))

    def _estimate(self, at: PrimalDual, centring: float, most: float = math.inf) -> None:
        """(4.26)."""
        y, w, gaps = np.clip(at.y, -most, most), np.minimum(at.w, most), np.minimum(at.gaps, most)
        self._merit.estimate(y, w, gaps, min(centring, self._merit.mu_b))

    def _chi(self, at: PrimalDual) -> tuple[float, float, float]:
        """The three terms of (4.23), in the max-norm so that they do not grow with the size."""
        gaps, w, mu = np.minimum(at.gaps, 1.0), at.w, self._merit.mu_b
        dual = np.append(gradient(at.values, at.y), at.y) - self._bounds.spread(w)
        plain = np.maximum(-np.minimum(gaps, w), np.abs(gaps * w))
        shifted = np.maximum(mu, np.abs((gaps + mu) * (w + mu)))
        complementarity = max_abs(np.minimum(plain, shifted))
        return max_abs(at.residual), max_abs(self._search.movable * dual), complementarity

    def _minimises_merit(self, at: PrimalDual, tau: float) -> bool:
        """(4.25)."""
        by_v, by_y, by_w = self._merit.gradient(at)
        return (
            max_abs(self._search.movable * by_v) <= tau
            and max_abs(by_y) <= tau * self._merit.mu_p
            and max_abs(by_w) <= tau * max_abs(1 / self._merit.ratio(at))
        )

    def _halve_mu_b(self, at: PrimalDual) -> PrimalDual:
        """Steps 19 and 20: whatever lies beyond its bound comes half way back."""
        if self._merit.mu_b < _LEAST_MU_B:
            return at
        self._merit.mu_b /= 2
        v = self._bounds.clip(at.v, np.minimum(at.gaps / 2, 0.0))
        moved = not np.array_equal(at.values.x, self._program.box.project(at.values.x))
        values = self._search.evaluate(v) if moved else at.values
        return self._search.join(values, v, at.y, np.maximum(at.w, at.w / 2))
