"""Reducing the violation without leaving the barrier, after Waechter and Biegler 2006, 3.3.

The violation is measured in the 2-norm, so the Newton system keeps the main iteration's pattern.
"""

import math
from collections.abc import Callable

import numpy as np

from sparsebox.constrained.barrier import (
    Barrier,
    Direction,
    Iterate,
    Primal,
    longest_step,
    relative_metric,
)
from sparsebox.constrained.kkt import KktSystem
from sparsebox.constrained.lagrangian import Hessian
from sparsebox.equations.patience import Patience
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.vectors import dot, max_abs, norm

ENOUGH = 0.9  # of the violation, to return to the main iteration: the paper's kappa_resto
_WEIGHT = 1e3  # of the violation against the barrier and the proximal term: the paper's rho
_LARGEST_MU = 0.1 * _WEIGHT  # beyond it the barrier would outweigh the violation
_ARMIJO, _SHORTEST = 1e-4, 1e-8


def restore(
    barrier: Barrier,
    kkt: KktSystem,
    flat: Hessian,
    start: Primal,
    mu: float,
    enough: Callable[[Primal], bool],
) -> Primal | None:
    """Minimise the weighted squares of c - s plus the barrier term; None if they hardly fall."""
    program, sides = barrier.program, barrier.sides
    mu = max(mu, min(_LARGEST_MU, max_abs(start.residual)))
    at, damping = Iterate(start, np.zeros(start.residual.size), mu / start.gaps), math.sqrt(mu)
    patience = Patience(norm(start.residual), iterations=30, fraction=0.1)
    while patience.remains:
        primal = at.primal
        weight = _WEIGHT / max_abs(primal.residual)  # so that the largest multiplier is rho
        proximal = damping * relative_metric(primal.v)
        dual = mu * (barrier.damping - sides.spread(1 / primal.gaps))
        diagonal = sides.total(at.w / primal.gaps) + proximal
        try:
            dv, y = kkt.solve(
                flat, primal.sample.jacobian, diagonal, 1 / weight, dual, primal.residual
            )
        except Singular:
            break
        direction = barrier.direction(at, dv, y, mu)
        trial, step, whole = _search(barrier, primal, direction, weight, mu)
        if trial is None:
            break
        at = Iterate(trial, at.y, barrier.moved_multipliers(at, direction, trial, mu))
        program.monitor.describe(step=step, mu=mu, shift=damping)
        program.step(trial.sample, at.y)
        if enough(trial):
            return trial
        damping *= 0.25 if whole else 4.0
        if step > 0.5 and norm(trial.residual) > ENOUGH * norm(primal.residual):
            mu *= 0.2  # the barrier holds it back
        patience.note(norm(trial.residual))
    return at.primal if at.primal.violation <= ENOUGH * start.violation else None


def _search(
    barrier: Barrier, at: Primal, direction: Direction, weight: float, mu: float
) -> tuple[Primal | None, float, bool]:
    def merit(point: Primal) -> float:
        return 0.5 * weight * dot(point.residual, point.residual) + mu * barrier.term(point)

    n, before = barrier.program.n, merit(at)
    change = at.sample.jacobian @ direction.v[:n] - direction.v[n:]
    slope = weight * dot(at.residual, change) + mu * barrier.term_slope(at, direction)
    step = first = longest_step(at.gaps, direction.gaps, mu)
    while step > _SHORTEST * first:
        trial = barrier.trial(at, direction, step)
        if merit(trial) <= before + _ARMIJO * step * slope and trial.sample.smooth:
            return trial, step, step == first
        step /= 2
    return None, 0.0, False
