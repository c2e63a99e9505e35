"""The primal-dual method of Forsgren and Gill with a projected search (Zhang 2023, 3.5, 5.2).

Each finite bound has a gap, which is the distance of x from it, and a multiplier z > 0. For a
barrier parameter mu > 0 the method minimises, over v = (x, z), the merit function

    M(x, z) = f(x) - sum(mu log(gap) + mu log(z gap) - z gap).

The direction is Newton's for the conditions that the multipliers balance the gradient of f and that
z gap = mu. The search projects its trial points onto the region in which each gap and each z keeps
at least 1 - sigma of its value. Once M is nearly minimised, mu is lowered.
"""

import math
from dataclasses import dataclass

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.problem import Minimisation
from sparsebox.bounded.stagnation import ValueStagnation
from sparsebox.core.box import NO_BOUND, Box
from sparsebox.core.constants import BOUND_PUSH
from sparsebox.core.options import between
from sparsebox.core.stages import NO_STEP
from sparsebox.core.threads import ThreadPool
from sparsebox.core.types import Vector
from sparsebox.inputs.finite_bounds import FiniteBounds
from sparsebox.line_search.path import Path
from sparsebox.line_search.quasi_wolfe import quasi_wolfe
from sparsebox_kernels.box import step_to_boundary
from sparsebox_kernels.vectors import dot

_STALL_LIMIT = 50  # High, since f may rise over several values of mu.
_MIN_BOUND_PUSH = 1e-10  # Leaves a warm start about six significant digits in each gap.
_INITIAL_MU_FACTOR = 0.1  # Of the mean |g| min(gap, 1), so that f outweighs the barrier.
_CENTRALITY_FACTOR = 3  # A loose test of centrality, since a projected search recovers quickly.
_MU_REDUCTION = 0.05  # A deep cut, for the same reason.
_MIN_MU_TOL_FACTOR = 1e-3  # Times tol^2, since the gap at a degenerate bound shrinks as sqrt(mu).
_MIN_MU_RATIO = 1e-40  # Of the first mu: a floor in case tol is zero.
_BARRIER_TERM_SIZE = 100  # Times mu: a generous size of each term, for the rounding error of M.


@dataclass(frozen=True)
class ProjectedInteriorOptions:
    projected: bool = True
    sigma: float = between(0.9, 0, 1)


@dataclass(slots=True)
class PrimalDual:
    """A primal-dual point. `x` holds all of v = (x, z), and `value` is the merit function there."""

    x: Vector
    value: float
    primal: BoxPoint
    gaps: Vector
    z: Vector

    @property
    def has_gradient(self) -> bool:
        return self.primal.has_gradient


def projected_interior(
    problem: Minimisation, start: BoxPoint, options: ProjectedInteriorOptions
) -> None:
    merit = Merit(problem, problem.box.pinned(start.x))
    v = merit.first_point(start)
    stagnation = ValueStagnation(problem, v.primal, _STALL_LIMIT)
    while not stagnation.detected:
        direction = merit.newton_direction(v)  # (5.1)
        region = merit.box.shrunk_towards(v.x, options.sigma)  # (3.23)
        direction[np.where(direction < 0, region.lb, region.ub) == v.x] = 0.0
        slope = dot(merit.gradient(v), direction)
        trial = None
        if -math.inf < slope < 0:
            longest = NO_BOUND
            if not options.projected:
                longest = min(step_to_boundary(v.x, direction, region.lb, region.ub), NO_BOUND)
            trial = quasi_wolfe(Path(merit, v, direction, slope, region), 1.0, longest)
        if trial is not None:
            v = trial.point
            problem.monitor.describe(step=trial.step, mu=merit.mu)
            problem.step(v.primal)
            stagnation.record_point(v.primal)
        mu = merit.mu
        v = merit.lower_mu(v, -slope, stuck=trial is None)
        if trial is None and merit.mu == mu and not problem.raise_noise_estimate():
            problem.monitor.stages.explain(NO_STEP)
            break


class Merit:
    """M(x, z), as a problem that the line search can evaluate."""

    def __init__(self, problem: Minimisation, box: Box) -> None:
        self._problem, self._primal_box, self._n = problem, box, box.size
        self._bounds = FiniteBounds(box)
        lb = np.append(box.lb, np.zeros(self._bounds.size))
        self.box = Box(lb, np.append(box.ub, np.full(self._bounds.size, np.inf)))
        self.moving = np.empty(lb.size, bool)
        self.pool = ThreadPool(lb.size, single_threaded=True)
        self.mu = self._first_mu = 0.0

    def first_point(self, start: BoxPoint) -> PrimalDual:
        problem, bounds = self._problem, self._bounds
        warm = start is problem.warm_point
        margin = min(max(start.optimality, _MIN_BOUND_PUSH), BOUND_PUSH) if warm else BOUND_PUSH
        inside = self._primal_box.pushed_inside(start.x, margin)
        primal = problem.visit(inside) if bounds.size else start
        primal = problem.enter(start, primal if primal.finite else None)
        gaps = bounds.gaps(primal.x)
        if bounds.size:
            # At a warm start, only a slope that presses x against its bound needs a barrier.
            slopes = bounds.along(primal.gradient)
            slopes = np.maximum(slopes, 0.0) if warm else np.abs(slopes)
            typical = float(np.mean(slopes * np.minimum(gaps, 1.0))) or primal.optimality
            self.mu = self._first_mu = _INITIAL_MU_FACTOR * typical
        return self._join(primal, self.mu / gaps)

    def buffer(self) -> Vector:
        return np.empty(self.box.size)

    def evaluate(self, v: Vector) -> PrimalDual:
        return self._join(self._problem.evaluate(v[: self._n]), v[self._n :])

    def gradient(self, v: PrimalDual) -> Vector:
        by_x = self._problem.gradient(v.primal) + self._bounds.spread(v.z - 2 * self.mu / v.gaps)
        return np.append(by_x, v.gaps - self.mu / v.z)

    def noise(self, value: float) -> float:
        return self._problem.noise(abs(value) + _BARRIER_TERM_SIZE * self.mu * self._bounds.size)

    def newton_direction(self, v: PrimalDual) -> Vector:
        bounds, ratio, target = self._bounds, v.z / v.gaps, self.mu / v.gaps
        barrier, pull = bounds.total(ratio), bounds.spread(target)
        dx = self._problem.curvature.step(v.primal, ~self._primal_box.fixed, barrier, pull)
        return np.append(dx, target - v.z - ratio * bounds.along(dx))

    def lower_mu(self, v: PrimalDual, decrement: float, stuck: bool) -> PrimalDual:
        """Lower mu if the search failed, or its predicted decrease was small beside the barrier."""
        if stuck or decrement <= _CENTRALITY_FACTOR * self.mu * self._bounds.size:
            goal = self._problem.monitor.goal
            enough = min(self.mu, _MIN_MU_TOL_FACTOR * goal * min(goal, 1.0))
            self.mu = max(_MU_REDUCTION * self.mu, enough, _MIN_MU_RATIO * self._first_mu)
        return self._join(v.primal, v.z)

    def _join(self, primal: BoxPoint, z: Vector) -> PrimalDual:
        gaps = self._bounds.gaps(primal.x)
        barrier = dot(z, gaps) - self.mu * float(np.log(z * gaps * gaps).sum())
        return PrimalDual(np.append(primal.x, z), primal.value + barrier, primal, gaps, z)
