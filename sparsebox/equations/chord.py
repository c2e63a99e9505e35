"""Chord steps, which are Newton steps with the factor of an earlier Jacobian.

With A that earlier Jacobian, each step solves A d = -F(x). The residual then falls by a roughly
constant factor per step, the rate, which is small while A is close to the Jacobian at x (Kelley
1995, section 5.4). A may come from this solve or from the one before in a sequence.
"""

import numpy as np

from sparsebox.core.factor import Factor
from sparsebox.core.types import Vector
from sparsebox.equations.system import System, SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox.verdict.certificate import NEGLIGIBLE_CHANGE
from sparsebox_kernels.vectors import max_abs, max_relative

_MAX_STEPS = 3  # So many cost less than a new Jacobian and its factorisation.
_MAX_RATE = 0.1  # of the residual, and of the step relative to x
_MAX_RELATIVE_DISTANCE = 0.1  # Further from an earlier solution, its factor is not worth trying.


def chord_steps(
    system: System, point: SystemPoint, last_step: Vector, rate: float, inverse: Factor
) -> SystemPoint:
    """Go on from `point`, at an expected `rate`, while the steps promise to finish the solve.

    The relative steps must shrink too, since large rows can hide a multiple root in small ones.
    """
    for steps_left in range(_MAX_STEPS, 0, -1):
        if not _will_finish(system, point, rate, steps_left):
            break
        try:
            direction = inverse(-point.residual)
        except Singular:
            break
        z, zero = point.z, NEGLIGIBLE_CHANGE * max_abs(point.z)
        if not max_relative(direction, z, zero) <= _MAX_RATE * max_relative(last_step, z, zero):
            break
        last_step = system.clipped(point, direction)
        trial = system.advance(point, last_step)
        if not (rate := trial.norm / point.norm) < 1:
            break
        point = trial
        system.monitor.describe(step=1.0)
        system.step(point, inverse)
    return point


def is_near(start: Vector, solution: Vector) -> bool:
    return max_abs(np.subtract(start, solution)) <= _MAX_RELATIVE_DISTANCE * max_abs(solution)


def inherited_steps(system: System, start: SystemPoint, inverse: Factor) -> SystemPoint:
    """Take chord steps with the factor of an earlier solve.

    If they do not end the solve, return where Newton's method should go on. That is `start` unless
    two steps contracted, since one alone may have led towards another root.
    """
    try:
        step = system.clipped(start, inverse(-start.residual))
    except Singular:
        return start
    trial = system.advance(start, step)
    rate = trial.norm / start.norm
    if not _will_finish(system, trial, rate, _MAX_STEPS):
        return start
    system.monitor.describe(step=1.0)
    system.step(trial, inverse)
    reached = chord_steps(system, trial, step, rate, inverse)
    return start if reached is trial else reached


def _will_finish(system: System, point: SystemPoint, rate: float, steps: int) -> bool:
    return rate <= _MAX_RATE and point.optimality * rate**steps <= system.monitor.goal
