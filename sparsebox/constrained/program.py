"""min f(x) with x and c(x) in boxes, scaled, as the methods of this package see it."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsebox.bounded.tolerance import DEFAULT_TOL
from sparsebox.constrained.point import KktPoint, dual_error
from sparsebox.core.monitor import Monitor
from sparsebox.core.status import Status, Stop
from sparsebox.core.types import Vector
from sparsebox.linalg.solver import LinearAlgebra
from sparsebox.model.box import NO_BOUND, Box
from sparsebox.model.constraints import Constraints
from sparsebox.model.objective import Objective
from sparsebox.sparse.matrices import is_finite, scaled
from sparsebox_kernels.vectors import all_finite, max_abs, norm

_RUNAWAY = 1e13  # beyond this size of x, rounding swamps the gaps that a barrier needs


class Sample:
    """The functions at x, each evaluated when first asked for.

    Names that start with `raw` are in the user's units; the others are scaled.
    """

    def __init__(self, program: "Program", x: Vector) -> None:
        self._program, self.x = program, x

    @cached_property
    def _raw_value(self) -> tuple[float, Vector | None]:
        value, gradient = self._program.objective.value(self.x)
        return value, None if gradient is None else gradient.copy()

    @property
    def raw_f(self) -> float:
        return self._raw_value[0]

    @cached_property
    def raw_g(self) -> Vector:
        value, gradient = self._raw_value
        return (
            self._program.objective.gradient(self.x, value).copy() if gradient is None else gradient
        )

    @cached_property
    def raw_c(self) -> Vector:
        return self._program.constraints.value(self.x)

    @cached_property
    def raw_jacobian(self) -> sp.csr_array:
        return self._program.constraints.jacobian(self.x, self.raw_c)

    @property
    def f(self) -> float:
        return self._program.weight * self.raw_f

    @cached_property
    def g(self) -> Vector:
        return self._program.weight * self.raw_g

    @cached_property
    def c(self) -> Vector:
        return self._program.row_weights * self.raw_c

    @cached_property
    def jacobian(self) -> sp.csr_array:
        weights = self._program.row_weights
        if (weights == 1).all():
            return self.raw_jacobian
        return scaled(self.raw_jacobian, weights, np.ones(self.x.size))

    @property
    def finite(self) -> bool:
        return all_finite(self.raw_c) and abs(self.raw_f) < np.inf

    @property
    def smooth(self) -> bool:
        return self.finite and all_finite(self.raw_g) and is_finite(self.raw_jacobian)


class Program:
    """The methods work on v = (x, s) in `joint`, with slacks s = c(x) and g - J^T y = 0."""

    rows: Box
    joint: Box
    row_weights: Vector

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
        self.weight, self.default_tol = 1.0, False

    def at(self, x: Vector) -> Sample:
        return Sample(self, x)

    def set_scales(self, weight: float, row_weights: Vector) -> None:
        """A row with no bounds gets a far one, so that every slack has a barrier."""
        self.weight, self.row_weights, raw = weight, row_weights, self.constraints.box
        lb = np.where(np.isinf(raw.lb) & np.isinf(raw.ub), -NO_BOUND, row_weights * raw.lb)
        self.rows = Box(lb, row_weights * raw.ub)
        self.joint = Box(np.append(self.box.lb, lb), np.append(self.box.ub, self.rows.ub))

    def inside(self, sample: Sample, margin: float) -> Sample:
        """A sample at least `margin` inside the bounds, or less if it is not smooth there."""
        for distance in (margin, 1e-3 * margin, 1e-8 * margin):
            x = self.box.pushed_inside(sample.x, distance)
            if np.array_equal(x, sample.x):
                break
            if (moved := self.at(x)).smooth:
                return moved
        return sample

    def scaled_multipliers(self, multipliers: Vector) -> Vector:
        return -multipliers * self.weight / self.row_weights

    def point(self, sample: Sample, y: Vector) -> KktPoint:
        rows, c, g = self.constraints.box, sample.raw_c, sample.raw_g
        multipliers = -y * self.row_weights / self.weight
        reduced = g + sample.raw_jacobian.T @ multipliers
        x = self.box.project(sample.x)
        violation = max_abs(rows.excess(c))
        dual = max(dual_error(self.box, x, -reduced), dual_error(rows, c, multipliers))
        dual /= max(1.0, max_abs(g))
        errors = max(dual, violation), violation, dual
        split = self.constraints.split
        return KktPoint(x, sample.raw_f, *errors, g, reduced, multipliers, self.box, split)

    def step(self, sample: Sample, y: Vector) -> KktPoint:
        """End an iteration, and the solve if this is the answer or f is running away."""
        point = self.point(sample, y)
        self.monitor.step(point, may_succeed=self.passes(sample, point))
        assert self.monitor.start is not None
        fall = (self.monitor.start.fun - point.fun) / max(1.0, abs(self.monitor.start.fun))
        reach = max_abs(sample.x)
        far = fall > 1e30 or (fall > 1e3 and reach >= _RUNAWAY)
        if far and point.violation <= 1e-10 * max(reach, 1e4):
            raise Stop(Status.UNBOUNDED)
        return point

    def passes(self, sample: Sample, point: KktPoint) -> bool:
        """Whether the point may end the solve.

        With the default tolerance, functions that were scaled up must pass in those units too,
        and one huge entry of the gradient may not excuse the others.
        """
        if not self.default_tol or not point.optimality <= DEFAULT_TOL:
            return point.optimality <= self.monitor.tol
        violation = max_abs(self.rows.excess(sample.c))
        dual = max(
            dual_error(self.box, point.x, -point.reduced),
            dual_error(self.rows, sample.c, point.multipliers / np.maximum(self.row_weights, 1.0)),
        )
        if (
            max(violation, dual / max(1 / max(self.weight, 1.0), max_abs(point.gradient)))
            > DEFAULT_TOL
        ):
            return False
        terms = np.abs(point.gradient) + abs(sample.raw_jacobian).T @ np.abs(point.multipliers)
        if dual_error(self.box, point.x, -point.reduced / np.maximum(terms, 1.0)) > 1e-3:
            return False
        self.monitor.tol = max(self.monitor.tol, point.optimality)
        return True

    def is_infeasible(self, sample: Sample) -> bool:
        """Whether the violation is above tol, and at a local minimum."""
        excess = self.rows.excess(sample.c)
        if max_abs(excess / self.row_weights) <= self.monitor.tol or max_abs(excess) <= 1e-8:
            return False
        slopes, x = sample.jacobian.T @ excess, sample.x
        room = np.clip(
            np.where(slopes > 0, x - self.box.lb, self.box.ub - x), 0, np.maximum(1, abs(x))
        )
        flat = max_abs(slopes * room) <= 1e-4 * norm(excess) ** 2
        return flat and not self.is_easily_bettered(sample)

    def is_easily_bettered(self, sample: Sample) -> bool:
        """Small slopes also come of small units, and of a maximum or saddle of the violation."""
        x, excess = sample.x, self.rows.excess(sample.c)
        slopes = sample.jacobian.T @ excess
        moves = [0.1 * np.maximum(np.abs(x), 1.0) * sign for sign in (1, -1)]
        if (change := norm(sample.jacobian @ slopes)) > 0:
            moves.append(-((norm(slopes) / change) ** 2) * slopes)
        values = (self.at(self.box.project(x + move)).c for move in moves)
        trials = (self.rows.excess(c) for c in values)
        return any(norm(e) < norm(excess) and max_abs(e) < 0.999 * max_abs(excess) for e in trials)

    @property
    def goal(self) -> float:
        """The tolerance in the scaled problem's units."""
        tol = DEFAULT_TOL if self.default_tol else self.monitor.tol
        return max(tol * min(1.0, self.weight), 1e-18)
