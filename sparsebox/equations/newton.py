"""Projected Newton with a line search: the fast first stage of `auto`."""

import math
from collections.abc import Callable

import numpy as np

from sparsebox.core.constants import ARMIJO
from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.stagnation import Stagnation
from sparsebox.core.types import Vector
from sparsebox.equations.system import System, SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.box import clip_step
from sparsebox_kernels.vectors import norm

_STALL_LIMIT = 10  # steps: Newton's method does not return to its fast phase after so many
_MOST_GAP, _LEAST_GAP = 0.005, 1e-8  # of the way to a bound; the first is Kanzow and Klug's
_SHORTEST = 1e-3  # a direction that allows no more is better damped than shortened
_TELLING = 0.1  # shorter steps would pass the monotonicity test without getting anywhere
_BLOWN_UP = 10  # times the residual: such a step is halved twice


def projected_newton(
    system: System, point: SystemPoint, *, damped: bool = True, goal: float = 0.0
) -> SystemPoint:
    """Iterate until the residual reaches `goal` or progress dries up; return the best point.

    Undamped, any step with a finite residual is taken, which often jumps over the local minima
    that trap a descent method.
    """
    best, stagnation = point, Stagnation(point.norm, _STALL_LIMIT)
    while not stagnation.detected and point.norm > goal:
        if (jacobian := system.jacobian(point)) is None:
            system.monitor.stages.explain(BAD_JACOBIAN)
            break
        try:
            inverse = system.inverse(point, jacobian)
            trial = _search(system, point, inverse, point.norm if damped else math.inf)
        except Singular:
            system.monitor.stages.explain("the Jacobian is singular")
            break
        if trial is None:
            system.monitor.stages.explain("no step reduces the residual")
            break
        del jacobian, inverse  # so that two Jacobians are never held at once
        point = trial
        system.step(point)
        if stagnation.record(point.norm):
            best = point
    return best


def clipped(system: System, point: SystemPoint, direction: Vector, length: float = 1.0) -> Vector:
    """The step with each entry kept short of its bound, by less and less as the residual falls."""
    start = system.monitor.start
    assert start is not None
    left = point.optimality / start.optimality if start.optimality > 0 else 1.0
    gap = max(min(_MOST_GAP, left), _LEAST_GAP)
    step = np.empty_like(direction)
    clip_step(point.z, direction, system.box.lb, system.box.ub, length, 1 - gap, step)
    return step


def _search(
    system: System,
    point: SystemPoint,
    inverse: Callable[[Vector], Vector],
    ceiling: float,
) -> SystemPoint | None:
    """Backtrack until the residual is below `ceiling`, or the Newton correction shrinks.

    The second test is Deuflhard's natural monotonicity; no scaling of the rows affects it.
    """
    direction, length = inverse(-point.residual), 1.0
    while length > _SHORTEST:
        trial = system.advance(point, clipped(system, point, direction, length))
        system.monitor.describe(step=length)
        if trial.finite:
            if trial.norm <= ceiling - ARMIJO * length * point.norm:
                return trial
            contracted = (1 - length / 2) * norm(direction)
            if length > _TELLING and _is_within(inverse, trial, contracted):
                return trial
        length *= 0.5 if trial.norm < _BLOWN_UP * point.norm else 0.5**2
    return None


def _is_within(inverse: Callable[[Vector], Vector], trial: SystemPoint, distance: float) -> bool:
    try:
        return norm(inverse(trial.residual)) <= distance
    except Singular:  # this residual has left the range of a singular Jacobian
        return False
