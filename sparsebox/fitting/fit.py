"""What linear and nonlinear least squares share."""

from abc import ABC, abstractmethod

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Matrix, Vector
from sparsebox.verdict.judge import MINIMA
from sparsebox.verdict.minima import Stationarity, fit_terms


class Fit(Minimisation, ABC):
    """min |F|^2 / 2. At its points `fun` is the residual F."""

    @abstractmethod
    def jacobian(self, point: BoxPoint) -> Matrix: ...

    def misfit(self, point: BoxPoint) -> Vector:
        """The vector that is squared, and that `jacobian` belongs to."""
        return point.fun

    def _units(self, point: BoxPoint, sizes: Sizes, estimate: bool) -> Vector | None:
        return None  # the methods scale by the Jacobian's columns

    def _excess(self, point: BoxPoint, change: float, allow_noise: bool) -> float:
        """Probes are spared until the point is likely to be the last."""
        test, g = self.test, point.gradient
        size = test.size(point.x)
        terms = fit_terms(self.jacobian(point), self.misfit(point), size, allow_noise)
        slopes_at = self.objective.gradient_at if allow_noise or change == MINIMA else None
        at = Stationarity(point.x, point.value, g, g, terms)
        return test.excess(at, slopes_at, change, allow_noise)
