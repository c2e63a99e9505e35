"""When mu changes: the safeguard of Nocedal, Waechter and Waltz 2009, section 5.

In the free mode mu changes at every step, so nothing ties one step's search to the next. That mode
lasts only while each iterate passes a filter on f and the violation, or lowers the KKT error.
Otherwise the method returns to the last iterate that did, and enters the monotone mode:

    mu <- min(KAPPA_MU * mu, mu^_THETA_MU)  once the subproblem's KKT error <= _KAPPA_EPSILON * mu.

That is Fiacco and McCormick's rule, as in (5) to (7) of Waechter and Biegler 2006.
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

# Waechter and Biegler's values.
_S_MAX = 100  # Multipliers with a larger mean scale the KKT error down.
_KAPPA_EPSILON = 10
KAPPA_MU = 0.2
_THETA_MU = 1.5

_FILTER_MARGIN = 1e-5  # Times min(1, KKT error). The value of Nocedal, Waechter and Waltz.
_ERRORS_KEPT = 4  # The KKT error need only beat the largest of so many, and not fall at every step.
_ERROR_DECREASE = 0.9999  # Any fall that is not negligible counts.
_SHORT_STEP = 0.5  # After a shorter step mu may rise, since the bounds seem too near.
_MONOTONE_MU_FACTOR = 0.8  # Their monotone mode starts at this share of the mean of gaps * w.
MIN_CENTRING = 1e-3  # mu falls no faster, since the predictor ignores curvature.
_MAX_MU_INCREASE = 3.0  # It rises by at most this factor in one step.
_MAX_RAISED_MU = 3.0  # A raised mu must not outweigh the scaled objective.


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
        dual_sum, dual_max, least, greatest = stationarity_errors(*pairs, at.slopes, fixed, work)
        total_error = dual_sum + violation + dot(at.primal.gaps, at.w)
        progress = total_error < _ERROR_DECREASE * max(self._errors, default=0.0)
        progress = progress or is_undominated(violation, value, self._corners)
        if self.is_free and not progress:
            return self._turn_monotone(self._last_good or at)
        error, solved = self._lower_mu_if_solved(at, dual_max, least, greatest)
        self.is_free |= self._adaptive and solved and progress
        if self.is_free:
            margin = _FILTER_MARGIN * min(1.0, error)
            self._corners.append((violation - margin, value - margin))
            self._errors.append(total_error)
            self._last_good = at
            self.least_mu = self._raised_mu(at) if last_length < _SHORT_STEP else 0.0
            mu = self._subproblem.mu  # With no bounds there is no predictor, so mu just falls.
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
        """Given the extremes of gaps * w, return the KKT error, and whether mu fell."""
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
        # The limit is higher if f can change by more across the box, for each bound.
        box, slopes = subproblem.barrier.program.joint, np.abs(at.primal.values.g)
        widths = np.nan_to_num((box.ub - box.lb)[: slopes.size], posinf=0.0)
        limit = max(_MAX_RAISED_MU, dot(slopes, widths) / max(1, at.w.size))
        return min(wanted, limit, _MAX_MU_INCREASE * subproblem.mu)


def mu_for_residual(residual: Vector, y: Vector, bounds: int) -> float:
    """The mu at which the sum of gaps * w is what it will cost in f to remove the residual.

    An iterate with a smaller mu is so near its bounds that they block the way to feasibility.
    """
    return dot(np.abs(y), np.abs(residual)) / max(1, bounds)
