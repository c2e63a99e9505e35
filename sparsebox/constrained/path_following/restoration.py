"""Reducing the violation without leaving the barrier, after Waechter and Biegler 2006, 3.3.

With r = c(x) - s, each iteration takes a damped Gauss-Newton step on

    sum(weight * r^2) / 2 - mu * sum(log(gaps)),    weight_i = rho / max(|r_i|, share * max|r|),

where `gaps` are the distances to the bounds, and the weights are fixed during the step.

These weights give Huber's measure of the violation. Like the paper's 1-norm, it leaves satisfied
constraints alone; and as a sum of squares it keeps the pattern of the main iteration's matrix.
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

KAPPA_RESTO = 0.9  # The paper's kappa_resto: a fall of the violation to this fraction is progress.
_RHO = 1e3  # The paper's weight of the violation against the barrier and proximal terms.
_HUBER_THRESHOLD = 1e-2  # The first `share`: smaller residuals are penalised quadratically.
_MIN_STEP_FRACTION = 1e-8  # A direction that must be cut further is of no use.
_DAMPING_FACTOR = 4.0  # The proximal damping adapts by this, much as a trust region does.
_STALL_LIMIT = 30  # Time for mu to fall by 1e20, in case the barrier holds the steps back.


class _Move(NamedTuple):
    trial: Primal
    direction: Direction
    step: float
    whole: bool  # whether the first trial passed


class Restoration:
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
            # Go on while the steps clearly cut the violation, since the main iteration's did not.
            gaining = program.goal < trial.violation <= KAPPA_RESTO * primal.violation
            if enough(trial) and not gaining:
                return trial
            mu = min(mu, max_abs(trial.residual))
            damping *= 1 / _DAMPING_FACTOR if whole else _DAMPING_FACTOR
            if step > 0.5 and norm(trial.residual) > KAPPA_RESTO * norm(primal.residual):
                # Blame the barrier, or a local minimum of Huber's measure that the 2-norm may lack.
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
