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

# A barrier parameter or a violation below this fraction of the tolerance is too small for the
# termination test to notice. So no restoration begins at such a violation, and mu stays at or above
# that level. Only if the gradient of f is zero at the start may mu fall further.
NEGLIGIBLE_TOL_FRACTION = 0.01

# The penalty parameter delta is at most this multiple of mu. A constraint without an interior
# settles where delta y^2 = 2 mu, so this keeps its multiplier near 14, the size of the scaled
# gradients.
_MAX_DELTA_RATIO = 1e-2
# delta * max|y|^2 is set to at most this multiple of mu. That bounds each constraint's penalty by a
# few times mu where the multipliers have to be large.
_MAX_PENALTY_RATIO = 10.0
# If the penalty parameter delta exceeds this multiple of the value that the current y calls for, it
# is reset at once. Otherwise it is reset only when mu changes.
_DELTA_RESET_RATIO = 10


class Subproblem:
    """Holds mu, delta and the filter.

    A new mu or delta is a new objective, so it empties the filter.
    """

    def __init__(self, barrier: Barrier, mu: float, start: Primal) -> None:
        self.barrier, self.mu, self.delta, self.filter = barrier, mu, 0.0, Filter(start.violation)
        # A zero gradient suggests that there is no objective. Any fixed mu would then draw x
        # towards the centre of the bounds, so mu gets a far lower floor.
        self._floor = NEGLIGIBLE_TOL_FRACTION if start.values.g.any() else EPS
        self._delta_ratio, self._delta_is_due = 0.0, True

    def set_mu(self, mu: float) -> None:
        if (mu := max(mu, self._floor * self.barrier.program.goal)) != self.mu:
            self.mu, self.delta, self._delta_is_due = (
                mu,
                min(self.delta, self._delta_ratio * mu),
                True,
            )
            self.filter.clear()

    def update_penalty(self, y: Vector) -> None:
        """Set delta = min(mu, 1) * min(_MAX_DELTA_RATIO, _MAX_PENALTY_RATIO / max|y|^2).

        The old value stays unless mu has changed, or y has grown a lot, since the last time.
        """
        size = max_abs(y)
        delta_ratio = _MAX_PENALTY_RATIO / max(size * size, _MAX_PENALTY_RATIO / _MAX_DELTA_RATIO)
        delta = delta_ratio * min(self.mu, 1.0)
        if self._delta_is_due or self.delta > _DELTA_RESET_RATIO * delta:
            self._delta_ratio, self.delta, self._delta_is_due = delta_ratio, delta, False
            self.filter.clear()

    def residual(self, at: Primal, y: Vector) -> Vector:
        return at.residual + self.delta * y if self.delta else at.residual

    def measures(self, at: Primal, y: Vector) -> tuple[float, float]:
        """What the filter compares: the violation and the objective."""
        violation, value = self.barrier.measures(at, self.mu)
        if not (self.delta and violation < math.inf):
            return violation, value
        return sum_abs(self.residual(at, y)), value + 0.5 * self.delta * dot(y, y)
