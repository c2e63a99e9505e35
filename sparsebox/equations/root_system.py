"""The user's F(x) = 0, in its free variables."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sparsebox.core.arrays import describe_non_finite
from sparsebox.core.monitor import Monitor
from sparsebox.core.point import Point
from sparsebox.core.types import Matrix, Vector
from sparsebox.core.verdict import Verdict
from sparsebox.equations.system import System, SystemPoint
from sparsebox.linalg.solver import LinearAlgebra
from sparsebox.model.free import FreeVariables, Submatrix
from sparsebox.model.function import Function
from sparsebox.sparse.matrices import term_sizes
from sparsebox.verdict.equations import ResidualTest
from sparsebox.verdict.judge import EQUATIONS, Judge
from sparsebox_kernels.vectors import max_abs, norm


class RootSystem(System):
    complementary = False

    def __init__(
        self,
        function: Function,
        free: FreeVariables,
        monitor: Monitor,
        algebra: LinearAlgebra,
    ) -> None:
        super().__init__(free.box, monitor, algebra)
        algebra.free = free
        self.function, self.free = function, free

    @cached_property
    def _free_part(self) -> Submatrix:
        return Submatrix(None, self.free.index)

    def evaluate(self, z: Vector) -> SystemPoint:
        x = self.free.expand(z)
        f = self.function.value(x)
        return SystemPoint(x, f, max_abs(f), z, f, norm(f))

    def best(self) -> SystemPoint:
        assert isinstance(self.monitor.best, SystemPoint)
        return self.monitor.best

    def inverse(self, point: SystemPoint, jacobian: Matrix) -> Callable[[Vector], Vector]:
        square_but_for_fixed = point.residual.size == point.x.size > point.z.size
        if square_but_for_fixed and self.algebra.is_iterative(jacobian):
            # Leaving out the fixed variables' equations spares the transpose, and suits a
            # preconditioner.
            inverse = super().inverse(point, Submatrix(self.free.index, None).of(jacobian))
            return lambda b: inverse(self.free.reduce(b))
        return super().inverse(point, jacobian)

    def describe_bad_jacobian(self, point: SystemPoint) -> str:
        return describe_non_finite(self.function.jacobian(point.x, point.fun), "The Jacobian")

    def default_verdict(self, typical: Vector) -> Verdict:
        box = self.free.full_box
        test = ResidualTest(
            self.function.value, box, typical, self.complementary, self._fixed_terms
        )
        return Judge(EQUATIONS, test)

    def _differentiate(self, point: SystemPoint) -> Matrix:
        return self._free_part.of(self.function.jacobian(point.x, point.fun))

    def _fixed_terms(self, point: Point, size: Vector) -> Vector | float:
        if self.free.index is None:
            return 0.0
        jacobian = self.function.jacobian(point.x, point.fun)
        terms = term_sizes(jacobian, size * self.free.full_box.fixed)
        return np.where(np.isfinite(terms), terms, 0.0)
