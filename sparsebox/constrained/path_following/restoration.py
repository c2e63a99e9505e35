"""Reducing the violation without leaving the barrier, after Waechter and Biegler 2006, 3.3.

Huber's measure of the violation stands in for their 1-norm. Like it, it leaves the rows that hold
alone; and as a weighted sum of squares it keeps the pattern of the main iteration's matrix.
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
    relative_metric,
)
from sparsebox.constrained.path_following.update import KAPPA_MU
from sparsebox.core.constants import ARMIJO
from sparsebox.core.stagnation import Stagnation
from sparsebox.core.types import Vector
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.vectors import dot, max_abs, norm

ENOUGH = 0.9  # of the violation, to return to the main iteration: the paper's kappa_resto
_WEIGHT = 1e3  # of the violation against the barrier and the proximal term: the paper's rho
_LARGEST_MU = 0.1 * _WEIGHT  # beyond it the barrier would outweigh the violation
_SMALL_SHARE = 1e-2  # of the largest residual: smaller ones are squared, and larger ones are not
_SHORTEST = 1e-8  # of the longest step: the direction is then of no use
_CORRECTED = 0.25  # of the longest step: shorter ones are not worth a solve
_DAMPING_CHANGE = 4.0  # as for the radius of a trust region
_SHARE_RISE = 10  # after two long steps that gain little, the measure is the 2-norm
_STALL_LIMIT = 30  # time for mu to fall by twenty orders, if it is what holds the steps back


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
        """None if the violation hardly falls."""
        barrier, program = self._barrier, self._barrier.program
        mu = max(mu, min(_LARGEST_MU, max_abs(start.residual)))
        at = Iterate(start, np.zeros(start.residual.size), mu / start.gaps)
        damping, share = math.sqrt(mu), _SMALL_SHARE
        stagnation = Stagnation(norm(start.residual), _STALL_LIMIT, 1 - ENOUGH)
        while not stagnation.detected:
            primal, sizes = at.primal, np.abs(at.primal.residual)
            weight = _WEIGHT / np.maximum(sizes, share * sizes.max())
            if (move := self._move(at, weight, mu, damping)) is None:
                break
            trial, direction, step, whole = move
            at = Iterate(trial, at.y, barrier.moved_multipliers(at, direction, trial, mu))
            program.monitor.describe(step=step, mu=mu, shift=damping)
            program.step(trial.values, at.y)
            # Good steps are worth going on with, since the main iteration's were not.
            gaining = program.goal < trial.violation <= ENOUGH * primal.violation
            if enough(trial) and not gaining:
                return trial
            mu = min(mu, max_abs(trial.residual))
            damping *= 1 / _DAMPING_CHANGE if whole else _DAMPING_CHANGE
            if step > 0.5 and norm(trial.residual) > ENOUGH * norm(primal.residual):
                # The barrier holds it back, or a local minimum that the 2-norm may not have.
                mu, share = KAPPA_MU * mu, min(1.0, _SHARE_RISE * share)
            stagnation.record(norm(trial.residual))
        return at.primal if at.primal.violation <= ENOUGH * start.violation else None

    def _move(self, at: Iterate, weight: Vector, mu: float, damping: float) -> _Move | None:
        barrier, kkt, primal = self._barrier, self._kkt, at.primal
        dual = mu * (barrier.damping - barrier.bounds.spread(1 / primal.gaps))
        diagonal = barrier.bounds.total(at.w / primal.gaps) + damping * relative_metric(primal.v)
        matrix = KktMatrix(self._flat, primal.values.jacobian, diagonal, 1 / weight)

        def towards(residual: Vector) -> Direction:
            return barrier.direction(at, *factor.solve(dual, residual), mu)

        try:
            dv, dy, factor = kkt.solve(matrix, dual, primal.residual)
            return _search(barrier, primal, barrier.direction(at, dv, dy, mu), towards, weight, mu)
        except Singular:
            return None


def _search(
    barrier: Barrier,
    at: Primal,
    direction: Direction,
    towards: Callable[[Vector], Direction],
    weight: Vector,
    mu: float,
) -> _Move | None:
    """Backtrack. Long steps get a second-order correction, since the rows that hold weigh most."""

    def merit(point: Primal) -> float:
        return 0.5 * dot(weight * point.residual, point.residual) + mu * barrier.term(point)

    n, before = barrier.program.n, merit(at)
    change = at.values.jacobian @ direction.v[:n] - direction.v[n:]
    slope = dot(weight * at.residual, change) + mu * barrier.term_slope(at, direction)
    step = first = longest_step(at.gaps, direction.gaps, mu)
    while step > _SHORTEST * first:
        trial, length = barrier.trial(at, direction, step), step
        wanted = before + ARMIJO * step * slope
        if step >= _CORRECTED * first and wanted < merit(trial) < math.inf:
            corrected = towards(at.residual + (trial.residual - at.residual) / step - change)
            length = min(step, longest_step(at.gaps, corrected.gaps, mu))
            trial = barrier.trial(at, corrected, length)
        if merit(trial) <= wanted and trial.values.smooth:
            return _Move(trial, direction, length, step == first)
        step /= 2
    return None
