"""The barrier parameter, and the filter that belongs to it."""

from sparsebox.constrained.barrier import Barrier, Iterate
from sparsebox.constrained.filter import Filter
from sparsebox.core.types import Vector
from sparsebox_kernels.vectors import max_abs, sum_abs

# From (5) to (7) of Waechter and Biegler 2006.
_S_MAX, _KAPPA_EPSILON, KAPPA_MU, _THETA_MU = 100, 10, 0.2, 1.5
_MOST_CUTS = 5  # at one point: they span the way from the first mu to the last
NEGLIGIBLE = 0.01  # of the tolerance: a mu or a violation that the verdict cannot notice
_WIDENING, _WIDEST_MU = 3, 3.0  # a far larger mu would outweigh the scaled objective


class Subproblem:
    """A new mu makes a new barrier function, so it empties the filter."""

    def __init__(self, barrier: Barrier, mu: float, violation: float) -> None:
        self.barrier, self.mu, self.filter = barrier, mu, Filter(violation)

    def set_mu(self, mu: float, may_rise: bool = False) -> None:
        if (mu := max(mu, NEGLIGIBLE * self.barrier.program.goal)) < self.mu or may_rise:
            self.mu = mu
            self.filter.clear()

    def lower_mu_if_solved(self, at: Iterate, slopes: Vector) -> None:
        """Fiacco and McCormick's rule. `slopes` is the Lagrangian's gradient, without bounds."""
        dual = slopes - self.barrier.bounds.spread(at.w)
        dual[self.barrier.program.joint.fixed] = 0.0
        count = max(1, at.y.size + at.w.size)
        scale = max(1.0, (sum_abs(at.y) + sum_abs(at.w)) / count / _S_MAX)
        error = max(max_abs(dual) / scale, max_abs(at.primal.residual))
        products = at.primal.gaps * at.w
        for _ in range(_MOST_CUTS):
            if max(error, max_abs(products - self.mu) / scale) > _KAPPA_EPSILON * self.mu:
                break
            self.set_mu(min(KAPPA_MU * self.mu, self.mu**_THETA_MU))

    def raise_mu(self) -> None:
        """For an iterate that is too near its bounds for its violation."""
        self.set_mu(max(self.mu, min(_WIDENING * self.mu, _WIDEST_MU)), may_rise=True)
