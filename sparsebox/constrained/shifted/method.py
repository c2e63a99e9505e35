"""The all-shifted projected-search interior method: Algorithm 5 of Zhang 2023.

Each iteration takes one step on the merit function M of `merit`, whose minimiser satisfies

    g - J^T y = w_x,    y = w_s,    c(x) - s = mu^P (y^E - y),    (gaps + a) (w + b) = products.

w_x and w_s are the signed sums of the bound multipliers w of x and of the slacks s; `merit` defines
the other symbols. Let chi be the sum of the errors in feasibility, stationarity and
complementarity. The new point is

- an O-iterate if chi <= chi_max: the estimates are updated, and chi_max is halved;
- else an M-iterate if it minimises M to the tolerance tau: the estimates are updated, tau is
  halved, and the penalty and barrier parameters mu^P and mu^B may fall;
- else an ordinary iterate, after which M stays the same.
"""

import math
from dataclasses import dataclass

import numpy as np

from sparsebox.constrained.course import Start
from sparsebox.constrained.infeasibility import diagnose, is_infeasible
from sparsebox.constrained.lagrangian import Lagrangian, gradient
from sparsebox.constrained.program import Program
from sparsebox.constrained.shifted.merit import DISTANT_BOUND, PrimalDual
from sparsebox.constrained.shifted.search import FlexibleSearch, Variant, XBounds
from sparsebox.core.constants import BOUND_PUSH
from sparsebox.core.options import between
from sparsebox.core.stagnation import Stagnation
from sparsebox.core.status import Status
from sparsebox_kernels.vectors import max_abs

# The values of Table 5.1.
ESTIMATE_MAX = 1e6  # The limit on the estimates at an M-iterate.
CHI_MAX = 1e3  # The first chi_max.
TAU = 0.5  # The first tau.

_STALL_LIMIT = 400  # Generous, since no fallback follows a method chosen by name.
_BARRIER_ERROR_RATIO = 0.1  # A barrier parameter above this share of chi would slow convergence.
_MU_P_DECREASE = 10  # The usual factor for an augmented Lagrangian.
_MAX_VIOLATION_RATIO = 0.25  # A slower fall between M-iterates stiffens the penalty, as is usual.
_INFEASIBILITY_TEST_MU_P = 1e-6  # What so stiff a penalty leaves may be the least violation.
_MIN_MU_B = 1e-12  # Below these three limits, rounding dominates.
_MIN_MU_P = 1e-20
_MIN_TAU = 1e-30

# A warm start should be disturbed as little as possible.
_WARM_MU_P_FACTOR = 1e-5
_WARM_MU_B_FACTOR = 1e-2
_WARM_BOUND_PUSH = 1e-6
_INACTIVE_W = 1e-10  # The multiplier of a bound that looks inactive.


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

    def run(self, start: Start, stall_limit: int) -> Status:
        program, search, merit = self._program, self._search, self._merit
        at, stagnation = self._first_point(start), Stagnation(math.inf, stall_limit)
        chi_max, tau, last_feasibility = CHI_MAX, TAU, math.inf
        # A nearly feasible warm start has good estimates, so mu^P and mu^B begin smaller.
        if start.y is not None and self._chi(at)[0] <= 1:
            merit.mu_p, merit.mu_b = _WARM_MU_P_FACTOR * merit.mu_p, _WARM_MU_B_FACTOR * merit.mu_b
        self._estimate(at, merit.mu_b)
        while not stagnation.detected and tau > _MIN_TAU:
            old_mu_p = merit.mu_p
            moved = search.step(at)  # step 9
            at = moved or at
            program.monitor.describe(mu=merit.mu_b)
            stagnation.record(program.step(at.values, at.y, search.factor).optimality)
            feasibility, stationarity, complementarity = self._chi(at)
            chi = feasibility + stationarity + complementarity
            if chi <= chi_max:  # an O-iterate
                chi_max /= 2
                while merit.mu_b > max(_BARRIER_ERROR_RATIO * chi, _MIN_MU_B):
                    at = self._halve_mu_b(at)
                self._estimate(at, _BARRIER_ERROR_RATIO * min(chi, chi * chi))
            elif moved is None or self._minimises_merit(at, tau):  # an M-iterate
                if merit.mu_p < _INFEASIBILITY_TEST_MU_P and is_infeasible(program, at.values):
                    break
                # A tighter form of (4.27).
                if feasibility > min(tau, _MAX_VIOLATION_RATIO * last_feasibility):
                    merit.mu_p = max(merit.mu_p / _MU_P_DECREASE, _MIN_MU_P)
                outside = -min(at.gaps.min(initial=0), at.w.min(initial=0))
                allowed = min(tau, max(feasibility, stationarity))
                if outside > tau or complementarity > allowed:  # a tighter form of (4.28)
                    at = self._halve_mu_b(at)
                tau, last_feasibility = tau / 2, feasibility
                self._estimate(at, _BARRIER_ERROR_RATIO * min(tau, chi), ESTIMATE_MAX)
            if not search.passed_at_mu_l or merit.mu_p < old_mu_p:  # (4.29)
                search.mu_l = max(search.mu_l / 2, merit.mu_p)
        return diagnose(program, at.values)

    def _first_point(self, start: Start) -> PrimalDual:
        program, bounds, values = self._program, self._bounds, start.values
        if self._unshifted_x:
            values = program.inside(values, BOUND_PUSH if start.y is None else _WARM_BOUND_PUSH)
        v = np.append(values.x, program.rows.project(values.c))
        self._merit.unshift_far_bounds(gaps := bounds.gaps(v))
        if start.y is None:
            w = 1 / (1 + gaps)
            return self._search.join(values, v, bounds.spread(w)[program.n :], w)
        w = bounds.along(gradient(values, start.y, with_slacks=True))
        inactive = _INACTIVE_W / np.maximum(gaps / DISTANT_BOUND, 1)
        return self._search.join(values, v, start.y, np.where(w > gaps, w, inactive))

    def _estimate(self, at: PrimalDual, centring: float, most: float = math.inf) -> None:
        """Set the estimates y^E, w^E and s^E from the iterate, clipped to `most` as in (4.26)."""
        y, w, gaps = np.clip(at.y, -most, most), np.minimum(at.w, most), np.minimum(at.gaps, most)
        self._merit.estimate(y, w, gaps, min(centring, self._merit.mu_b))

    def _chi(self, at: PrimalDual) -> tuple[float, float, float]:
        """The three errors of (4.23), as max-norms so that they do not grow with the problem."""
        gaps, w, mu = np.minimum(at.gaps, 1.0), at.w, self._merit.mu_b
        dual = gradient(at.values, at.y, with_slacks=True) - self._bounds.spread(w)
        plain = np.maximum(-np.minimum(gaps, w), np.abs(gaps * w))
        shifted = np.maximum(mu, np.abs((gaps + mu) * (w + mu)))
        complementarity = max_abs(np.minimum(plain, shifted))
        return max_abs(at.residual), max_abs(self._search.movable * dual), complementarity

    def _minimises_merit(self, at: PrimalDual, tau: float) -> bool:
        """Whether the gradient of M is small enough for an M-iterate, by the tests (4.25)."""
        by_v, by_y, by_w = self._merit.gradient(at)
        return (
            max_abs(self._search.movable * by_v) <= tau
            and max_abs(by_y) <= tau * self._merit.mu_p
            and max_abs(by_w) <= tau * max_abs(1 / self._merit.ratio(at))
        )

    def _halve_mu_b(self, at: PrimalDual) -> PrimalDual:
        """Halve mu^B, and move whatever is beyond its bound half way back (steps 19 and 20)."""
        if self._merit.mu_b < _MIN_MU_B:
            return at
        self._merit.mu_b /= 2
        v = self._bounds.clip(at.v, np.minimum(at.gaps / 2, 0.0))
        was_inside = np.array_equal(at.values.x, self._program.box.project(at.values.x))
        values = at.values if was_inside else self._search.evaluate(v)
        return self._search.join(values, v, at.y, np.maximum(at.w, at.w / 2))
