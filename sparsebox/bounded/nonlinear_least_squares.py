"""min |F(x)|^2 / 2 in a box: the methods for equations, judged by the gradient."""

import contextlib
from collections.abc import Callable

import numpy as np

from sparsebox.bounded import auto as minimisation
from sparsebox.bounded.point import Iterate
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.monitor import Monitor
from sparsebox.core.options import NoOptions
from sparsebox.core.types import EPS, Matrix, Vector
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
from sparsebox.sparse.matrices import column_norms, term_sizes
from sparsebox_kernels.vectors import dot


class Remembered:
    """Keeps F at the last few points and J at the last, since two kinds of method ask for them."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._values: list[tuple[Vector, Vector]] = []
        self._jacobian: tuple[Vector, Matrix] | None = None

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
            self._jacobian = f, self._function.jacobian(x, f)
        return self._jacobian[1]


class SumOfSquares(Objective):
    """The residual's own function does the counting."""

    def __init__(self, residual: Remembered, box: Box, x0: Vector, monitor: Monitor) -> None:
        super().__init__(residual.value, self.gradient_at, (None, None, None), (), box, x0, monitor)
        self.residual = residual

    def value(self, x: Vector) -> tuple[float, None]:
        f = self.residual.value(x)
        return 0.5 * dot(f, f), None

    def gradient(self, x: Vector, value: float) -> Vector:
        f = self.residual.value(x)
        return self.residual.jacobian(x, f).T @ f


class NonlinearLeastSquares(Minimisation):
    """At its points `fun` is the residual."""

    def __init__(
        self,
        function: Function,
        exact: bool,
        box: Box,
        x0: Vector,
        monitor: Monitor,
        algebra: LinearAlgebra,
    ) -> None:
        self.residual, self._exact = Remembered(function), exact
        super().__init__(SumOfSquares(self.residual, box, x0, monitor), box, monitor, algebra)

    def evaluate(self, x: Vector) -> Iterate:
        point = super().evaluate(x)
        point.fun = self.residual.value(point.x)
        return point

    def _gradient_noise(self, point: Iterate) -> Vector:
        jacobian = self.residual.jacobian(point.x, point.fun)
        in_f = EPS * (np.abs(point.fun) + term_sizes(jacobian, point.x))
        in_jacobian = 0.0 if self._exact else EPS ** (2 / 3) * np.abs(point.fun)
        return 100 * column_norms(jacobian, in_f + in_jacobian)


class _Equations(RootSystem):
    """F(x) = 0, whose iterations are reported as those of the minimisation."""

    def __init__(self, problem: NonlinearLeastSquares) -> None:
        super().__init__(
            problem.residual, FreeVariables(problem.box), problem.monitor, problem.algebra, None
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
        system.refine(levenberg_marquardt(system, first, "columns", fraction=1e-3))

    problem.monitor.stages.run("levenberg-marquardt", descend)
    minimisation.auto(problem, problem.best(), minimisation.AutoOptions())
