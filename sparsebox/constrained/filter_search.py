"""The backtracking filter search: step A-5 of Waechter and Biegler 2006."""

import math
from typing import NamedTuple

import numpy as np

from sparsebox.constrained.barrier import Direction, Iterate, Primal, longest_step
from sparsebox.constrained.barrier_directions import Directions
from sparsebox.constrained.subproblem import Subproblem
from sparsebox_kernels.vectors import dot, max_abs

_SHORTEST = 1e-9  # of the step to the boundary; restoration does better than less
_NO_STEP = 1e-14  # lost in rounding
_TINY_MOVE = 1e-13  # of v: rounding would decide the tests, so it is taken untested (section 3.9)
_P_MAX, _KAPPA_SOC = 4, 0.99  # the paper's limits on second-order corrections


class Step(NamedTuple):
    trial: Primal
    direction: Direction
    length: float
    longest: float  # that the bounds allowed
    corrected: bool = False  # to second order


def filter_search(
    subproblem: Subproblem, directions: Directions, at: Iterate, direction: Direction
) -> Step | None:
    barrier, primal, mu = subproblem.barrier, at.primal, subproblem.mu
    old = barrier.measures(primal, mu)
    slope = dot(primal.values.g, direction.v[: barrier.program.n])
    slope += mu * barrier.term_slope(primal, direction)
    length = longest = longest_step(primal.gaps, direction.gaps, mu)
    tiny = max_abs(direction.v / (1 + np.abs(primal.v))) < _TINY_MOVE

    def passes(trial: Primal) -> bool:
        return subproblem.filter.accepts(old, barrier.measures(trial, mu), length, slope)

    def second_order_correction(trial: Primal) -> Step | None:
        """Against the Maratos effect."""
        residual, reach = primal.residual, length
        for _ in range(_P_MAX):
            residual, before = reach * residual + trial.residual, trial.violation
            bent = directions.towards(direction.target, residual)
            reach = longest_step(primal.gaps, bent.gaps, mu)
            trial = barrier.trial(primal, bent, reach)
            if passes(trial) and trial.values.smooth:
                return Step(trial, bent, reach, longest, corrected=True)
            if not trial.violation < _KAPPA_SOC * before:
                break
        return None

    while length > max(_SHORTEST * longest, _NO_STEP):
        trial = barrier.trial(primal, direction, length)
        if (tiny or passes(trial)) and trial.values.smooth:
            return Step(trial, direction, length, longest)
        curved = length == longest and old[0] <= trial.violation < math.inf
        if curved and (step := second_order_correction(trial)):
            return step
        if not isinstance(direction.target, float):  # a corrected direction need not descend
            return filter_search(subproblem, directions, at, directions.towards(mu))
        length /= 2
    return None
