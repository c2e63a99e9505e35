"""When mu changes: the safeguard of Nocedal, Waechter and Waltz 2009, section 5.

In the free mode mu changes at every step, so nothing ties one step's search to the next. That mode
lasts only while each iterate passes a filter on f and the violation, or lowers the KKT error.
Otherwise the method returns to the last iterate that did, and enters the monotone mode:

    mu <- min(KAPPA_MU * mu, mu^_THETA_MU)  once the subproblem's KKT error <= _KAPPA_EPSILON * mu.

This is Fiacco and McCormick's rule, as in (5) to (7) of Waechter and Biegler 2006.
"""

import math
from collections import deque

import numpy as np

from sparsebox.constrained.path_following.barrier import Iterate
from sparsebox.constrained.path_following.filter import is_undominated
from sparsebox.constrained.path_following.subproblem import Subproblem
from sparsebox.core.types import Vector
from sparsebox_kernels.methods.barrier import stationarity_errors
from sparsebox_kernels.vectors import dot, max_abs, sum_abs

# If the multipliers' mean magnitude exceeds this, the dual and complementarity errors are divided
# by the ratio of the two (Waechter and Biegler 2006, (5)).
_S_MAX = 100
# A barrier subproblem is solved once its KKT error is at most this multiple of mu (Waechter and
# Biegler 2006).
_KAPPA_EPSILON = 10
# When a subproblem is solved, mu falls to this fraction of itself or lower (Waechter and Biegler
# 2006, (7)), but not below its floor. The restoration phase multiplies its own mu by this after a
# long step that gains little.
KAPPA_MU = 0.2
# When a subproblem is solved, mu falls to this power of itself or lower, which makes the decrease
# superlinear (Waechter and Biegler 2006, (7)).
_THETA_MU = 1.5
# The free mode's filter counts a fall in f or the violation only if it exceeds this multiple of
# min(1, KKT error). The value is that of Nocedal, Waechter and Waltz.
_FILTER_MARGIN = 1e-5
# To judge whether the free (adaptive) mode of mu makes progress, the KKT error is compared with the
# largest of this many recent values, so that it need not fall at every step.
_ERRORS_KEPT = 4
# An iterate makes progress, which the free (adaptive) mode of mu requires, if its KKT error is
# below this fraction of the largest recent one, or if it passes that mode's filter.
_ERROR_DECREASE = 0.9999
# In the free (adaptive) mode, a step length below this suggests that the iterate is too near its
# bounds, so the next mu gets a lower limit from `mu_for_residual`.
_SHORT_STEP = 0.5
# On leaving the free (adaptive) mode, mu is set to this multiple of the mean complementarity
# product, or to its lower limit if that is more. The value is that of Nocedal, Waechter and Waltz.
_MONOTONE_MU_FACTOR = 0.8
# Mehrotra's centring parameter sigma is at least this, so a step aims at no less than this fraction
# of the mean complementarity product. The functions' curvature is unknown, so the predictor is not
# trusted further. With no bounds or inequalities there is no predictor, and the free (adaptive)
# mode multiplies mu by this at each step.
MIN_CENTRING = 1e-3
# In the free (adaptive) mode, a short step puts a lower limit on the next mu, to keep the iterate
# off its bounds. That limit is at most this multiple of the current mu.
_MAX_MU_INCREASE = 3.0
# A raised mu must not outweigh the scaled objective. It stays below this, or below what f can
# change across the box, for each bound.
_MAX_RAISED_MU = 3.0


class BarrierUpdate:
    def __init__(self, subproblem: Subproblem, adaptive: bool) -> None:
        self._subproblem, self._adaptive, self.is_free = subproblem, adaptive, adaptive
        self._corners: list[tuple[float, float]] = []
        self._errors: deque[float] = deque(maxlen=_ERRORS_KEPT)
        self._last_good: Iterate | None = None
        self.least_mu = 0.0  # the lower limit on mu for this step of the free mode

    def review(self, at: Iterate, last_length: float) -> Iterate:
        """Choose the mode and mu for the next step, and return the iterate to take it from."""
        barrier = self._subproblem.barrier
        violation, value = at.primal.violation, at.primal.values.f
        pairs = barrier.bounds.index, barrier.bounds.sign, at.primal.gaps, at.w
        fixed, work = barrier.program.joint.fixed, np.empty(at.slopes.size)
        dual_sum, *errors = stationarity_errors(*pairs, at.slopes, fixed, work)
        total_error = dual_sum + violation + dot(at.primal.gaps, at.w)
        progress = total_error < _ERROR_DECREASE * max(self._errors, default=0.0)
        progress = progress or is_undominated(violation, value, self._corners)
        if self.is_free and not progress:
            return self._turn_monotone(self._last_good or at)
        error, solved = self._lower_mu_if_solved(at, *errors)
        self.is_free |= self._adaptive and solved and progress
        if self.is_free:
            margin = _FILTER_MARGIN * min(1.0, error)
            self._corners.append((violation - margin, value - margin))
            self._errors.append(total_error)
            self._last_good = at
            self.least_mu = self._raised_mu(at) if last_length < _SHORT_STEP else 0.0
            mu = self._subproblem.mu
            self._subproblem.set_mu(max(mu, self.least_mu) if at.w.size else MIN_CENTRING * mu)
        return at

    def forget_last_good(self) -> None:
        """Drop the fallback iterate after a restoration, since no step could be taken from it."""
        self._last_good = None

    def _turn_monotone(self, at: Iterate) -> Iterate:
        self.is_free = False
        if at.w.size:
            mean_product = dot(at.primal.gaps, at.w) / at.w.size
            self._subproblem.set_mu(max(_MONOTONE_MU_FACTOR * mean_product, self.least_mu))
        return at

    def _lower_mu_if_solved(
        self, at: Iterate, dual_error: float, least: float, greatest: float
    ) -> tuple[float, bool]:
        """Apply Fiacco and McCormick's rule. Return the KKT error, and whether mu fell.

        `least` and `greatest` are the extremes of gaps * w.
        """
        subproblem, first_mu = self._subproblem, self._subproblem.mu
        count = max(1, at.y.size + at.w.size)
        scale = max(1.0, (sum_abs(at.y) + sum_abs(at.w)) / count / _S_MAX)
        error = max(dual_error / scale, max_abs(subproblem.residual(at.primal, at.y)))
        mu = math.inf
        while subproblem.mu < mu:  # The loop ends at the latest when mu reaches its floor.
            mu = subproblem.mu
            if max(error, (greatest - mu) / scale, (mu - least) / scale) > _KAPPA_EPSILON * mu:
                break
            subproblem.set_mu(min(KAPPA_MU * mu, mu**_THETA_MU))
        return max(error, greatest / scale), subproblem.mu < first_mu

    def _raised_mu(self, at: Iterate) -> float:
        subproblem = self._subproblem
        wanted = mu_for_residual(subproblem.residual(at.primal, at.y), at.y, at.w.size)
        box, slopes = subproblem.barrier.program.joint, np.abs(at.primal.values.g)
        widths = np.nan_to_num((box.ub - box.lb)[: slopes.size], posinf=0.0)
        limit = max(_MAX_RAISED_MU, dot(slopes, widths) / max(1, at.w.size))
        return min(wanted, limit, _MAX_MU_INCREASE * subproblem.mu)


def mu_for_residual(residual: Vector, y: Vector, bounds: int) -> float:
    """The mu at which the sum of gaps * w is what it will cost in f to remove the residual.

    An iterate with a smaller mu is so near its bounds that they block the way to feasibility.
    """
    return dot(np.abs(y), np.abs(residual)) / max(1, bounds)
