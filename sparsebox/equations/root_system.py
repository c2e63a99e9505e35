"""The user's F(x) = 0, in its free variables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.arrays import describe_non_finite
from sparsebox.core.box import NO_BOUND, Box
from sparsebox.core.factor import Factor
from sparsebox.core.lazy import lazy
from sparsebox.core.monitor import Monitor
from sparsebox.core.parts import OfValues
from sparsebox.core.point import Certificate
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import Conflict, Status, Stop
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.core.verdict import Verdict
from sparsebox.derivatives.estimation import EstimatedJacobian
from sparsebox.equations.chord import inherited_steps, is_near
from sparsebox.equations.conflicts import Tangent, conflicting_rows, signs_at_a_solution
from sparsebox.equations.inherited import is_still_accurate
from sparsebox.equations.restarts import every_kind_of_restart
from sparsebox.equations.system import RANK_TOLERANCE, System, SystemPoint
from sparsebox.inputs.affine import AffineFunction
from sparsebox.inputs.free import FreeVariables, Submatrix
from sparsebox.inputs.function import Function, VectorFunction
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import Singular, solve_loosely
from sparsebox.sparse.matrices import NoTranspose, column_norms, term_sizes
from sparsebox.verdict.certificate import ROOT_RTOL, Demand, Scales, certify
from sparsebox.verdict.equations import Equations
from sparsebox.verdict.judge import Judge
from sparsebox_kernels.vectors import max_abs, norm


@dataclass
class _LastJacobian(OfValues):
    solution: Vector
    matrix: Matrix


class RootSystem(System):
    is_warm = False

    def __init__(
        self, function: Function, free: FreeVariables, monitor: Monitor, algebra: LinearAlgebra
    ) -> None:
        super().__init__(free.box, monitor, algebra)
        algebra.free = free
        self.function, self.free = function, free
        self._inherited: Factor | None = None

    @lazy
    def _free_part(self) -> Submatrix:
        return Submatrix(None, self.free.index)

    def evaluate(self, z: Vector) -> SystemPoint:
        x = self.free.expand(z)
        f = self.function.value(x)
        return SystemPoint(x, f, max_abs(f), z, f, norm(f))

    @property
    def is_differenced(self) -> bool:
        return isinstance(self.function, VectorFunction) and not self.function.exact

    def is_square(self, point: SystemPoint) -> bool:
        return point.residual.size in (point.z.size, point.x.size)

    def own_rows(self, point: SystemPoint) -> Vector:
        """The rows of a square system that belong to its free variables."""
        f = point.residual
        return f if f.size == point.z.size else self.free.reduce(f)

    def correction(self, point: SystemPoint, scale: float) -> Vector:
        """The step of the map x - scale * F(x), whose fixed points are the solutions."""
        return -scale * self.own_rows(point)

    def postpone_pattern(self, start: SystemPoint) -> EstimatedJacobian | None:
        """Make do with differences along vectors. Return the estimate if it awaits a search."""
        if not self.is_differenced or self.algebra.needs_matrices:
            return None
        assert isinstance(self.function, VectorFunction)
        estimate = self.function.estimate(start.fun)
        return estimate if estimate.postpone(start.x, start.fun) else None

    def inverse(self, point: SystemPoint, jacobian: Matrix) -> Factor:
        square_but_for_fixed = point.residual.size == point.x.size > point.z.size
        if square_but_for_fixed and self.algebra.is_iterative(jacobian):
            # Without the equations of the fixed variables, the system is square again. It then
            # needs no products with the transpose, and the user's preconditioner fits it.
            inverse = super().inverse(point, Submatrix(self.free.index, None).of(jacobian))
            return inverse.inside(lambda solve, b: solve(self.free.reduce(b))).of(jacobian)
        return super().inverse(point, jacobian).of(jacobian)

    def with_jacobian(self, point: SystemPoint) -> SystemPoint:
        """Return `point`, moved inside the box if need be; end the solve if J is not finite."""
        if self.jacobian(point) is None:
            point = self.move_inside(point)
        if self.jacobian(point) is None:
            jacobian = self.function.jacobian(point.x, point.fun)
            raise Stop(Status.NON_FINITE, describe_non_finite(jacobian, "The Jacobian"))
        return point

    def inherit(self, start: SystemPoint) -> None:
        """Take over the last solve's Jacobian and factor, if `start` is near its solution."""
        last = self.monitor.parts.take(_LastJacobian)
        if last is None or last.matrix.shape != (start.residual.size, start.z.size):
            return
        fits = self._linearised is None and is_near(start.z, last.solution)
        if fits and (factor := self.algebra.reuse("newton", last.matrix)) is not None:
            self._linearised = None, last.matrix
            self._inherited = factor.of(last.matrix)

    def keep_jacobian(self) -> None:
        """Leave the solution and the last Jacobian to the next solve."""
        jacobian = self._linearised[1] if self._linearised else None
        if jacobian is not None and not isinstance(jacobian, LinearOperator):
            self.monitor.parts.keep(_LastJacobian(self.best().z, jacobian))

    def resume(self, start: SystemPoint) -> SystemPoint:
        if self._inherited is not None:
            start = inherited_steps(self, start, self._inherited)
            self._inherited = None
        return self.with_jacobian(start)

    def default_verdict(self, sizes: Sizes) -> Verdict:
        start = self.box.project(self.free.reduce(sizes.x0))
        scales = Scales(start, self.free.reduce(sizes.typical))
        if (index := self.free.index) is not None:
            self.monitor.variable_name = lambda j: f"x[{index[j]}]"
        return Judge(ROOT_RTOL, partial(self.certify, scales), leaves_tails=True)

    def stop_at_conflict(self, start: SystemPoint) -> None:
        """End the solve if rows of F conflict, and are linear wherever a restart would look."""
        self.monitor.check_after_stall()
        if (jacobian := self.jacobian(start)) is None:
            return
        box, best, zeros = self.box, self.best().z, np.zeros(start.residual.size)
        tangent = Tangent(self.residual_at, start.z, start.residual, jacobian)
        sides = signs_at_a_solution(box) if self.complementary else Box(zeros, zeros)
        witnesses = every_kind_of_restart(box, start.z, best)
        linear, tol = tangent.holds_at(best), self.monitor.verdict.given_tol
        rows = conflicting_rows(tangent, linear, sides, box, tol, self.algebra, witnesses)
        if rows is not None:
            index = self.free.index if self.complementary else None
            sampled = not isinstance(self.function, AffineFunction)
            raise Conflict(Status.NOT_A_ROOT, rows if index is None else index[rows], sampled)

    def residual_at(self, z: Vector) -> Vector:
        return self.function.value(self.free.expand(z))

    def fixed_terms(self, point: SystemPoint) -> Vector | float:
        """The terms of each row in the fixed variables, which no probe can move."""
        if self.free.index is None:
            return 0.0
        jacobian = self.function.jacobian(point.x, point.fun)
        terms = term_sizes(jacobian, point.x * self.free.full_box.fixed)
        return np.where(np.isfinite(terms), terms, 0.0)

    def certify(
        self, scales: Scales, point: SystemPoint, factor: Factor | None, demand: Demand
    ) -> Certificate:
        if factor is not None and factor is self._inherited:
            factor = factor if self._still_fits(factor, point, scales) else None
        conditions = Equations(
            point.z,
            point.residual,
            self.box,
            self.complementary,
            self.residual_at,
            fixed_terms=self.fixed_terms(point),
            at_start=partial(self._residual_at_start, scales.start),
            jacobian=partial(self._after_stall if demand.allows_noise else self.jacobian, point),
            factor=partial(_unless_singular, self._inverse_holding, point),
            least_squares=partial(_unless_singular, self._least_correction),
        )
        return certify(conditions, scales, factor, demand)

    def _after_stall(self, point: SystemPoint) -> Matrix | None:
        """The Jacobian, checked anew: differences that are too long both stall and seem steep."""
        if isinstance(self.function, VectorFunction) and self.is_differenced:
            self.function.estimate(point.fun).differences.screen_again()
            self.forget_jacobian()
        return self.jacobian(point)

    def _still_fits(self, inherited: Factor, point: SystemPoint, scales: Scales) -> bool:
        def error_of(p: Vector) -> Vector | None:
            moved = point.z + p
            explained = solve_loosely(inherited, self.residual_at(moved) - point.residual)
            return None if explained is None else moved - point.z - explained

        return is_still_accurate(error_of, self.box, point.z, scales.sizes(point.z))

    def _residual_at_start(self, z: Vector) -> Vector:
        start = self.monitor.start
        if isinstance(start, SystemPoint) and np.array_equal(start.z, z):
            return start.residual
        return self.residual_at(z)

    def _inverse_holding(self, point: SystemPoint, jacobian: Matrix, pinned: Mask) -> Factor:
        return self.inverse(point, jacobian)

    def _least_correction(
        self, jacobian: Matrix, terms: Vector, size: Vector, pinned: Mask
    ) -> Factor:
        """Least squares with each row relative to its terms, and the `pinned` variables held."""
        weights = np.where((terms > 0) & ~pinned, 1 / terms, 0.0)
        # Damping by the columns' norms lets a faint variable show how far it has to go. With spare
        # variables it need not go at all.
        norms = column_norms(jacobian, weights) if terms.size >= size.size else 1 / size
        damping = RANK_TOLERANCE * np.where((norms > 0) & (norms < np.inf), norms, 1.0)
        if self.complementary:
            damping[pinned] *= NO_BOUND
        return self.damped.factor(jacobian, weights, damping)

    def _differentiate(self, point: SystemPoint) -> Matrix:
        return self._free_part.of(self.function.jacobian(point.x, point.fun))


def _unless_singular(make: Callable[..., Factor], *arguments: Any) -> Factor | None:
    try:
        return make(*arguments)
    except (Singular, NoTranspose):
        return None
