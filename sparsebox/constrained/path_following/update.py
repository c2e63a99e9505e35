"""When mu changes: the safeguard of Nocedal, Waechter and Waltz 2009, section 5.

In the free mode mu changes at every step, so nothing ties one step's search to the next. That mode
lasts only while each iterate makes progress by one of their two measures. Otherwise the method
returns to the last iterate that did, and lowers mu only when a subproblem is solved.
"""

from collections import deque

import numpy as np

from sparsebox.constrained.path_following.barrier import Iterate
from sparsebox.constrained.path_following.filter import is_undominated
from sparsebox.constrained.path_following.subproblem import Subproblem
from sparsebox.core.types import Vector
from sparsebox_kernels.vectors import dot, max_abs, sum_abs

# From (5) to (7) of Waechter and Biegler 2006.
_S_MAX, _KAPPA_EPSILON, KAPPA_MU, _THETA_MU = 100, 10, 0.2, 1.5
_MOST_CUTS = 5  # at one point: they span the way from the first mu to the last
_MARGIN = 1e-5  # the paper's: times the error, the least gain that the filter counts
_ERRORS_KEPT, _ERROR_FALL = 4, 0.9999  # the KKT error must fall below the largest of the last few
_BLOCKED = 0.5  # a shorter step suggests that the iterate is too near its bounds
_RESTART = 0.8  # the paper's: times the mean of gaps * w, the first mu of the monotone mode
LEAST_CENTRING = 1e-3  # mu falls no further in a step, since the functions' curvature is unknown
_MOST_RISE, _LARGEST_RAISED = 3.0, 3.0  # a far larger mu would outweigh the scaled objective


class BarrierUpdate:
    def __init__(self, subproblem: Subproblem, adaptive: bool) -> None:
        self._subproblem, self._adaptive, self.is_free = subproblem, adaptive, adaptive
        self._corners: list[tuple[float, float]] = []
        self._errors: deque[float] = deque(maxlen=_ERRORS_KEPT)
        self._last_good: Iterate | None = None
        self.least_mu = 0.0  # for this step of the free mode

    def review(self, at: Iterate, last_length: float) -> Iterate:
        """Choose the mode and mu for the next step, and return the iterate to take it from."""
        barrier = self._subproblem.barrier
        violation, value = at.primal.violation, at.primal.values.f
        dual = at.slopes - barrier.bounds.spread(at.w)
        dual[barrier.program.joint.fixed] = 0.0
        total_error = sum_abs(dual) + violation + dot(at.primal.gaps, at.w)
        progress = total_error < _ERROR_FALL * max(self._errors, default=0.0)
        progress = progress or is_undominated(violation, value, self._corners)
        if self.is_free and not progress:
            return self._turn_monotone(self._last_good or at)
        error, solved = self._lower_mu_if_solved(at, max_abs(dual))
        self.is_free |= self._adaptive and solved and progress
        if self.is_free:
            margin = _MARGIN * min(1.0, error)
            self._corners.append((violation - margin, value - margin))
            self._errors.append(total_error)
            self._last_good = at
            self.least_mu = self._raised_mu(at) if last_length < _BLOCKED else 0.0
            mu = self._subproblem.mu
            self._subproblem.set_mu(max(mu, self.least_mu) if at.w.size else LEAST_CENTRING * mu)
        return at

    def forget_last_good(self) -> None:
        """After a restoration, since no step could be taken from there."""
        self._last_good = None

    def _turn_monotone(self, at: Iterate) -> Iterate:
        self.is_free = False
        if at.w.size:
            mean_product = dot(at.primal.gaps, at.w) / at.w.size
            self._subproblem.set_mu(max(_RESTART * mean_product, self.least_mu))
        return at

    def _lower_mu_if_solved(self, at: Iterate, dual_error: float) -> tuple[float, bool]:
        """Fiacco and McCormick's rule. Return the KKT error, and whether the rule applied."""
        subproblem, first_mu = self._subproblem, self._subproblem.mu
        count = max(1, at.y.size + at.w.size)
        scale = max(1.0, (sum_abs(at.y) + sum_abs(at.w)) / count / _S_MAX)
        error = max(dual_error / scale, max_abs(subproblem.residual(at.primal, at.y)))
        products: Vector = at.primal.gaps * at.w
        for _ in range(_MOST_CUTS):
            mu = subproblem.mu
            if max(error, max_abs(products - mu) / scale) > _KAPPA_EPSILON * mu:
                break
            subproblem.set_mu(min(KAPPA_MU * mu, mu**_THETA_MU))
        return max(error, max_abs(products) / scale), subproblem.mu < first_mu

    def _raised_mu(self, at: Iterate) -> float:
        subproblem = self._subproblem
        wanted = mu_for_residual(subproblem.residual(at.primal, at.y), at.y, at.w.size)
        return min(wanted, _LARGEST_RAISED, _MOST_RISE * subproblem.mu)


def mu_for_residual(residual: Vector, y: Vector, bounds: int) -> float:
    """The mu at which the sum of gaps * w is what it will cost in f to remove the residual.

    An iterate with a smaller mu is so near its bounds that they block the way to feasibility.
    """
    return dot(np.abs(y), np.abs(residual)) / max(1, bounds)
