"""min f(x) in a box, as the methods of this package see it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparsebox.bounded.box_point import Arrays, BoxPoint
from sparsebox.bounded.curvature import Curvature
from sparsebox.core.box import Box
from sparsebox.core.constants import BOUND_PUSHES
from sparsebox.core.factor import Factor
from sparsebox.core.monitor import Monitor
from sparsebox.core.point import Certificate
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import Status, Stop
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.derivatives.symmetric import DENSE_UP_TO
from sparsebox.inputs.objective import Objective
from sparsebox.inputs.rescaled import RescaledObjective, Units, rescaled_box
from sparsebox.inputs.units import MAX_FITTED_VARIABLES, Derivatives, power_of_two, variable_units
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import solve_loosely
from sparsebox.verdict.certificate import Demand, Scales, certify
from sparsebox.verdict.minima import Minimum
from sparsebox.verdict.probes import value_noise
from sparsebox.verdict.rays import Rays
from sparsebox_kernels.methods.paths import measure
from sparsebox_kernels.vectors import dot, max_abs

_INITIAL_NOISE_LEVEL = 1e-13  # The relative rounding error of f, if it is a long sum.
_NOISE_GROWTH = 1e3  # Two failed searches raise that level to single precision's.
_SINGLE_PRECISION_NOISE = 1e-8  # No function is taken to be noisier than this order.
_NOISE_FLOOR = 1e-7  # An |f| below this * min(1, |f(x0)|) may be a sum whose terms cancel.
_VERDICT_INTERVAL = 50  # With a differenced gradient, a method can step on and never stall.
_ZERO_GRADIENT_RTOL = 1e-10  # A smaller |x_i g_i| / max|x g| is a rounded zero, and shows no unit.
_ON_BOUND_RTOL = 50 * EPS  # The rounding error that many steps towards a bound leave in x.


class Minimisation:
    """Evaluates points in recycled arrays, and decides when a point ends the solve."""

    is_nonlinear_fit = False
    scales: Scales
    objective: Objective | RescaledObjective

    def __init__(
        self,
        objective: Objective | RescaledObjective,
        box: Box,
        monitor: Monitor,
        algebra: LinearAlgebra,
    ) -> None:
        self.objective, self.box, self.monitor, self.algebra = objective, box, monitor, algebra
        self.pool = objective.pool
        # Only a variable within `near` of a bound joins the working set: epsilon_k of `framework`.
        self.epsilon = self.near = 0.0
        self.moving = np.empty(box.size, bool)  # scratch space for the line search
        # From a stationary point, `escape` finds one to go on from, or None to end the solve.
        self.escape: Callable[[BoxPoint], BoxPoint | None] = lambda point: None
        self.curvature = Curvature(self)
        self.warm_point: BoxPoint | None = None  # the start, if an earlier solve ended there
        self._spare: list[Arrays] = []
        self._noise_level = _INITIAL_NOISE_LEVEL
        self._noise_floor = self._measured_noise = 0.0
        self._rays = Rays()
        self._hessian: tuple[BoxPoint, Matrix] | None = None

    def buffer(self) -> Vector:
        """The array that the next point will take as its x."""
        if not self._spare:
            n = self.box.size
            self._spare.append((np.empty(n), np.empty(n), np.empty(n, np.uint8)))
        return self._spare[-1][0]

    def evaluate(self, x: Vector) -> BoxPoint:
        """Evaluate f, and the gradient if it comes with f. x is copied unless it is `buffer()`."""
        if x is not self.buffer():
            self.buffer()[:] = x
        x, gradient, flags = self._spare.pop()
        value, given = self.objective.value(x)
        point = BoxPoint(x, value, np.nan, value, gradient, flags, self.box, self._spare)
        if given is not None:
            self._measure(point, given)
        return point

    def gradient(self, point: BoxPoint) -> Vector:
        if not point.has_gradient:
            self._measure(point, self.objective.gradient(point.x, point.value))
        return point.gradient

    def visit(self, x: Vector) -> BoxPoint:
        """Evaluate with the gradient, unless the value is not finite."""
        point = self.evaluate(x)
        if abs(point.value) < np.inf:
            self.gradient(point)
        return point

    def hessian(self, point: BoxPoint) -> Matrix:
        if self._hessian is None or self._hessian[0] is not point:
            # The old Hessian and its factor are freed before the new ones are made.
            self._hessian = self.curvature.last = None
            self._hessian = point, self.objective.hessian(point.x, point.gradient)
        return self._hessian[1]

    def exact_step(self, p: Vector, slope: float) -> float | None:
        """The minimiser along p, if the objective is known to be quadratic."""
        return None

    def trusted_step(self, point: BoxPoint, p: Vector, slope: float) -> float:
        """The longest step along p that the slope can justify, given its rounding error."""
        return np.inf

    def remark(self) -> str:
        """What the result's message should add about the best point."""
        return ""

    def noise(self, value: float) -> float:
        """The rounding error assumed in such a value of f."""
        return max(self._noise_level * max(abs(value), self._noise_floor), self._measured_noise)

    def raise_noise_estimate(self) -> bool:
        """After a failed search, allow for more rounding in f. Return False if at the limit."""
        if self._noise_level > _SINGLE_PRECISION_NOISE:
            return False
        assert isinstance(self.monitor.start, BoxPoint)
        self._noise_level *= _NOISE_GROWTH
        self._noise_floor = _NOISE_FLOOR * min(1.0, abs(self.monitor.start.value))
        best = self.best()
        self._measured_noise = value_noise(
            self._value_at, self.box, best.x, best.value, best.gradient
        )
        return True

    def inside(self, point: BoxPoint) -> BoxPoint:
        """A strictly interior point at or near `point`, with finite values if one is found."""
        for distance in BOUND_PUSHES:
            x = self.box.interior(point.x, distance)
            if np.array_equal(x, point.x):
                break
            if (moved := self.visit(x)).finite:
                return moved
        return point

    def enter(self, start: BoxPoint, inside: BoxPoint | None = None) -> BoxPoint:
        """Return an interior first point. The move there counts as a step if it meets tol."""
        point = inside or self.inside(start)
        if point is not start and not point.optimality > self.monitor.goal:
            self.step(point)
        return point

    def best(self) -> BoxPoint:
        assert isinstance(self.monitor.best, BoxPoint)
        return self.monitor.best

    def typical(self, sizes: Sizes) -> Scales:
        return Scales(self.box.project(sizes.x0), sizes.typical)

    def step(self, point: BoxPoint) -> BoxPoint:
        """End an iteration, and the solve if `point` is the answer. Return where to go on."""
        self.monitor.offer(point, self.curvature.last)
        if (self.monitor.nit + 1) % _VERDICT_INTERVAL == 0 and not self.objective.exact_gradient:
            self.monitor.check_after_stall()
        point, final = self.conclude(point)
        self.monitor.step(point, self.curvature.last, may_succeed=final)
        if self._rays.fall_without_end(self.monitor.start, point, self.box, self._value_at):
            raise Stop(Status.UNBOUNDED)
        return point

    def first_point(self, x: Vector) -> BoxPoint:
        self.epsilon = self.near = EPS * min(1.0, max_abs(x))
        point = self.evaluate(x)
        finite = abs(point.value) < np.inf
        if self.monitor.best is None and (self.objective.differenced or not finite):
            if not point.has_gradient:
                point.gradient[:] = np.nan
            self.monitor.keep_partial_start(point)
        if finite:
            self.gradient(point)
        return point if point.finite else self.inside(point)

    def units(self, point: BoxPoint, sizes: Sizes) -> Vector | None:
        # The user's preconditioner is in the user's units, and already does the scaling.
        if self.algebra.has_preconditioner:
            return None
        if sizes.units is not None:
            return power_of_two(sizes.units)
        if self.box.size > MAX_FITTED_VARIABLES:
            return variable_units(point.x, self.box, None)
        hessian = self.hessian(point) if self.objective.second.exact else None
        effects = np.abs(point.gradient * point.x)
        cancelled = (point.x != 0) & (effects < _ZERO_GRADIENT_RTOL * effects.max())
        slopes = np.where(cancelled, 0.0, point.gradient)
        return variable_units(point.x, self.box, Derivatives.of(slopes, hessian, None, np.empty(0)))

    def change_units(self, units: Units) -> None:
        self._hessian = None
        self.scales = self.scales.rescaled(units.x)
        self.objective = RescaledObjective(self.objective, units)
        self.box = rescaled_box(self.box, units.x)

    def certify(self, point: BoxPoint, factor: Factor | None, demand: Demand) -> Certificate:
        return certify(self._conditions(point), self.scales, factor, demand)

    def _conditions(self, point: BoxPoint) -> Minimum:
        values = point.x, point.value, point.optimality, point.gradient, point.gradient, self.box
        functions = self._value_at, self.objective.gradient_at, partial(self._newton, point)
        return Minimum(*values, *functions)

    def _value_at(self, x: Vector, rtol: float = 0.0) -> float:
        return self.objective.value(x)[0]  # `Rays` passes rtol, which only constraints need.

    def _newton(self, point: BoxPoint, factor: Factor | None) -> tuple[Vector, float, bool] | None:
        if not point.optimality:
            return np.zeros(point.x.size), 0.0, True
        if (found := self._correction(point, factor)) is None:
            return None
        d, is_exact = found
        return d, abs(dot(point.gradient, d)), is_exact

    def _correction(self, point: BoxPoint, factor: Factor | None) -> tuple[Vector, bool] | None:
        """Newton's step and whether it is exact, unless it would need many or inexact gradients."""
        second = self.objective.second
        is_cheap = self.objective.exact_gradient and self.box.size <= DENSE_UP_TO
        if not (second.available or (is_cheap and second.may_difference)):
            return None
        b = -point.gradient * ~point.working
        d = solve_loosely(factor, b) if factor is not None and self.curvature.moves(b) else None
        if d is not None:
            return d, True
        aside = self.curvature.aside()
        return aside.step(point, *point.face()), aside.seemed_convex or not b.any()

    def _measure(self, point: BoxPoint, given: Vector) -> None:
        x, g, flags, sides = point.x, point.gradient, point.flags, self.box.sides

        def of_part(k: slice) -> tuple[float, float]:
            return measure(x[k], given[k], *sides(k), self.near, g[k], flags[k])

        norms = self.pool.run(of_part)
        largest = norms[0] if len(norms) == 1 else np.max(norms, 0).tolist()
        point.optimality, point.free_gradient = largest
        point.has_gradient = True

    def conclude(self, point: BoxPoint) -> tuple[BoxPoint, bool]:
        """The point to end with or to go on from, and whether to end."""
        if not self.monitor.passes(point) or (confirmed := self._confirm(point)) is None:
            return point, False
        lower = self.escape(confirmed)
        return lower or confirmed, lower is None

    def _confirm(self, point: BoxPoint) -> BoxPoint | None:
        """Return the point to end with, or None if it passes only by lying near its bounds.

        In a narrow box every variable is within tol of a bound, so it must pass on that bound too.
        """
        g, x, box = point.gradient, point.x, self.box
        tol = max(self.monitor.goal, point.optimality)
        if not point.free_gradient > tol:
            return point
        landed = self.visit(np.where(g > tol, box.lb, np.where(g < -tol, box.ub, x)))
        reach = np.maximum(tol * np.minimum(1.0, box.ub - box.lb), _ON_BOUND_RTOL * np.abs(x))
        was_there = (np.abs(landed.x - x) <= reach).all()
        rise = self.noise(point.value) + (abs(dot(g, landed.x - x)) if was_there else 0.0)
        if not (landed.finite and landed.value <= point.value + rise):
            return point if was_there else None
        passes = landed.free_gradient <= tol and self.monitor.passes(landed, self.curvature.last)
        return landed if passes else None
