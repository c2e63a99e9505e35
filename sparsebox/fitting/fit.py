"""What linear and nonlinear least squares share."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.sparse.matrices import term_sizes
from sparsebox.verdict.judge import ROUNDING, Context
from sparsebox.verdict.minima import Stationarity, fit_slopes
from sparsebox_kernels.vectors import dot, norm

# By the default test, a fit has converged only if the remaining step would change the residual F by
# at most this * |F|, plus rounding. Such a step is a tiny part of a standard error of the
# parameters. After a stall, it is also enough that the step is small beside x.
_RESIDUAL_CHANGE_RTOL = 1e-5


class Fit(Minimisation, ABC):
    """The problem min |F|^2 / 2. The `fun` of each of its points is the residual vector F."""

    @abstractmethod
    def jacobian(self, point: BoxPoint) -> Matrix: ...

    def misfit(self, point: BoxPoint) -> Vector:
        """Return the residual after any robust loss, of which `jacobian` is the derivative."""
        return point.fun

    def _units(self, point: BoxPoint, sizes: Sizes) -> Vector | None:
        return None  # The methods scale the variables by the Jacobian's columns instead.

    def _stationarity(self, point: BoxPoint, context: Context) -> Stationarity:
        size = self._size(point, context)
        allowed = fit_slopes(self.jacobian(point), self.misfit(point), size, context.stalled)
        return super()._stationarity(point, context)._replace(cancelled=allowed)

    def _size(self, point: BoxPoint, context: Context) -> Vector:
        """Return the sizes of the parameters from which the rounding error in F is estimated.

        Until the gradient is small, x itself is used, since a parameter may be far smaller than its
        starting value and still matter.
        """
        return self.test.size(point.x) if point.optimality <= context.limit else point.x

    def _slopes_at(self, point: BoxPoint, context: Context) -> Callable[[Vector], Vector] | None:
        """Return the gradient function for probing, but only if the point is likely to be the last.

        Each probe costs a Jacobian.
        """
        likely = context.stalled or point.optimality <= context.limit
        return self.objective.gradient_at if likely else None

    def _remaining(self, point: BoxPoint, d: Vector, context: Context) -> float:
        """Return a measure of the step d that is at most 1 if d would hardly change F.

        Being small beside x is enough only after a stall: such a step can still change F if the
        terms of F cancel.
        """
        terms = norm(term_sizes(self.jacobian(point), self._size(point, context)))
        rounding = ROUNDING if context.stalled or point.optimality <= context.limit else EPS
        negligible = _RESIDUAL_CHANGE_RTOL * norm(self.misfit(point)) + rounding * terms
        change = np.divide(abs(dot(point.gradient, d)) ** 0.5, negligible)
        return float(
            np.fmin(change, self.test.correction(point.x, d) if context.stalled else np.inf)
        )
