"""Nonlinear least squares in a box: min |F(x)|^2 / 2.

The methods for equations take the steps, but convergence is judged by the gradient g = J^T F, where
J is the Jacobian of F. The Gauss-Newton step p solves

    (J^T J + C + D^2) p = -g,

where D is a slight diagonal damping, and C is Coleman and Li's diagonal term for the bounds:
C_ii = |g_i| / (distance to the bound that -g_i points at).
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from sparsebox.bounded import auto as minimisation
from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.stagnation import OPTIMALITY_DECREASE
from sparsebox.core.box import Box
from sparsebox.core.factor import Factor
from sparsebox.core.monitor import Monitor
from sparsebox.core.options import NoOptions
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Matrix, Vector
from sparsebox.equations.marquardt import descend
from sparsebox.equations.root_system import RootSystem
from sparsebox.equations.steps import TrustRegionOptions
from sparsebox.equations.system import NEGLIGIBLE_DAMPING, SystemPoint
from sparsebox.equations.trust_region import affine_trust_region
from sparsebox.fitting.fit import Fit
from sparsebox.fitting.losses import Loss
from sparsebox.fitting.residual import CachedResidual, SumOfSquares
from sparsebox.inputs.free import FreeVariables
from sparsebox.inputs.function import VectorFunction
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import Singular, solve_loosely
from sparsebox.linalg.damped import DampedLeastSquares
from sparsebox.sparse.matrices import column_norms
from sparsebox.verdict.fits import MIN_SENSITIVITY, LeastSquares
from sparsebox_kernels.vectors import norm

_LSMR_DAMPING = 1e-3  # Of each column's norm. It bounds the condition, and so LSMR's iterations.
_FORCING = 1e-7  # A looser solve would hide a weakly determined parameter from the verdict.
_COST_RISE_RTOL = 1e-10  # A larger rise in the cost is not rounding error.
_MAX_STEPS_WITHOUT_PROGRESS = 8  # Half steps converge linearly, so progress may take a few.


class NonlinearLeastSquares(Fit):
    is_nonlinear_fit = True

    def __init__(
        self,
        function: VectorFunction,
        loss: Loss,
        box: Box,
        sizes: Sizes,
        monitor: Monitor,
        algebra: LinearAlgebra,
    ) -> None:
        self.residual = CachedResidual(function, loss)
        super().__init__(SumOfSquares(self.residual, box, sizes, monitor), box, monitor, algebra)
        self.equations = _Equations(self)

    def evaluate(self, x: Vector) -> BoxPoint:
        point = super().evaluate(x)
        point.fun = self.residual.raw_value(point.x)
        return point

    def jacobian(self, point: BoxPoint) -> Matrix:
        return self.residual.both_jacobians(point.x, point.fun)[1]

    def misfit(self, point: BoxPoint) -> Vector:
        return self.residual.loss.residual(point.fun)

    def reported_jacobian(self) -> Matrix | None:
        point = self.best()
        return self.residual.reported_jacobian(point.x, point.fun) if point.finite else None

    def remark(self) -> str:
        """Name the parameters whose change by their own size the residual would not show."""
        if not (point := self.best()).finite:
            return ""
        norms = column_norms(self.jacobian(point))
        size = np.maximum(np.abs(point.x), self.scales.typical)
        least_effect = MIN_SENSITIVITY * norm(self.misfit(point))
        unseen = (norms == 0) | ((size > 0) & (norms * size < least_effect))
        if not (idle := np.flatnonzero(unseen & ~self.box.fixed)).size:
            return ""
        others = f" and {idle.size - 1} more" if idle.size > 1 else ""
        return (
            f"The fit does not depend on x[{idle[0]}]{others} here, so the data do not "
            "determine it. Try another start, or bounds."
        )

    def _conditions(self, point: BoxPoint) -> LeastSquares:
        common, least_step = super()._conditions(point), partial(self._least_step, point)
        return replace(common, residual_at=self.residual.value, least_step=least_step)

    def _correction(self, point: BoxPoint, factor: Factor | None) -> tuple[Vector, bool] | None:
        d = self._least_step(point, -self.misfit(point))
        return None if d is None else (d, True)

    def _least_step(self, point: BoxPoint, change: Vector) -> Vector | None:
        """The Gauss-Newton step towards this change in the residual."""
        system, free = self.equations, self.equations.free
        at = system.evaluate(free.reduce(point.x).copy())
        if (jacobian := system.jacobian(at)) is None:
            return None
        try:
            inverse = system.gauss_newton(at, jacobian, NEGLIGIBLE_DAMPING)
        except Singular:
            return None
        if (step := solve_loosely(inverse, change)) is None:
            return None
        return free.expand(step) - free.expand(np.zeros_like(step))  # zero in the fixed variables


class _Equations(RootSystem):
    """F(x) = 0, whose iterations are reported as those of the minimisation."""

    def __init__(self, problem: NonlinearLeastSquares) -> None:
        free = FreeVariables(problem.box)
        super().__init__(problem.residual, free, problem.monitor, problem.algebra)
        self._problem = problem
        self.damped = DampedLeastSquares(problem.algebra, is_fit=True)

    def first_point(self, start: BoxPoint) -> SystemPoint:
        return self.evaluate(self.free.reduce(self._problem.inside(start).x).copy())

    def step(self, point: SystemPoint, factor: Factor | None = None) -> None:
        if (reached := self._problem.visit(point.x)).finite:
            self._problem.step(reached)

    def inverse(self, point: SystemPoint, jacobian: Matrix) -> Factor:
        least = _LSMR_DAMPING if self.algebra.is_iterative(jacobian) else NEGLIGIBLE_DAMPING
        return self.gauss_newton(point, jacobian, least)

    def gauss_newton(self, point: SystemPoint, jacobian: Matrix, least: float) -> Factor:
        """Factor the Gauss-Newton system, damped by `least` times each column's norm.

        It includes Coleman and Li's term, since in a fit the bounds may keep F from reaching zero.
        """
        norms = column_norms(jacobian)
        barrier = self.box.coleman_li_term(point.z, jacobian.T @ point.residual)
        damping = np.sqrt(barrier + (least * np.where(norms > 0, norms, 1.0)) ** 2)
        return self.damped.factor(jacobian, np.ones(point.residual.size), damping, _FORCING)

    def refine(self, point: SystemPoint) -> None:
        """Once rounding hides any fall in the norm, step on while the gradient falls."""
        first = self._problem.visit(point.x)
        least, misses = first.optimality, 0
        with suppress(Singular):
            while misses < _MAX_STEPS_WITHOUT_PROGRESS:
                if (jacobian := self.jacobian(point)) is None:
                    return
                step = self.clipped(point, self.inverse(point, jacobian)(-point.residual))
                # Whole steps overshoot the minimum if the residual is large.
                point = self.advance(point, 0.5 * step if misses else step)
                reached = self._problem.visit(point.x)
                if not reached.value <= first.value * (1 + _COST_RISE_RTOL):
                    return
                misses = 0 if reached.optimality < OPTIMALITY_DECREASE * least else misses + 1
                least = min(least, reached.optimality)
                self._problem.step(reached)


def trust_region(
    problem: NonlinearLeastSquares, start: BoxPoint, options: TrustRegionOptions
) -> None:
    system = problem.equations
    affine_trust_region(system, system.first_point(start), options)
    system.refine(system.first_point(problem.best()))


def auto(problem: NonlinearLeastSquares, start: BoxPoint, options: NoOptions) -> None:
    """Run Levenberg-Marquardt, and then the methods of `minimize` from the best point.

    Those can still make progress where a large residual, or rounding in its norm, stops
    Gauss-Newton steps. If all that leads to a plateau, a trust region starts again from x0.
    """
    system = problem.equations

    def marquardt() -> None:
        typical = system.free.reduce(problem.scales.typical)
        system.refine(descend(system, system.first_point(start), typical))

    problem.monitor.stages.run("levenberg-marquardt", marquardt)
    minimisation.auto(problem, problem.best(), minimisation.AutoOptions())
    if problem.monitor.has_faded():
        problem.monitor.verdict.start_again()
        cautiously = partial(trust_region, problem, start, TrustRegionOptions())
        problem.monitor.stages.run("affine-trust-region", cautiously)
