"""The user's F(x) = 0, in its free variables."""

from sparsebox.core.monitor import Monitor
from sparsebox.core.types import Matrix, Vector
from sparsebox.equations.system import Iterate, System
from sparsebox.equations.tolerance import DefaultTolerance
from sparsebox.linalg.solver import LinearAlgebra
from sparsebox.model.arrays import describe_non_finite
from sparsebox.model.free import FreeVariables, Submatrix
from sparsebox.model.function import VectorFunction
from sparsebox_kernels.vectors import max_abs, norm


class RootSystem(System):
    def __init__(
        self,
        function: VectorFunction,
        free: FreeVariables,
        monitor: Monitor,
        algebra: LinearAlgebra,
        tolerance: DefaultTolerance | None,
    ) -> None:
        super().__init__(free.box, monitor, algebra)
        self._function, self._free, self._tolerance = function, free, tolerance
        self._columns = Submatrix(None, free.index)

    def evaluate(self, z: Vector) -> Iterate:
        x = self._free.expand(z)
        f = self._function.value(x)
        return Iterate(x, f, max_abs(f), z, f, norm(f))

    def describe_bad_jacobian(self, point: Iterate) -> str:
        return describe_non_finite(self._function.jacobian(point.x, point.fun), "The Jacobian")

    def _differentiate(self, point: Iterate) -> Matrix:
        jacobian = self._function.jacobian(point.x, point.fun)
        if self._tolerance is not None:
            self._tolerance.observe(point, point.fun, jacobian)
        return self._columns.of(jacobian)
