"""The scaled nonlinear program that the methods of this package work on.

    minimise f(x)  subject to  c(x) - s = 0,  with x and the slacks s in boxes

The user's objective is multiplied by `weight`, and the constraints ("rows") by `row_weights`. The
Lagrangian is f - y . c, so y has the opposite sign to the multipliers that the user sees.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from sparsebox.constrained.kkt_point import FEASIBILITY_TOL, KktPoint
from sparsebox.core.box import NO_BOUND, Box
from sparsebox.core.constants import BOUND_PUSHES
from sparsebox.core.factor import Factor
from sparsebox.core.lazy import lazy
from sparsebox.core.monitor import Monitor
from sparsebox.core.point import Certificate
from sparsebox.core.status import Status, Stop
from sparsebox.core.types import EPS, Vector
from sparsebox.derivatives.symmetric import EstimatedHessian
from sparsebox.inputs.constraints import Constraints
from sparsebox.inputs.objective import Objective
from sparsebox.inputs.rescaled import RescaledConstraints, RescaledObjective
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import solve_loosely
from sparsebox.sparse.matrices import (
    column_term_sizes,
    is_finite,
    scaled,
    term_sizes,
    times,
    transposed_times,
)
from sparsebox.verdict.certificate import Demand, Scales, certify
from sparsebox.verdict.programs import Constrained
from sparsebox.verdict.rays import Rays
from sparsebox_kernels.box import largest_excess
from sparsebox_kernels.methods.kkt import lagrangian_gradient
from sparsebox_kernels.vectors import all_finite, dot, max_abs

# Multipliers prove nothing if the rounding error of J^T y exceeds this share of the gradient.
_MAX_MULTIPLIER_ROUNDING = 1e-4
_MIN_TOL = 1e-30  # Keeps mu positive when `tol` is zero, yet is below the products of tiny x.


class Evaluation:
    """The functions at x, evaluated on demand. The `raw` ones are in the user's units."""

    def __init__(self, program: "Program", x: Vector) -> None:
        self._program, self.x = program, x

    @lazy
    def _raw_value(self) -> tuple[float, Vector | None]:
        value, gradient = self._program.objective.value(self.x)
        return value, None if gradient is None else gradient.copy()

    @property
    def raw_f(self) -> float:
        return self._raw_value[0]

    @lazy
    def raw_g(self) -> Vector:
        value, gradient = self._raw_value
        if gradient is None:
            return self._program.objective.gradient(self.x, value).copy()
        return gradient

    @lazy
    def raw_c(self) -> Vector:
        return self._program.constraints.value(self.x)

    @lazy
    def raw_jacobian(self) -> sp.csr_array:
        return self._program.constraints.jacobian(self.x, self.raw_c)

    @property
    def f(self) -> float:
        return self._program.weight * self.raw_f

    @lazy
    def g(self) -> Vector:
        return self.raw_g if self._program.weight == 1 else self._program.weight * self.raw_g

    @lazy
    def c(self) -> Vector:
        return self._program.row_weights * self.raw_c if self._program.weighs_rows else self.raw_c

    @lazy
    def jacobian(self) -> sp.csr_array:
        if not self._program.weighs_rows:
            return self.raw_jacobian
        return scaled(self.raw_jacobian, self._program.row_weights, np.ones(self.x.size))

    def moved(self, x: Vector, rise: float, change: Vector) -> "Evaluation":
        """Extrapolate to x, given linear rows, the `rise` in f and the `change` in its gradient."""
        values, weight = Evaluation(self._program, x), self._program.weight
        values._raw_value = self.raw_f + rise / weight, None
        values.raw_g = self.raw_g + change / weight
        values.raw_c = self.raw_c + times(self.raw_jacobian, x - self.x)
        values.raw_jacobian, values.jacobian = self.raw_jacobian, self.jacobian
        return values

    @property
    def has_operator(self) -> bool:
        return not isinstance(self.raw_jacobian, sp.csr_array)

    @property
    def finite(self) -> bool:
        return all_finite(self.raw_c) and abs(self.raw_f) < np.inf

    @lazy
    def smooth(self) -> bool:
        return self.finite and all_finite(self.raw_g) and is_finite(self.raw_jacobian)


class Program:
    """The functions, their weights, and the bounds on x (`box`), s (`rows`) and both (`joint`)."""

    rows: Box
    joint: Box
    row_weights: Vector
    weighs_rows: bool
    scales: Scales
    objective: Objective | RescaledObjective
    constraints: Constraints | RescaledConstraints

    def __init__(
        self,
        objective: Objective,
        constraints: Constraints,
        box: Box,
        monitor: Monitor,
        algebra: LinearAlgebra,
    ) -> None:
        self.objective, self.constraints, self.box = objective, constraints, box
        self.monitor, self.algebra, self.n = monitor, algebra, box.size
        self.weight = 1.0
        self.uses_default_tol = self.keeps_feasible = False
        self.may_be_at_saddle = True  # An unshifted KKT matrix of known inertia rules that out.
        self.hessian_estimate: EstimatedHessian | None = None
        self._rays = Rays()

    @lazy
    def has_exact_hessian(self) -> bool:
        return self.objective.second.exact and self.constraints.has_hessian

    @property
    def has_exact_slopes(self) -> bool:
        return self.objective.exact_gradient and all(b.exact for b in self.constraints.blocks)

    @lazy
    def has_linear_rows(self) -> bool:
        return all(block.linear for block in self.constraints.blocks)

    def at(self, x: Vector) -> Evaluation:
        return Evaluation(self, x)

    def set_scales(self, weight: float, row_weights: Vector) -> None:
        """Set the weights. A row with no bounds gets a far one, so every slack has a barrier."""
        self.weight, self.row_weights = weight, row_weights
        self.weighs_rows = bool(np.count_nonzero(row_weights != 1))
        raw = self.constraints.box
        lb = np.where(np.isinf(raw.lb) & np.isinf(raw.ub), -NO_BOUND, row_weights * raw.lb)
        self.rows = Box(lb, row_weights * raw.ub)
        self.joint = Box.stack(self.box, self.rows)

    def inside(self, values: Evaluation, margin: float) -> Evaluation:
        """Move x `margin` inside its bounds, or less if the functions are not smooth there."""
        for distance in (push for push in BOUND_PUSHES if push <= margin):
            x = self.box.pushed_inside(values.x, distance)
            if np.array_equal(x, values.x):
                break
            if (moved := self.at(x)).smooth:
                return moved
        return values

    def scaled_multipliers(self, multipliers: Vector) -> Vector:
        return -multipliers * self.weight / self.row_weights

    def user_multipliers(self, y: Vector) -> Vector:
        return (y * self.row_weights if self.weighs_rows else y) / -self.weight

    def point(self, values: Evaluation, y: Vector) -> KktPoint:
        if largest_excess(values.x, self.box.lb, self.box.ub):
            # The user gets x projected onto its bounds, so that point is the one tested.
            values = self.at(self.box.project(values.x))
        x, g, j = values.x, values.raw_g, values.raw_jacobian
        multipliers = self.user_multipliers(y)
        if isinstance(j, sp.csr_array):
            reduced = np.empty(x.size)
            lagrangian_gradient(j.indptr, j.indices, j.data, g, 1.0, multipliers, reduced)
        else:
            reduced = g + j.rmatvec(multipliers)
        boxes, split = (self.box, self.constraints.box), self.constraints.split
        f, c = values.raw_f, values.raw_c
        point = KktPoint.of(x, f, c, g, reduced, multipliers, boxes, split, values)
        if point.optimality < _MAX_MULTIPLIER_ROUNDING:
            terms = max_abs(column_term_sizes(j, multipliers))
            if (rounding := EPS * terms / max(1.0, max_abs(g))) > _MAX_MULTIPLIER_ROUNDING:
                point.optimality = rounding
        return point

    def step(self, values: Evaluation, y: Vector, factor: Factor | None = None) -> KktPoint:
        """Record an iteration, and end the solve if the point is a solution or f is unbounded."""
        point = self.point(values, y)
        self._offer_origin(point)
        self.monitor.step(point, factor)
        if self._rays.fall_without_end(self.monitor.start, point, self.box, self._feasible_value):
            raise Stop(Status.UNBOUNDED)
        return point

    def certify(self, point: KktPoint, factor: Factor | None, demand: Demand) -> Certificate:
        y, sides = point.multipliers, self.constraints.box

        def slopes_at(x: Vector) -> Vector:
            moved = self.at(x)
            if self.keeps_feasible and sides.excess(moved.raw_c)[~sides.fixed].any():
                return point.reduced
            return self.objective.gradient_at(x) + transposed_times(moved.raw_jacobian, y)

        def value_at(x: Vector) -> float:
            return np.nan if self.keeps_feasible else self.at(x).raw_f

        conditions = Constrained(
            x=point.x,
            value=point.fun,
            optimality=point.optimality,
            gradient=point.gradient,
            slopes=point.reduced,
            box=self.box,
            value_at=value_at,
            slopes_at=slopes_at,
            newton=partial(self._newton, point),
            rows=point.c,
            sides=sides,
            jacobian=point.values.raw_jacobian,
            multipliers=y,
            rows_at=self.constraints.value,
        )
        return certify(conditions, self.scales, factor, demand)

    def _newton(self, point: KktPoint, factor: Factor | None) -> tuple[Vector, float, bool] | None:
        """The step along the constraints by the method's KKT matrix, and its gain in f."""
        slopes = np.append(self.weight * point.reduced, self.scaled_multipliers(point.multipliers))
        if factor is None or (step := solve_loosely(factor, slopes)) is None:
            return None
        return step[: self.n], abs(dot(slopes, step)) / self.weight, factor.is_exact

    def _offer_origin(self, point: KktPoint) -> None:
        """Try a start at zero with these multipliers, since an error near zero has no scale."""
        start, goal = self.monitor.start, self.monitor.goal
        is_near = point.optimality <= goal and max_abs(point.x) <= goal**0.5
        if is_near and isinstance(start, KktPoint) and not start.x.any():
            sides, y = self.constraints.box, point.multipliers
            active = start.c == np.where(y > 0, sides.ub, sides.lb)
            origin = self.point(start.values, self.scaled_multipliers(y * active))
            if origin.optimality <= point.optimality:
                self.monitor.offer(origin)

    def _feasible_value(self, x: Vector, rtol: float) -> float:
        """f(x), or NaN if x violates a constraint by more than `rtol` of its terms."""
        values = self.at(x)
        allowed = FEASIBILITY_TOL + rtol * term_sizes(values.raw_jacobian, x)
        feasible = (np.abs(self.constraints.box.excess(values.raw_c)) <= allowed).all()
        return values.raw_f if feasible else np.nan

    @property
    def goal(self) -> float:
        """The tolerance in the scaled problem's units."""
        return max(self.monitor.goal * min(1.0, self.weight), _MIN_TOL)
