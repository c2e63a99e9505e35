"""min |F(x)|^2 / 2 in a box: the methods for equations, judged by the gradient."""

import contextlib
from collections.abc import Callable

import numpy as np

from sparsebox.bounded import auto as minimisation
from sparsebox.bounded.fit import Fit
from sparsebox.bounded.point import Iterate
from sparsebox.core.monitor import Monitor
from sparsebox.core.options import NoOptions
from sparsebox.core.status import Stop
from sparsebox.core.types import Matrix, Vector
from sparsebox.equations import system as equations
from sparsebox.equations.marquardt import coleman_li_term, levenberg_marquardt
from sparsebox.equations.newton import clipped
from sparsebox.equations.root_system import RootSystem
from sparsebox.equations.steps import TrustRegionOptions
from sparsebox.equations.trust_region import affine_trust_region
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.solver import LinearAlgebra
from sparsebox.model.box import Box
from sparsebox.model.free import FreeVariables
from sparsebox.model.function import Function
from sparsebox.model.objective import Objective
from sparsebox.model.sizes import Sizes
from sparsebox.sparse.matrices import column_norms
from sparsebox_kernels.vectors import dot, norm

_UNSEEN = 1e-8  # of the residual: its square then rounds away


class Remembered:
    """Keeps F at the last few points and J at the last, since two kinds of method ask for them."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._values: list[tuple[Vector, Vector]] = []
        self._jacobian: tuple[Vector, Matrix, Vector] | None = None

    def value(self, x: Vector) -> Vector:
        for known, f in self._values:
            if np.array_equal(known, x):
                return f
        x = x.copy()
        self._values = [(x, self._function.value(x)), *self._values[:1]]
        return self._values[0][1]

    def jacobian(self, x: Vector, f: Vector) -> Matrix:
        if self._jacobian is None or self._jacobian[0] is not f:
            x = next((known for known, value in self._values if value is f), x)
            self._jacobian = f, self._function.jacobian(x, f), x
        return self._jacobian[1]

    def known_jacobian(self, x: Vector) -> Matrix | None:
        known = self._jacobian is not None and np.array_equal(self._jacobian[2], x)
        return self._jacobian[1] if self._jacobian and known else None


class SumOfSquares(Objective):
    """The residual's own function does the counting."""

    def __init__(self, residual: Remembered, box: Box, sizes: Sizes, monitor: Monitor) -> None:
        super().__init__(
            residual.value, self.gradient_at, (None, None, None), (), box, sizes, monitor
        )
        self.residual = residual

    def value(self, x: Vector) -> tuple[float, None]:
        f = self.residual.value(x)
        return 0.5 * dot(f, f), None

    def gradient(self, x: Vector, value: float) -> Vector:
        f = self.residual.value(x)
        return self.residual.jacobian(x, f).T @ f


class NonlinearLeastSquares(Fit):
    is_nonlinear_fit = True

    def __init__(
        self,
        function: Function,
        box: Box,
        sizes: Sizes,
        monitor: Monitor,
        algebra: LinearAlgebra,
    ) -> None:
        self.residual = Remembered(function)
        super().__init__(SumOfSquares(self.residual, box, sizes, monitor), box, monitor, algebra)

    def evaluate(self, x: Vector) -> Iterate:
        point = super().evaluate(x)
        point.fun = self.residual.value(point.x)
        return point

    def jacobian(self, point: Iterate) -> Matrix:
        known = self.residual.known_jacobian(point.x)
        return self.residual.jacobian(point.x, point.fun) if known is None else known

    def remark(self) -> str:
        """Name the parameters whose change by their own size the residual would not show."""
        try:
            if not (point := self.best()).finite:
                return ""
            jacobian = self.jacobian(point)
        except Stop:  # a limit leaves no room to look
            return ""
        norms, size = column_norms(jacobian), np.maximum(np.abs(point.x), self.test.typical)
        unseen = (norms == 0) | ((size > 0) & (norms * size < _UNSEEN * norm(point.fun)))
        if not (idle := np.flatnonzero(unseen & ~self.box.fixed)).size:
            return ""
        others = f" and {idle.size - 1} more" if idle.size > 1 else ""
        return (
            f"The fit does not depend on x[{idle[0]}]{others} here, so the data do not "
            "determine it. Try another start, or bounds."
        )


class _Equations(RootSystem):
    """F(x) = 0, whose iterations are reported as those of the minimisation."""

    def __init__(self, problem: NonlinearLeastSquares) -> None:
        super().__init__(
            problem.residual, FreeVariables(problem.box), problem.monitor, problem.algebra
        )
        self._problem = problem

    def first_point(self, start: Iterate) -> equations.Iterate:
        return self.evaluate(self.free.reduce(self._problem.inside(start).x).copy())

    def step(self, point: equations.Iterate) -> None:
        if (reached := self._problem.visit(point.x)).finite:
            self._problem.step(reached)

    def inverse(self, point: equations.Iterate, jacobian: Matrix) -> Callable[[Vector], Vector]:
        """Gauss-Newton with Coleman and Li's term, since here the bounds may hold F from zero."""
        norms = column_norms(jacobian)
        barrier = coleman_li_term(self.box, point.z, jacobian.T @ point.residual)
        least = 1e-3 if self.algebra.is_iterative(jacobian) else 1e-9  # LSMR needs the conditioning
        damping = np.sqrt(barrier + (least * np.where(norms > 0, norms, 1.0)) ** 2)
        return self.damped.factor(jacobian, np.ones(point.residual.size), damping)

    def refine(self, point: equations.Iterate) -> None:
        """Once rounding hides any fall in the norm, step on while the gradient falls."""
        first = self._problem.visit(point.x)
        least, misses = first.optimality, 0
        with contextlib.suppress(Singular):
            while misses < 8 and (jacobian := self.jacobian(point)) is not None:
                step = clipped(self, point, self.inverse(point, jacobian)(-point.residual))
                # Whole steps overshoot a large residual's minimum.
                point = self.advance(point, 0.5 * step if misses else step)
                reached = self._problem.visit(point.x)
                if not reached.value <= first.value * (1 + 1e-10):
                    return
                misses = 0 if reached.optimality < 0.9 * least else misses + 1
                least = min(least, reached.optimality)
                self._problem.step(reached)


def trust_region(
    problem: NonlinearLeastSquares, start: Iterate, options: TrustRegionOptions
) -> None:
    system = _Equations(problem)
    affine_trust_region(system, system.first_point(start), options)
    system.refine(system.first_point(problem.best()))


def auto(problem: NonlinearLeastSquares, start: Iterate, options: NoOptions) -> None:
    """Gauss-Newton steps cannot see past a large residual, or rounding in its norm; these can."""
    system = _Equations(problem)

    def descend() -> None:
        first = system.first_point(start)
        typical = system.free.reduce(problem.test.typical)
        system.refine(levenberg_marquardt(system, first, "columns", 1e-3, typical))

    problem.monitor.stages.run("levenberg-marquardt", descend)
    minimisation.auto(problem, problem.best(), minimisation.AutoOptions())
