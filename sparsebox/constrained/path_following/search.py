"""The backtracking filter search: step A-5 of Waechter and Biegler 2006."""

import math
from typing import NamedTuple

import numpy as np

from sparsebox.constrained.path_following.barrier import Direction, Iterate, Primal, longest_step
from sparsebox.constrained.path_following.directions import Directions
from sparsebox.constrained.path_following.subproblem import Subproblem
from sparsebox.core.types import Vector
from sparsebox_kernels.vectors import dot, max_abs

_SHORTEST = 1e-9  # of the step to the boundary; restoration does better than less
_NO_STEP = 1e-14  # lost in rounding
_TINY_MOVE = 1e-13  # of v: rounding would decide the tests, so it is taken untested (section 3.9)
_P_MAX, _KAPPA_SOC = 4, 0.99  # the paper's limits on second-order corrections


class Step(NamedTuple):
    trial: Primal
    direction: Direction
    length: float


def filter_search(
    subproblem: Subproblem, directions: Directions, at: Iterate, direction: Direction
) -> Step | None:
    barrier, primal, mu = subproblem.barrier, at.primal, subproblem.mu
    old, accepts = subproblem.measures(primal, at.y), subproblem.filter.accepts
    slope = dot(primal.values.g, direction.v[: barrier.program.n])
    slope += mu * barrier.term_slope(primal, direction) + subproblem.delta * dot(at.y, direction.y)
    length = longest = longest_step(primal.gaps, direction.gaps, mu)
    tiny = max_abs(direction.v / (1 + np.abs(primal.v))) < _TINY_MOVE

    def second_order_correction(trial: Primal, y: Vector) -> Step | None:
        """Against the Maratos effect."""
        residual, reach = subproblem.residual(primal, at.y), length
        for _ in range(_P_MAX):
            residual, before = reach * residual + subproblem.residual(trial, y), trial.violation
            bent = directions.towards(direction.target, residual)
            reach = longest_step(primal.gaps, bent.gaps, mu)
            trial, y = barrier.trial(primal, bent, reach), at.y + reach * bent.y
            if accepts(old, subproblem.measures(trial, y), length, slope) and trial.values.smooth:
                return Step(trial, bent, reach)
            if not trial.violation < _KAPPA_SOC * before:
                break
        return None

    while length > max(_SHORTEST * longest, _NO_STEP):
        trial, y = barrier.trial(primal, direction, length), at.y + length * direction.y
        new = subproblem.measures(trial, y)
        if (tiny or accepts(old, new, length, slope)) and trial.values.smooth:
            return Step(trial, direction, length)
        curved = length == longest and old[0] <= new[0] < math.inf
        if curved and (step := second_order_correction(trial, y)):
            return step
        if not isinstance(direction.target, float):  # a corrected direction need not descend
            return filter_search(subproblem, directions, at, directions.towards(mu))
        length /= 2
    return None
