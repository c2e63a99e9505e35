"""What linear and nonlinear least squares share."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.sparse.matrices import term_sizes
from sparsebox.verdict.judge import ROUNDING, Occasion
from sparsebox.verdict.minima import Stationarity, fit_slopes
from sparsebox_kernels.vectors import dot, norm

_SAME_FIT = 1e-5  # of |F|: a step that changes F by less is a tiny part of a standard error


class Fit(Minimisation, ABC):
    """min |F|^2 / 2. At its points `fun` is the residual F."""

    @abstractmethod
    def jacobian(self, point: BoxPoint) -> Matrix: ...

    def misfit(self, point: BoxPoint) -> Vector:
        """The vector that is squared, and that `jacobian` belongs to."""
        return point.fun

    def _units(self, point: BoxPoint, sizes: Sizes) -> Vector | None:
        return None  # the methods scale by the Jacobian's columns

    def _stationarity(self, point: BoxPoint, occasion: Occasion) -> Stationarity:
        size = self._size(point, occasion)
        allowed = fit_slopes(self.jacobian(point), self.misfit(point), size, occasion.stalled)
        return super()._stationarity(point, occasion)._replace(cancelled=allowed)

    def _size(self, point: BoxPoint, occasion: Occasion) -> Vector:
        """For the rounding in F. A parameter may be far below its start, and yet matter."""
        return self.test.size(point.x) if point.optimality <= occasion.limit else point.x

    def _slopes_at(self, point: BoxPoint, occasion: Occasion) -> Callable[[Vector], Vector] | None:
        """Each probe costs a Jacobian, so they wait until the point is likely to be the last."""
        likely = occasion.stalled or point.optimality <= occasion.limit
        return self.objective.gradient_at if likely else None

    def _remaining(self, point: BoxPoint, d: Vector, occasion: Occasion) -> float:
        """The step must hardly change F. One that is small beside x may, if the terms cancel."""
        terms = norm(term_sizes(self.jacobian(point), self._size(point, occasion)))
        rounding = ROUNDING if occasion.stalled or point.optimality <= occasion.limit else EPS
        negligible = _SAME_FIT * norm(self.misfit(point)) + rounding * terms
        change = np.divide(abs(dot(point.gradient, d)) ** 0.5, negligible)
        return float(
            np.fmin(change, self.test.correction(point.x, d) if occasion.stalled else np.inf)
        )
