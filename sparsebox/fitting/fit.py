"""What linear and nonlinear least squares share."""

from abc import ABC, abstractmethod

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Matrix, Vector
from sparsebox.verdict.fits import LeastSquares


class Fit(Minimisation, ABC):
    """The problem min |F|^2 / 2. The `fun` of each of its points is the residual vector F."""

    @abstractmethod
    def jacobian(self, point: BoxPoint) -> Matrix: ...

    def misfit(self, point: BoxPoint) -> Vector:
        """Return the residual after any robust loss, of which `jacobian` is the derivative."""
        return point.fun

    def units(self, point: BoxPoint, sizes: Sizes) -> Vector | None:
        return None  # The methods scale the variables by the Jacobian's columns instead.

    def _conditions(self, point: BoxPoint) -> LeastSquares:
        common = vars(super()._conditions(point))
        return LeastSquares(**common, residual=self.misfit(point), jacobian=self.jacobian(point))
