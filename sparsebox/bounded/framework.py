"""Algorithm 3 of Zhang 2023: active-set methods with a projected search."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.problem import Minimisation
from sparsebox.bounded.stagnation import ValueStagnation
from sparsebox.core.box import NO_BOUND
from sparsebox.core.stages import NO_STEP
from sparsebox.core.types import Vector
from sparsebox.search.path import Path
from sparsebox.search.quasi_armijo import quasi_armijo
from sparsebox.search.quasi_wolfe import is_quasi_wolfe, quasi_wolfe
from sparsebox_kernels.methods.paths import feasible_direction
from sparsebox_kernels.vectors import max_abs

GRADIENT_STALL_LIMIT = 100  # the optimality of a first-order method can wander for long
_LUCK = 1e3  # times the noise: after a failed search such a fall is luck, and more would fail
_PAST = 10  # times the furthest bound, so that the step is seen to be unbounded


@dataclass(frozen=True)
class SearchOptions:
    search: Literal["quasi-wolfe", "quasi-armijo"] = "quasi-wolfe"


class Directions(ABC):
    """What sets one method of the framework apart."""

    stall_limit = GRADIENT_STALL_LIMIT

    @abstractmethod
    def at(self, point: BoxPoint) -> tuple[Vector, float] | None:
        """A descent direction d_k, as a vector and its factor; None to end the method."""

    @abstractmethod
    def learn(self, old: BoxPoint, new: BoxPoint) -> None:
        """Take note of a step."""

    @abstractmethod
    def reset(self) -> bool:
        """After a failed search, fall back on something safer. False if there is nothing."""


def projected_search(
    problem: Minimisation, point: BoxPoint, directions: Directions, options: SearchOptions
) -> BoxPoint:
    """Iterate until progress ends; return the last point."""
    p, stagnation = np.empty_like(point.x), ValueStagnation(problem, point, directions.stall_limit)
    while not stagnation.detected and point.free_gradient > 0:
        # Step 5. The working set was flagged when the point was evaluated.
        if (direction := directions.at(point)) is None:
            break
        if (lower := search_along(problem, point, direction, p, options)) is None:
            if directions.reset() or problem.distrust_values():
                continue
            problem.monitor.stages.explain(NO_STEP)
            break
        previous, point = point, problem.step(lower)
        directions.learn(previous, point)
        del previous, lower  # their arrays serve the next trial point
        stagnation.record(point)
    return point


def search_along(
    problem: Minimisation,
    point: BoxPoint,
    direction: tuple[Vector, float],
    p: Vector,
    options: SearchOptions,
) -> BoxPoint | None:
    """Steps 6 to 10, with p as scratch space. None if the search fails."""
    slope = _modify(problem, point, *direction, p)
    problem.near = min(problem.epsilon, point.free_gradient)
    if not -math.inf < slope < 0:
        return None
    search = quasi_wolfe if options.search == "quasi-wolfe" else quasi_armijo
    path = Path(problem, point, p, slope, problem.box)
    trial = search(path, problem.exact_step(p, slope) or 1.0, longest_step(p, slope, point))
    if trial is None:
        return None
    cut_short = search is quasi_wolfe and trial.step < 1 and not is_quasi_wolfe(trial, slope)
    if cut_short and -trial.change <= _LUCK * problem.noise(point.value):
        problem.distrust_values()
    problem.monitor.describe(step=trial.step)
    return trial.point


def _modify(problem: Minimisation, point: BoxPoint, d: Vector, factor: float, p: Vector) -> float:
    g, flags = point.gradient, point.flags
    return sum(problem.pool.run(lambda k: feasible_direction(d[k], factor, g[k], flags[k], p[k])))


def longest_step(p: Vector, slope: float, point: BoxPoint) -> float:
    """A step that takes x past every bound that counts as finite."""
    # Most steps are nowhere near it, and |g . p| / |g| bounds |p| from below without a pass.
    typical = -slope / (p.size * point.free_gradient)
    return _PAST * NO_BOUND / (typical if typical > 0 else max_abs(p))


def first_curvature(point: BoxPoint) -> float:
    """With nothing known, the curvature that makes the largest entry of the step 1."""
    return point.free_gradient
