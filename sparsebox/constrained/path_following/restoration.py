"""Reducing the violation without leaving the barrier, after Waechter and Biegler 2006, 3.3.

With r = c(x) - s, each iteration takes a damped Gauss-Newton step on

    sum(weight * r^2) / 2 - mu * sum(log(gaps)),    weight_i = rho / max(|r_i|, share * max|r|),

where `gaps` are the distances to the bounds, and the weights are fixed during the step.

This is Huber's measure of the violation, which stands in for their 1-norm. Like the 1-norm, it
leaves satisfied constraints alone; and as a weighted sum of squares it keeps the pattern of the
main iteration's matrix.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsebox.constrained.kkt import KktMatrix, KktSystem
from sparsebox.constrained.lagrangian import Hessian
from sparsebox.constrained.path_following.barrier import (
    Barrier,
    Direction,
    Iterate,
    Primal,
    longest_step,
)
from sparsebox.constrained.path_following.update import KAPPA_MU
from sparsebox.core.constants import ARMIJO
from sparsebox.core.stagnation import Stagnation
from sparsebox.core.types import Vector
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.vectors import dot, max_abs, norm

# Restoration may return to the main iteration once the violation is at most this fraction of what
# it was when restoration began. This is Waechter and Biegler's kappa_resto. A fall to this fraction
# also defines progress within restoration. It goes on while each step achieves one, lowers mu after
# a long step that does not, and stalls if many steps together do not.
KAPPA_RESTO = 0.9
# The violation has this weight against the barrier and proximal terms. This is Waechter and
# Biegler's rho.
_RHO = 1e3
# Restoration penalises residuals below this fraction of the largest quadratically, and larger ones
# linearly. After a long step that gains little, it penalises them all quadratically.
_HUBER_THRESHOLD = 1e-2
# Backtracking stops at this fraction of the first trial's step length, since the direction is then
# of no use.
_MIN_STEP_FRACTION = 1e-8
# The proximal damping is divided by this after a step with no backtracking, and multiplied by it
# otherwise, much as the radius of a trust region is adapted.
_DAMPING_FACTOR = 4.0
# Restoration gives up after this many iterations without progress in the violation. That is time
# for mu to fall by twenty orders of magnitude, in case the barrier is what holds the steps back.
_STALL_LIMIT = 30


class _Move(NamedTuple):
    trial: Primal
    direction: Direction
    step: float
    whole: bool


class Restoration:
    """Minimises the weighted squares of c - s plus the barrier term."""

    def __init__(self, barrier: Barrier, kkt: KktSystem, flat: Hessian) -> None:
        self._barrier, self._kkt, self._flat = barrier, kkt, flat

    def run(self, start: Primal, mu: float, enough: Callable[[Primal], bool]) -> Primal | None:
        """Return a point with a clearly lower violation, or None if the violation hardly falls."""
        barrier, program = self._barrier, self._barrier.program
        mu = max(mu, max_abs(start.residual))
        at = Iterate(start, np.zeros(start.residual.size), mu / start.gaps)
        damping, share = math.sqrt(mu), _HUBER_THRESHOLD
        stagnation = Stagnation(norm(start.residual), _STALL_LIMIT, 1 - KAPPA_RESTO)
        while not stagnation.detected:
            primal, sizes = at.primal, np.abs(at.primal.residual)
            weight = _RHO / np.maximum(sizes, share * sizes.max())
            if (move := self._move(at, weight, mu, damping)) is None:
                break
            trial, direction, step, whole = move
            at = Iterate(trial, at.y, barrier.moved_multipliers(at, direction, trial, mu))
            program.monitor.describe(step=step, mu=mu, shift=damping)
            program.step(trial.values, at.y)
            # While the violation is above the tolerance and each step clearly cuts it, restoration
            # goes on even if the filter would accept the point, since the main iteration's steps
            # did not cut it.
            gaining = program.goal < trial.violation <= KAPPA_RESTO * primal.violation
            if enough(trial) and not gaining:
                return trial
            mu = min(mu, max_abs(trial.residual))
            damping *= 1 / _DAMPING_FACTOR if whole else _DAMPING_FACTOR
            if step > 0.5 and norm(trial.residual) > KAPPA_RESTO * norm(primal.residual):
                # A long step gained little. The cause is either the barrier, or a local minimum of
                # Huber's measure that the 2-norm may not have.
                mu, share = KAPPA_MU * mu, 1.0
            stagnation.record(norm(trial.residual))
        return at.primal if at.primal.violation <= KAPPA_RESTO * start.violation else None

    def _move(self, at: Iterate, weight: Vector, mu: float, damping: float) -> _Move | None:
        barrier, kkt, primal = self._barrier, self._kkt, at.primal
        dual = mu * (barrier.damping - barrier.bounds.spread(1 / primal.gaps))
        # Relative changes are damped, as in (29), so that large entries can still move.
        metric = 1 / np.maximum(primal.v * primal.v, 1.0)
        diagonal = barrier.bounds.total(at.w / primal.gaps) + damping * metric
        matrix = KktMatrix(self._flat, primal.values.jacobian, diagonal, 1 / weight)

        try:
            dv, dy, _ = kkt.solve(matrix, dual, primal.residual)
        except Singular:
            return None
        return _search(barrier, primal, barrier.direction(at, dv, dy, mu), weight, mu)


def _search(
    barrier: Barrier, at: Primal, direction: Direction, weight: Vector, mu: float
) -> _Move | None:
    """Backtrack until the weighted squares plus the barrier term meet Armijo's condition."""

    def merit(point: Primal) -> float:
        return 0.5 * dot(weight * point.residual, point.residual) + mu * point.term

    n, before = barrier.program.n, merit(at)
    change = at.values.jacobian @ direction.v[:n] - direction.v[n:]
    slope = dot(weight * at.residual, change) + mu * barrier.term_slope(at, direction)
    step = first = longest_step(direction.max_primal_step, mu)
    while step > _MIN_STEP_FRACTION * first:
        trial = barrier.trial(at, direction, step)
        if merit(trial) <= before + ARMIJO * step * slope and trial.values.smooth:
            return _Move(trial, direction, step, step == first)
        step /= 2
    return None
