"""The backtracking filter search: step A-5 of Waechter and Biegler 2006.

The first trial is the longest step that the fraction-to-the-boundary rule allows, and the length
is halved until `filter` accepts the point. If the first trial is rejected and has not lowered the
violation, second-order corrections are tried.
"""

import math
from typing import NamedTuple

import numpy as np

from sparsebox.constrained.path_following.barrier import Direction, Iterate, Primal, longest_step
from sparsebox.constrained.path_following.directions import Directions
from sparsebox.constrained.path_following.subproblem import Subproblem
from sparsebox.core.types import Vector
from sparsebox_kernels.vectors import dot, max_relative

_MIN_STEP = 1e-14  # A shorter step is lost in rounding.
_TINY_MOVE = 1e-13  # Section 3.9: rounding would decide the filter's tests on so small a move.
_P_MAX = 4  # The paper's limit on second-order corrections.
_KAPPA_SOC = 0.99  # Each must cut the violation to this fraction, as in the paper.


class Step(NamedTuple):
    trial: Primal
    direction: Direction
    length: float


def filter_search(
    subproblem: Subproblem, directions: Directions, at: Iterate, direction: Direction
) -> Step | None:
    barrier, primal, mu = subproblem.barrier, at.primal, subproblem.mu
    accepts = subproblem.filter.accepts
    old = subproblem.measures(primal, at.y)  # (violation, value)
    slope = dot(primal.values.g, direction.v[: barrier.program.n])
    slope += mu * barrier.term_slope(primal, direction) + subproblem.delta * dot(at.y, direction.y)
    length = longest = longest_step(direction.max_primal_step, mu)
    tiny = max_relative(direction.v, primal.v, 1.0) < _TINY_MOVE

    def second_order_correction(trial: Primal, y: Vector) -> Step | None:
        """Correct the step for the constraints' curvature, to avoid the Maratos effect."""
        residual, reach = subproblem.residual(primal, at.y), length
        for _ in range(_P_MAX):
            before = trial.violation
            residual = reach * residual + subproblem.residual(trial, y)
            corrected = directions.towards(direction.target, residual)
            reach = longest_step(corrected.max_primal_step, mu)
            trial, y = barrier.trial(primal, corrected, reach), at.y + reach * corrected.y
            if accepts(old, subproblem.measures(trial, y), length, slope) and trial.values.smooth:
                return Step(trial, corrected, reach)
            if not trial.violation < _KAPPA_SOC * before:
                break
        return None

    while length > _MIN_STEP:
        trial = barrier.trial(primal, direction, length)
        y = at.y + length * direction.y if subproblem.delta else at.y  # only the penalty uses y
        new = subproblem.measures(trial, y)
        if (tiny or accepts(old, new, length, slope)) and trial.values.smooth:
            return Step(trial, direction, length)
        curved = length == longest and old[0] <= new[0] < math.inf
        if curved and (step := second_order_correction(trial, y)):
            return step
        # A direction with correctors need not descend, so backtrack along Newton's instead.
        if isinstance(direction.target, np.ndarray):
            return filter_search(subproblem, directions, at, directions.towards(mu))
        length /= 2
    return None
