"""Projected Newton with a line search: the fast first stage of `auto`.

With J the Jacobian of F, the direction solves J d = -F(x). The trial point y is x + alpha d, with
each entry kept short of its bound. The step length alpha is cut from 1 until either

    |F(y)| <= (1 - ARMIJO alpha) |F(x)|,  or  |J^-1 F(y)| <= (1 - alpha / 2) |d|.

The second is Deuflhard's natural monotonicity test. Each independent block has its own alpha.
After a very good step, a few chord steps reuse the factorisation of J.
"""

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
from sparsebox.verdict.equations import VANISHED
from sparsebox_kernels.box import clip_step
from sparsebox_kernels.vectors import max_abs

Solve = Callable[[Vector], Vector]

# A block gives up after this many steps without enough decrease in its residual. Newton's method
# does not return to fast convergence after so many.
_STALL_LIMIT = 10
# A step that would reach a bound stops short by a fraction of the distance to it. That fraction is
# at most this value, which is Kanzow and Klug's, and shrinks with the residual.
_MAX_BOUNDARY_GAP = 0.005
# A step always leaves at least this fraction of the distance to a bound, however small the residual
# is, so that the iterates stay strictly inside the box.
_MIN_BOUNDARY_GAP = 1e-8
# The line search fails once the step length is below this value. A direction that allows no longer
# step is better damped, by a later stage, than shortened further.
_MIN_STEP_LENGTH = 1e-3
# The natural monotonicity test applies only to step lengths above this value. Shorter steps would
# pass it without making real progress.
_MIN_MONOTONICITY_STEP = 0.1
# A rejected step is quartered, not halved, if it multiplied the residual's norm by this or more.
_LARGE_RESIDUAL_GROWTH = 10
# At most this many chord steps reuse a factorisation. That many cost less than a new Jacobian and
# its factorisation.
_MAX_CHORD_STEPS = 3
# Chord steps go on only while each cuts the residual and the step to this fraction or less.
_MAX_CHORD_RATE = 0.1
# A least-norm step is damped by this amount, so that singular values of the scaled Jacobian below
# it act as zero.
_RANK_TOLERANCE = 1e-7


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
    The relative steps must shrink too, since large rows can hide a multiple root in small ones.
    """
    rate, last_step = 2 * point.norm / before.norm, point.z - before.z
    for steps_left in range(_MAX_CHORD_STEPS, 0, -1):
        if rate > _MAX_CHORD_RATE or point.optimality * rate**steps_left > system.monitor.goal:
            break
        try:
            direction = inverse(-point.residual)
        except Singular:
            break
        sizes = np.abs(point.z) + VANISHED * max_abs(point.z)
        if not max_abs(direction / sizes) <= _MAX_CHORD_RATE * max_abs(last_step / sizes):
            break
        trial = system.advance(point, last_step := clipped(system, point, direction))
        if not (rate := trial.norm / point.norm) < 1:
            break
        system.monitor.describe(step=1.0)
        system.step(point := trial)
    return point


def clipped(system: System, point: SystemPoint, direction: Vector) -> Vector:
    """Keep each entry of the step short of its bound, by a gap that shrinks with the residual."""
    start = system.monitor.start
    assert start is not None
    left = point.optimality / start.optimality if start.optimality > 0 else 1.0
    gap = max(min(_MAX_BOUNDARY_GAP, left), _MIN_BOUNDARY_GAP)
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
        if (doubtful := ~passed & (lengths > _MIN_MONOTONICITY_STEP) & (after < np.inf)).any():
            left = columns.norms(correction(trial.residual, doubtful))
            passed |= doubtful & (left <= (1 - lengths / 2) * columns.norms(direction))
        return np.where(passed, 1.0, np.where(after < _LARGE_RESIDUAL_GROWTH * before, 0.5, 0.5**2))

    return backtrack(trial_at, cuts, moving, _MIN_STEP_LENGTH)


def simplified_correction(system: System, inverse: Solve, residual: Vector, wanted: Mask) -> Vector:
    """Return J^-1 residual in the `wanted` blocks, from the existing factorisation of J."""
    try:
        return inverse(np.where(system.blocks.rows.spread(wanted), residual, 0.0))
    except Singular:  # this residual has left the range of a singular Jacobian
        return np.full(system.box.size, np.inf)
