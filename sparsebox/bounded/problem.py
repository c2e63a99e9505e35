"""min f(x) in a box, as the methods of this package see it."""

from collections.abc import Callable

import numpy as np

from sparsebox.bounded.curvature import Curvature
from sparsebox.bounded.point import Arrays, Iterate
from sparsebox.bounded.tolerance import GradientTolerance
from sparsebox.core.monitor import Monitor
from sparsebox.core.result import Result, solved_here
from sparsebox.core.status import Status, Stop
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.linalg.solver import LinearAlgebra
from sparsebox.model.arrays import describe_non_finite
from sparsebox.model.box import NO_BOUND, Box
from sparsebox.model.objective import Objective
from sparsebox_kernels.paths import measure
from sparsebox_kernels.vectors import max_abs


class Minimisation:
    """Evaluates points in recycled arrays, and decides when a point ends the solve."""

    def __init__(
        self, objective: Objective, box: Box, monitor: Monitor, algebra: LinearAlgebra
    ) -> None:
        self.objective, self.box, self.monitor, self.algebra = objective, box, monitor, algebra
        self.team = objective.team
        self.epsilon = self.near = 0.0  # epsilon and epsilon_k of the working set
        self.moving = np.empty(box.size, bool)
        self.escape: Callable[[Iterate], Iterate | None] = lambda point: None  # from a saddle
        self.curvature = Curvature(self)
        self.warm_point: Iterate | None = None  # the start, if an earlier solve ended there
        self._spare: list[Arrays] = []
        self._tolerance: GradientTolerance | None = None
        self._noise_level, self._noise_floor = 1e-13, 0.0
        self._hessian: tuple[Iterate, Matrix] | None = None

    def buffer(self) -> Vector:
        if not self._spare:
            n = self.box.size
            self._spare.append((np.empty(n), np.empty(n), np.empty(n, np.uint8)))
        return self._spare[-1][0]

    def evaluate(self, x: Vector) -> Iterate:
        """The value, and the gradient if it is free. x is copied unless it is `buffer()`."""
        if x is not self.buffer():
            self.buffer()[:] = x
        x, gradient, flags = self._spare.pop()
        value, given = self.objective.value(x)
        point = Iterate(x, value, np.nan, value, gradient, flags, self.box, self._spare)
        if given is not None:
            self._measure(point, given)
        return point

    def gradient(self, point: Iterate) -> Vector:
        if not point.has_gradient:
            self._measure(point, self.objective.gradient(point.x, point.value))
        return point.gradient

    def visit(self, x: Vector) -> Iterate:
        """Evaluate with the gradient, unless the value is not finite."""
        point = self.evaluate(x)
        if abs(point.value) < np.inf:
            self.gradient(point)
        return point

    def hessian(self, point: Iterate) -> Matrix:
        if self._hessian is None or self._hessian[0] is not point:
            self._hessian = None  # free the old one first
            self._hessian = point, self.objective.hessian(point.x, point.gradient)
        return self._hessian[1]

    def exact_step(self, p: Vector, slope: float) -> float | None:
        """The minimiser along p, if the objective is known to be quadratic."""
        return None

    def noise(self, value: float) -> float:
        return self._noise_level * max(abs(value), self._noise_floor)

    def distrust_values(self) -> bool:
        """After a failed search, allow for more rounding in f. False if that has been done."""
        if self._noise_level > 1e-8:
            return False
        assert isinstance(self.monitor.start, Iterate)
        self._noise_level *= 1e3
        self._noise_floor = 1e-7 * min(1.0, abs(self.monitor.start.value))
        return True

    def inside(self, point: Iterate, margin: float = 1e-2) -> Iterate:
        """A strictly interior point at or near `point`, with finite values if one is found."""
        for distance in (margin, 1e-6, 1e-10, 1e-14):
            x = self.box.interior(point.x, distance)
            if np.array_equal(x, point.x):
                break
            if (moved := self.visit(x)).finite:
                return moved
        return point

    def best(self) -> Iterate:
        assert isinstance(self.monitor.best, Iterate)
        return self.monitor.best

    def begin(self, x0: Vector, default_tol: bool, warm_start: Result | None) -> Iterate:
        self.epsilon = self.near = EPS * min(1.0, max_abs(x0))
        point = self.visit(self.box.project(x0))
        if not point.finite:
            point = self.inside(point)
        if not point.finite:
            point.optimality = np.nan
            if not point.has_gradient:
                point.gradient[:] = np.nan
        self.monitor.begin(point)
        self.warm_point = None if warm_start is None else point
        if not point.finite:
            detail = describe_non_finite(point.fun, "fun(x)")
            raise Stop(Status.NON_FINITE, detail or describe_non_finite(point.gradient, "jac(x)"))
        if default_tol:
            self._tolerance = GradientTolerance(self.objective.gradient_at, self.box, self.monitor)
            self._tolerance.start(point.x, point.gradient, point.optimality, warm_start)
            if solved_here(warm_start, point.optimality):
                self.concede_to_rounding()
        if solved_here(warm_start, point.optimality) and self.monitor.solved:
            raise Stop(Status.SUCCESS)
        point, final = self._conclude(point)
        self.monitor.offer(point)
        self.monitor.check(may_succeed=final)
        return point

    def step(self, point: Iterate) -> Iterate:
        """End an iteration, and the solve if `point` is the answer. Return where to go on."""
        self.monitor.offer(point)
        if self.monitor.nit % 50 == 49 and not self.objective.exact_gradient:
            self.concede_to_rounding()  # differences can lead on for ever without a stall
        point, final = self._conclude(point)
        self.monitor.step(point, may_succeed=final)
        assert isinstance(self.monitor.start, Iterate)
        fall = (self.monitor.start.value - point.value) / max(1.0, abs(self.monitor.start.value))
        if fall > 1e30 or (fall > 1e3 and max_abs(point.x) >= NO_BOUND):
            raise Stop(Status.UNBOUNDED)
        return point

    def concede_to_rounding(self) -> None:
        """With the default tolerance, succeed if only rounding is left."""
        if not self.monitor.solved and self._only_rounding_is_left(self.best()):
            self.monitor.tol = self.best().optimality

    def withhold_doubtful_success(self, stalled: bool) -> None:
        """With the default tolerance, let no unfinished solve pass by nearness to a bound."""
        point = self.best()
        doubtful = point.optimality <= self.monitor.tol < point.free_gradient
        if self._tolerance and doubtful and not (stalled and self._only_rounding_is_left(point)):
            self.monitor.tol = point.optimality / 2

    def _only_rounding_is_left(self, point: Iterate) -> bool:
        if self._tolerance is None:
            return False
        noise = self._tolerance.noise(point.x, point.gradient, self.objective.exact_gradient)
        return self._is_settled(point, noise + self._gradient_noise(point))

    def _is_settled(self, point: Iterate, noise: Vector | float = 0.0) -> bool:
        """Whether each variable has a negligible gradient, or a negligible way to go."""
        g, x, box, tol = point.gradient, point.x, self.box, self.monitor.tol
        near = np.maximum(tol * np.minimum(1.0, box.ub - box.lb), 50 * EPS * np.abs(x))
        arrived = np.where(g > 0, x - box.lb, box.ub - x) <= near
        return bool((arrived | (np.abs(g) <= np.maximum(tol, noise))).all())

    def _gradient_noise(self, point: Iterate) -> Vector | float:
        """Errors in the gradient beyond those that rounding in x explains."""
        return self.objective.gradient_noise(point.x, point.value)

    def _measure(self, point: Iterate, given: Vector) -> None:
        x, g, flags, sides = point.x, point.gradient, point.flags, self.box.sides
        norms = self.team.run(
            lambda k: measure(x[k], given[k], *sides(k), self.near, g[k], flags[k])
        )
        point.optimality, point.free_gradient = (
            norms[0] if len(norms) == 1 else np.max(norms, 0).tolist()
        )
        point.has_gradient = True

    def _conclude(self, point: Iterate) -> tuple[Iterate, bool]:
        """The point to end with or to go on from, and whether to end.

        A variable may pass the test merely by lying within tol of a bound, as all do in a narrow
        box. Such variables must pass on that bound too.
        """
        if self._tolerance is not None:
            self._tolerance.revise(point.x, point.gradient, point.optimality)
        tol = self.monitor.tol
        if not point.optimality <= tol:
            return point, False
        if point.free_gradient > tol:
            g = point.gradient
            x = np.where(g > tol, self.box.lb, np.where(g < -tol, self.box.ub, point.x))
            landed = self.visit(x)
            if landed.finite and landed.free_gradient > tol:
                return point, False
            settled = self._is_settled(point)
            if landed.finite and (settled or landed.value <= point.value + self.noise(point.value)):
                point = landed
            elif not settled:
                return point, False
        lower = self.escape(point)
        return lower or point, lower is None
