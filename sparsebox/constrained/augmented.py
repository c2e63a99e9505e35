"""The augmented Lagrangian method, which needs only products with the constraints' Jacobian.

Limited-memory BFGS lowers, within the bounds on x,

    L(x) = f(x) + sum of rho_i / 2 * (the distance of c_i(x) - y_i / rho_i from its bounds)^2.

Its gradient is that of the Lagrangian at new multipliers, which replace y once they matter more
than what is left of that gradient. The penalties rho rise if the multipliers do not settle. See
Birgin and Martinez 2014, chapter 4.
"""

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.framework import SearchOptions, iterates
from sparsebox.bounded.limited_memory import LimitedMemory
from sparsebox.bounded.problem import Minimisation
from sparsebox.constrained.course import Start
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.core.schedule import Steps, Stride
from sparsebox.core.types import EPS, Vector
from sparsebox.sparse.matrices import row_norms, term_sizes, times, transposed_times
from sparsebox.verdict.certificate import MINIMUM_RTOL
from sparsebox_kernels.vectors import dot, max_abs, norm

_PENALTY_GROWTH = 5.0  # Each time that the multipliers fail to settle.
_MAX_PENALTY_GROWTH = 1e12  # In all. Beyond this, f is lost in the rounding of the penalty.
_SETTLING_RATIO = 0.7  # Each change in the multipliers should be at most this share of the last.
_INNER_RTOL = 0.2  # y is replaced once the gradient is this share of the change that it makes.
_MAX_STRAY = 0.25  # A violation beyond this share of the rows' terms shows too weak a penalty.
_BOUND_PUSH = 1e-3  # A variable on a bound with no slope would stay there, even at a saddle.
_PROBE_STEP = 1e-6  # The relative step for the one difference that estimates curvature.
_SPARED_SHARE = 0.8  # Steps are so cheap that the default `maxiter` overlooks this much of each.


def augmented_lagrangian(program: Program, start: Start) -> Steps:
    problem = _Subproblem(program, start)
    first, directions = problem.at(problem.first), LimitedMemory(problem)
    last_change, growth = np.inf, 1.0
    while growth < _MAX_PENALTY_GROWTH and first.finite:
        point, value = first, first.value
        is_solved = is_astray = False
        for point in iterates(problem, first, directions, SearchOptions()):
            has_fallen, value = point.value < value - MINIMUM_RTOL * abs(value), point.value
            yield Stride(None, np.array([problem.optimality, point.free_gradient]), has_fallen)
            is_solved = point.free_gradient <= _INNER_RTOL * problem.pull(point)
            is_astray = problem.has_strayed(first.fun, point.fun)
            if is_solved or is_astray:
                break
        # A subproblem that has strayed is begun again, with the same multipliers.
        values = first.fun if is_astray else point.fun
        y = problem.y if is_astray else problem.multipliers(values)
        change = norm((y - problem.y) / np.sqrt(problem.penalties))
        problem.y = y
        if not (is_solved or is_astray or change > 0):
            return
        if is_astray or not (is_solved and change <= _SETTLING_RATIO * last_change):
            problem.penalties = _PENALTY_GROWTH * problem.penalties
            growth, change = _PENALTY_GROWTH * growth, np.inf
            directions.reset()
        first, last_change = problem.at(values), change
    program.monitor.stages.explain("the violation stays")


class _Subproblem(Minimisation):
    """Minimising L. The `fun` of each point is its `Evaluation`."""

    optimality = np.inf  # that of the whole program, at the last step

    def __init__(self, program: Program, start: Start) -> None:
        super().__init__(program.objective, program.box, program.monitor, program.algebra)
        self._program, values = program, start.values
        squares = row_norms(values.jacobian) ** 2
        squares = np.where(squares > 0, squares, max_abs(squares) or 1.0)
        self.y = _rough_multipliers(program, values, squares) if start.y is None else start.y
        self.penalties = _curvature(program, values) / squares
        self.epsilon = self.near = EPS * min(1.0, max_abs(values.x))
        x = values.x if start.y is not None else program.box.interior(values.x, _BOUND_PUSH)
        self.first = moved if x is not values.x and (moved := program.at(x)).smooth else values

    def has_strayed(self, first: Evaluation, now: Evaluation) -> bool:
        """Whether the penalty is too weak to hold curved rows, as when x falls into a sphere."""
        if self._program.has_linear_rows:
            return False
        weights, excess = np.sqrt(self.penalties), self._program.rows.excess
        violation = norm(weights * excess(now.c))
        if not violation > 2 * norm(weights * excess(first.c)):
            return False
        return violation > _MAX_STRAY * norm(weights * term_sizes(first.jacobian, first.x)) > 0

    def multipliers(self, values: Evaluation) -> Vector:
        return -self.penalties * self._program.rows.excess(values.c - self.y / self.penalties)

    def pull(self, point: BoxPoint) -> float:
        """How much the gradient would change, if the point's multipliers replaced y."""
        change = transposed_times(point.fun.jacobian, self.multipliers(point.fun) - self.y)
        return max_abs(change * ~point.working)

    def evaluate(self, x: Vector) -> BoxPoint:
        return self.at(self._program.at(x.copy()))

    def at(self, values: Evaluation) -> BoxPoint:
        slopes, flags = np.empty(values.x.size), np.empty(values.x.size, np.uint8)
        point = BoxPoint(values.x, values, np.nan, np.inf, slopes, flags, self.box, [])
        if values.smooth:
            y = self.multipliers(values)
            point.value = values.f + 0.5 * dot((y - self.y) / self.penalties, y + self.y)
            self._measure(point, values.g - transposed_times(values.jacobian, y))
        return point

    def step(self, point: BoxPoint) -> BoxPoint:
        self.monitor.spared += _SPARED_SHARE
        self.optimality = self._program.step(point.fun, self.multipliers(point.fun)).optimality
        return point

    def raise_noise_estimate(self) -> bool:
        return False


def _rough_multipliers(program: Program, values: Evaluation, squares: Vector) -> Vector:
    """One step towards the least-squares multipliers of the equalities; exact if rows are apart."""
    y = times(values.jacobian, values.g) / squares * program.rows.fixed
    image = transposed_times(values.jacobian, y)
    return y * (dot(image, values.g) / (dot(image, image) or 1.0))


def _curvature(program: Program, values: Evaluation) -> float:
    """The size of f's Hessian across the constraints, or else that of its slope over x."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], values.c.size)
    across, size = transposed_times(values.jacobian, signs), max_abs(values.x) or 1.0
    least = max_abs(values.g) / size or 1.0
    x = program.box.project(values.x + _PROBE_STEP * size / (max_abs(across) or 1.0) * across)
    if np.array_equal(x, values.x) or not (moved := program.at(x)).smooth:
        return least
    return max(norm(moved.g - values.g) / norm(x - values.x), least)
