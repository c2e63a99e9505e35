"""The user's F(x) = 0, in its free variables."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from sparsebox.core.monitor import Monitor
from sparsebox.core.status import Status, Stop
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.equations.system import Iterate, System
from sparsebox.equations.tolerance import DEFAULT, SMALL_SCALE, DefaultTolerance, noise
from sparsebox.linalg.solver import LinearAlgebra
from sparsebox.model.arrays import describe_non_finite
from sparsebox.model.free import FreeVariables, Submatrix
from sparsebox.model.function import Function
from sparsebox_kernels.vectors import max_abs, norm


class RootSystem(System):
    def __init__(
        self,
        function: Function,
        free: FreeVariables,
        monitor: Monitor,
        algebra: LinearAlgebra,
        tolerance: DefaultTolerance | None,
    ) -> None:
        super().__init__(free.box, monitor, algebra)
        algebra.free = free
        self.function, self.free, self._tolerance = function, free, tolerance
        self._was_noise = False

    @cached_property
    def _free_part(self) -> Submatrix:
        return Submatrix(None, self.free.index)

    def evaluate(self, z: Vector) -> Iterate:
        x = self.free.expand(z)
        f = self.function.value(x)
        return Iterate(x, f, max_abs(f), z, f, norm(f))

    def best(self) -> Iterate:
        assert isinstance(self.monitor.best, Iterate)
        return self.monitor.best

    def inverse(self, point: Iterate, jacobian: Matrix) -> Callable[[Vector], Vector]:
        if point.residual.size == point.x.size > point.z.size and self.algebra.is_iterative(
            jacobian
        ):
            # Leaving out the fixed variables' equations spares the transpose, and suits a
            # preconditioner.
            inverse = super().inverse(point, Submatrix(self.free.index, None).of(jacobian))
            return lambda b: inverse(self.free.reduce(b))
        return super().inverse(point, jacobian)

    def describe_bad_jacobian(self, point: Iterate) -> str:
        return describe_non_finite(self.function.jacobian(point.x, point.fun), "The Jacobian")

    def settle_tolerance(self, start: Iterate) -> None:
        if self._tolerance is None:
            return
        inherited = self._tolerance.inherited(start)
        self.monitor.tol = DEFAULT if inherited is None else inherited
        if inherited is not None:
            self.concede_to_rounding(start)
        elif 0 < start.optimality < SMALL_SCALE:
            self.jacobian(start)  # which revises it

    def concede_to_rounding(self, point: Iterate) -> None:
        """With the default tolerance, succeed at a point where only rounding is left."""
        if (
            self._tolerance is not None
            and not self.monitor.solved
            and self._tolerance.may_be_noise(point)
        ):
            jacobian = self.function.jacobian(point.x, point.fun)
            if self._is_noise(point, jacobian, unit=1.0):
                self._concede(point)

    def _differentiate(self, point: Iterate) -> Matrix:
        jacobian = self.function.jacobian(point.x, point.fun)
        if (tolerance := self._tolerance) is not None:
            self.monitor.tol = tolerance.at(point, self._error(point.x, point.fun), jacobian)
            # Twice running, since the first step down to that level may still be improved on.
            is_noise = tolerance.may_be_noise(point) and self._is_noise(point, jacobian, unit=0.0)
            if is_noise and self._was_noise:
                self._concede(point)
            self._was_noise = is_noise
        return self._free_part.of(jacobian)

    def _error(self, x: Vector, fun: Vector) -> Vector:
        return fun

    def _is_noise(self, point: Iterate, jacobian: Matrix, unit: float) -> bool:
        """Row by row, so that large terms in one equation excuse no error in another."""
        error, allowed = self._error(point.x, point.fun), noise(jacobian, point.x, unit)
        if error is not point.fun:  # where the error is a distance to a bound, it is x that rounds
            allowed = np.where(error == point.fun, allowed, 50 * EPS * np.abs(point.x))
        return bool((np.abs(error) <= np.maximum(self.monitor.tol, allowed)).all())

    def _concede(self, point: Iterate) -> None:
        """A huge Jacobian may mean a pole. Only near a root does a nudge make F far larger."""
        nudge = 1e-8 * np.maximum(np.abs(point.z), 1.0)
        nudge *= np.random.default_rng(0).uniform(0.1, 1.0, nudge.size)
        nudged = self.box.project(point.z + np.where(point.z + nudge < self.box.ub, nudge, -nudge))
        if self.evaluate(nudged).optimality >= 1e3 * point.optimality:
            self.monitor.tol = max(self.monitor.tol, point.optimality)
            self.monitor.offer(point)
            self._tolerance = None  # it is settled
            raise Stop(Status.SUCCESS)
