"""The problem that path following solves for one value of mu.

    minimise    f(x) - mu sum(log(gaps)) + |r|^2 / (2 delta)
    subject to  c(x) - s + r = 0

Its multipliers are y = r / delta, so r is never stored. With delta = 0 this is the usual barrier
problem. With delta > 0 it is the penalty-barrier problem of Fiacco and McCormick (1968), whose
constraints have full rank and an interior whatever those of the user are like.
"""

import math

from sparsebox.constrained.path_following.barrier import Barrier, Primal
from sparsebox.constrained.path_following.filter import Filter
from sparsebox.core.types import EPS, Vector
from sparsebox_kernels.vectors import dot, max_abs, sum_abs

NEGLIGIBLE_TOL_FRACTION = 0.01  # The test of success cannot see a smaller mu or violation.
# A row with no interior settles at delta y^2 = 2 mu, so y stays near 14, like the scaled gradients.
_MAX_DELTA_RATIO = 1e-2
_MAX_PENALTY_RATIO = 10.0  # Where y has to be large, each row's penalty stays within a few mu.
_DELTA_RESET_RATIO = 10  # A delta this much too large is reset without waiting for a new mu.


class Subproblem:
    """Holds mu, delta and the filter, which a new mu or delta empties."""

    def __init__(self, barrier: Barrier, mu: float, start: Primal) -> None:
        self.barrier, self.filter = barrier, Filter(start.violation)
        self.mu, self.delta = mu, 0.0
        # With no objective, any fixed mu would draw x towards the centre of the bounds.
        self._floor = NEGLIGIBLE_TOL_FRACTION if start.values.g.any() else EPS
        self._delta_ratio, self._delta_is_due = 0.0, True

    def set_mu(self, mu: float) -> None:
        if (mu := max(mu, self._floor * self.barrier.program.goal)) != self.mu:
            self.mu, self.delta = mu, min(self.delta, self._delta_ratio * mu)
            self._delta_is_due = True
            self.filter.clear()

    def update_penalty(self, y: Vector) -> None:
        """Set delta = min(mu, 1) * min(_MAX_DELTA_RATIO, _MAX_PENALTY_RATIO / max|y|^2), if due."""
        size = max_abs(y)
        delta_ratio = _MAX_PENALTY_RATIO / max(size * size, _MAX_PENALTY_RATIO / _MAX_DELTA_RATIO)
        delta = delta_ratio * min(self.mu, 1.0)
        if self._delta_is_due or self.delta > _DELTA_RESET_RATIO * delta:
            self._delta_ratio, self.delta = delta_ratio, delta
            self._delta_is_due = False
            self.filter.clear()

    def residual(self, at: Primal, y: Vector) -> Vector:
        return at.residual + self.delta * y if self.delta else at.residual

    def measures(self, at: Primal, y: Vector) -> tuple[float, float]:
        """What the filter compares: the violation and the objective."""
        violation, value = self.barrier.measures(at, self.mu)
        if not (self.delta and violation < math.inf):
            return violation, value
        return sum_abs(self.residual(at, y)), value + 0.5 * self.delta * dot(y, y)
