"""Algorithm 3 of Zhang 2023: active-set methods with a projected search.

The working set holds the variables within epsilon_k of a bound that the gradient g pushes them
against. With P the projection onto the box, each iteration does the following:

    Step 5      Find the working set.
    Step 6      Take a descent direction d that is zero on the working set.
    Steps 7, 8  Form p from d by zeroing the entries that point at a bound within epsilon_k.
    Step 9      Set x <- P(x + alpha p), with alpha from a quasi-Wolfe or quasi-Armijo search.
    Step 10     Set epsilon_k <- min(epsilon, the norm of g outside the working set).

The methods differ only in d, which a subclass of `Directions` supplies.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.problem import Minimisation
from sparsebox.bounded.stagnation import ValueStagnation
from sparsebox.core.box import NO_BOUND
from sparsebox.core.schedule import finished
from sparsebox.core.stages import NO_STEP
from sparsebox.core.types import Vector
from sparsebox.line_search.path import Path
from sparsebox.line_search.quasi_armijo import quasi_armijo
from sparsebox.line_search.quasi_wolfe import is_quasi_wolfe, quasi_wolfe
from sparsebox_kernels.methods.paths import feasible_direction
from sparsebox_kernels.vectors import max_abs

GRADIENT_STALL_LIMIT = 100  # High, since without a Hessian the optimality error wanders for long.
_NOISE_DECREASE_FACTOR = 1e3  # A cut-short search may gain so many rounding errors by chance.
_LONGEST_MOVE = 10 * NO_BOUND  # Far enough to show that f is unbounded.


@dataclass(frozen=True)
class SearchOptions:
    search: Literal["quasi-wolfe", "quasi-armijo"] = "quasi-wolfe"


class Directions(ABC):
    """Step 6, which is all that differs between the methods."""

    stall_limit = GRADIENT_STALL_LIMIT
    is_well_scaled = False  # whether a step of 1 is so good that an exact one repays no product

    @abstractmethod
    def at(self, point: BoxPoint) -> tuple[Vector, float] | None:
        """Return (v, c) such that c * v is the descent direction d_k, or None to end the method."""

    @abstractmethod
    def learn(self, old: BoxPoint, new: BoxPoint) -> None:
        """Update any stored curvature or state after the step from `old` to `new`."""

    @abstractmethod
    def reset(self) -> bool:
        """After a failed search, switch to a safer direction. Return False if there is none."""


def projected_search(
    problem: Minimisation, point: BoxPoint, directions: Directions, options: SearchOptions
) -> None:
    finished(iterates(problem, point, directions, options))


def iterates(
    problem: Minimisation, point: BoxPoint, directions: Directions, options: SearchOptions
) -> Generator[BoxPoint, None, None]:
    """Yield each iterate, until progress ends."""
    p = np.empty_like(point.x)
    stagnation = ValueStagnation(problem, point, directions.stall_limit)
    while not stagnation.detected and point.free_gradient > 0:
        # The working set of step 5 was flagged when the point was evaluated.
        if (direction := directions.at(point)) is None:
            break
        lower = search_along(problem, point, direction, p, options, directions.is_well_scaled)
        if lower is None:
            if directions.reset() or problem.raise_noise_estimate():
                continue
            problem.monitor.stages.explain(NO_STEP)
            break
        previous, point = point, problem.step(lower)
        directions.learn(previous, point)
        del previous, lower  # This frees the old point's arrays for the next trial point.
        stagnation.record_point(point)
        yield point


def search_along(
    problem: Minimisation,
    point: BoxPoint,
    direction: tuple[Vector, float],
    p: Vector,
    options: SearchOptions,
    is_well_scaled: bool = False,
) -> BoxPoint | None:
    """Do steps 6 to 10 of the algorithm, with p as scratch space. Return None on failure."""
    (d, factor), g, flags = direction, point.gradient, point.flags
    slope = sum(problem.pool.run(lambda k: feasible_direction(d[k], factor, g[k], flags[k], p[k])))
    problem.near = min(problem.epsilon, point.free_gradient)  # Step 10, for the trial points.
    if not -math.inf < slope < 0:
        return None
    search = quasi_wolfe if options.search == "quasi-wolfe" else quasi_armijo
    path = Path(problem, point, p, slope, problem.box)
    longest = min(longest_step(p, slope, point), problem.trusted_step(point, p, slope))
    exact = None if is_well_scaled else problem.exact_step(p, slope)
    if (trial := search(path, exact or 1.0, longest)) is None:
        return None
    cut_short = search is quasi_wolfe and trial.step < 1 and not is_quasi_wolfe(trial, slope)
    if cut_short and -trial.change <= _NOISE_DECREASE_FACTOR * problem.noise(point.value):
        problem.raise_noise_estimate()
    problem.monitor.describe(step=trial.step)
    return trial.point


def longest_step(p: Vector, slope: float, point: BoxPoint) -> float:
    """A step that takes x past every bound that counts as finite."""
    # The limit may be loose, so |g.p| / (n max|g|) stands in for max|p| and saves a pass over p.
    typical = -slope / (p.size * point.free_gradient)
    return _LONGEST_MOVE / (typical if typical > 0 else max_abs(p))


def first_curvature(point: BoxPoint) -> float:
    """Return the initial curvature c, for which the largest entry of the step -g / c is 1."""
    return point.free_gradient
