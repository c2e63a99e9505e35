"""Projected Newton with a line search: the fast first stage of `auto`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparsebox.core.constants import ARMIJO
from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.equations.blockwise import Progress, backtrack, better_of
from sparsebox.equations.system import System, SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox.sparse.matrices import NoTranspose, term_sizes
from sparsebox_kernels.box import clip_step

Solve = Callable[[Vector], Vector]

_STALL_LIMIT = 10  # steps: Newton's method does not return to its fast phase after so many
_MOST_GAP, _LEAST_GAP = 0.005, 1e-8  # of the way to a bound; the first is Kanzow and Klug's
_SHORTEST = 1e-3  # a direction that allows no more is better damped than shortened
_TELLING = 0.1  # shorter steps would pass the monotonicity test without getting anywhere
_BLOWN_UP = 10  # times the residual: such a step is halved twice
_CHORD_STEPS = 3  # so many steps on an old factor cost less than a new Jacobian and its factor
_CHORD_RATE = 0.1  # they go on only while each cuts the residual to this share
_RANK_TOLERANCE = 1e-7  # singular values of the scaled Jacobian below this count as zero


def projected_newton(system: System, point: SystemPoint, least_norm: bool = False) -> SystemPoint:
    """Iterate until progress dries up, and return the best point.

    A singular Jacobian ends the iteration too, unless `least_norm` steps are asked for.
    """
    best, progress, explain = point, Progress(system, _STALL_LIMIT), system.monitor.stages.explain
    while not progress.has_ended:
        if (jacobian := system.jacobian(point)) is None:
            explain(BAD_JACOBIAN)
            break
        if not (moving := progress.moving(point, jacobian)).any():
            break
        try:
            direction, inverse = _direction(system, point, jacobian, least_norm)
        except (Singular, NoTranspose):
            explain("the Jacobian is singular")
            break
        trial, lengths = _search(system, point, moving, direction, inverse)
        if trial is None:
            explain("no step reduces the residual")
            break
        system.step(trial)
        point = _chord_steps(system, point, trial, inverse) if lengths.min() == 1 else trial
        del jacobian, inverse  # so that two Jacobians are never held at once
        progress.record(point, stuck=moving & (lengths == 0))
        best = point if point.norm < best.norm else best
    return better_of(system, point, best)


def _chord_steps(
    system: System, before: SystemPoint, point: SystemPoint, inverse: Solve
) -> SystemPoint:
    """Go on with the old factor while its steps contract fast enough to finish the solve.

    After a Newton step that cut the residual by theta, such steps cut it by about 2 theta each.
    """
    rate = 2 * point.norm / before.norm
    for steps_left in range(_CHORD_STEPS, 0, -1):
        if rate > _CHORD_RATE or point.optimality * rate**steps_left > system.monitor.goal:
            break
        try:
            trial = system.advance(point, clipped(system, point, inverse(-point.residual)))
        except Singular:
            break
        if not (rate := trial.norm / point.norm) < 1:
            break
        system.monitor.describe(step=1.0)
        system.step(point := trial)
    return point


def clipped(system: System, point: SystemPoint, direction: Vector) -> Vector:
    """The step with each entry kept short of its bound, by less and less as the residual falls."""
    start = system.monitor.start
    assert start is not None
    left = point.optimality / start.optimality if start.optimality > 0 else 1.0
    gap = max(min(_MOST_GAP, left), _LEAST_GAP)
    step = np.empty_like(direction)
    clip_step(point.z, direction, system.box.lb, system.box.ub, 1.0, 1 - gap, step)
    return step


def _direction(
    system: System, point: SystemPoint, jacobian: Matrix, least_norm: bool
) -> tuple[Vector, Solve]:
    """Newton's step, and the solve that gave it.

    If J is singular it is Ben-Israel's (1966): the least relative change in x that meets as much
    of the linear model as can be met.
    """
    try:
        inverse = system.inverse(point, jacobian)
        return inverse(-point.residual), inverse
    except Singular:
        if not least_norm:
            raise
        sizes = system.sizes(point)
        terms = term_sizes(jacobian, sizes)
        weights = 1 / np.where(terms > 0, terms, 1.0)
        inverse = system.damped.factor(jacobian, weights, _RANK_TOLERANCE / sizes)
        system.monitor.describe(shift=_RANK_TOLERANCE)
        return inverse(-point.residual), inverse


def _search(
    system: System, point: SystemPoint, moving: Mask, direction: Vector, inverse: Solve
) -> tuple[SystemPoint | None, Vector]:
    """Backtrack in each block until its residual falls, or its Newton correction shrinks.

    The second test is Deuflhard's natural monotonicity; no scaling of the rows affects it.
    """
    before, columns = system.block_norms(point), system.blocks.columns
    correction = partial(simplified_correction, system, inverse)

    def trial_at(lengths: Vector) -> SystemPoint:
        system.monitor.describe(step=lengths.max())
        return system.advance(point, clipped(system, point, columns.spread(lengths) * direction))

    def cuts(trial: SystemPoint, lengths: Vector) -> Vector:
        after = system.block_norms(trial)
        passed = after <= (1 - ARMIJO * lengths) * before
        if (doubtful := ~passed & (lengths > _TELLING) & (after < np.inf)).any():
            left = columns.norms(correction(trial.residual, doubtful))
            passed |= doubtful & (left <= (1 - lengths / 2) * columns.norms(direction))
        return np.where(passed, 1.0, np.where(after < _BLOWN_UP * before, 0.5, 0.5**2))

    return backtrack(trial_at, cuts, moving, _SHORTEST)


def simplified_correction(system: System, inverse: Solve, residual: Vector, wanted: Mask) -> Vector:
    """The old factor's answer to a new residual, in the `wanted` blocks."""
    try:
        return inverse(np.where(system.blocks.rows.spread(wanted), residual, 0.0))
    except Singular:  # this residual has left the range of a singular Jacobian
        return np.full(system.box.size, np.inf)
