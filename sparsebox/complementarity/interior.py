"""Primal-dual path following with Mehrotra's predictor and corrector."""

from collections.abc import Callable

import numpy as np

from sparsebox.complementarity.central_path import CentralPath, Direction, PrimalDual
from sparsebox.complementarity.interior_start import first_point, well_inside
from sparsebox.complementarity.problem import Complementarity
from sparsebox.core.options import NoOptions
from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.stagnation import Stagnation
from sparsebox.core.status import Status
from sparsebox.core.types import EPS, Matrix
from sparsebox.equations.system import SystemPoint
from sparsebox.linalg.backend import PIVOT_FLOOR, Singular
from sparsebox.search.predictor_corrector import PredictorCorrector
from sparsebox_kernels.vectors import dot, norm

_LEAST_SHIFT = 50 * EPS  # makes a monotone Jacobian regular, and is lost in all else
_MOST_SHIFT = 1e4  # beyond this, steps are too short to matter
_SHIFT_FALL, _SHIFT_RISE = 10, 100  # a rise costs a factorisation, so it is the bolder
_BLOCKED = 0.1  # a step cut to this by a bound shows that mu is too small for the imbalance
_MU_RISE = 10  # aimed at when that happens
_SHORTEST = 0.02  # of the longest step: if that fails too, the linear model is of no use
_SHORTEST_AT_FOLD = 0.3  # there a short step leads along the fold, not past it
_MOST_MARGIN, _LEAST_MARGIN = 5e-3, 1e-4  # of each gap is kept, and less as mu falls
_ARMIJO = 0.1  # strict, since the linear model predicts the imbalance well where it is of any use
_SAFE_CENTRING = 0.1  # where the corrector misleads, mu is to fall no further than this share
_STALL_LIMIT, _PROGRESS = 20, 0.1  # a whole solve seldom takes twice as many steps
_ROUNDING = 100 * EPS  # of x and F, in equilibrated units


def interior(
    problem: Complementarity, start: SystemPoint, options: NoOptions | None = None
) -> Status:
    problem.monitor.stages.explain(_follow_path(problem, start))
    return Status.STALLED


def _follow_path(problem: Complementarity, start: SystemPoint) -> str:
    """Iterate until the monitor ends the solve, or return the reason for giving up."""
    point = well_inside(problem, start)
    if (jacobian := problem.jacobian(point)) is None:
        return BAD_JACOBIAN
    path = CentralPath(problem, jacobian)
    method = _PathFollowing(path, first_point(path, point, jacobian))
    imbalance, residual = (Stagnation(np.inf, _STALL_LIMIT, _PROGRESS) for _ in range(2))
    while not (imbalance.detected and residual.detected):
        if (jacobian := problem.jacobian(method.at.point)) is None or not method.step(jacobian):
            return "no step reduces the imbalance"
        problem.monitor.step(method.at.point)
        imbalance.record(norm(method.at.imbalance))
        residual.record(method.at.point.norm)
    return "the residual has stopped falling"


class _PathFollowing:
    """Where F is not monotone the path can fold. A larger proximal shift then straightens it."""

    def __init__(self, path: CentralPath, at: PrimalDual) -> None:
        self._path, self.at, self._shift = path, at, _LEAST_SHIFT
        self.first_mu, self._first_imbalance = at.mu, norm(at.imbalance)

    def step(self, jacobian: Matrix) -> bool:
        """Move to the next point; False if no acceptable one is found."""
        self._shift = self._shift / _SHIFT_FALL if self._shift > PIVOT_FLOOR else _LEAST_SHIFT
        while self._shift < _MOST_SHIFT:
            try:
                fold = self._try_step(jacobian)
            except Singular:
                fold = 0.0
            if fold is None:
                return True
            past_fold = 2 * fold if fold > self._shift else _SHIFT_RISE * self._shift
            self._shift = max(past_fold, PIVOT_FLOOR)
        return False

    def _try_step(self, jacobian: Matrix) -> float | None:
        """Take a step and return None, or return the shift that would undo a fold."""
        at, direction_to = self.at, self._path.newton(self.at, jacobian, self._shift)
        predictor = direction_to(0.0)
        direction = self._corrected(predictor, direction_to)
        fold = self._fold(jacobian, predictor) if direction.longest < 1 else 0.0
        if fold > self._shift:
            moved = self._search(direction, _SHORTEST_AT_FOLD)
        elif direction.longest < _BLOCKED:
            centring = direction_to(_MU_RISE * at.mu, at.imbalance)
            moved = self._search(centring, _SHORTEST, centring=True)
        else:
            moved = self._search(direction, _SHORTEST * min(1.0, direction.longest))
        return None if moved else fold

    def _corrected(self, predictor: Direction, direction_to: Callable[..., Direction]) -> Direction:
        if not (mu := self.at.mu) > 0:
            return predictor
        correctors = PredictorCorrector(self.at.gaps, self.at.w, direction_to, one_length=True)
        centring = correctors.centring(predictor)
        corrected = correctors.mehrotra(predictor, centring * mu, damped=False)
        return corrected or direction_to(max(centring, _SAFE_CENTRING) * mu)

    def _fold(self, jacobian: Matrix, direction: Direction) -> float:
        """The least shift at which the path's equations are monotone along the direction."""
        at, dx = self.at, direction.x
        curvature = dot(dx, self._path.product(jacobian, dx))
        curvature += dot(direction.gaps * at.w / at.gaps, direction.gaps)
        return -curvature / dot(dx, dx) if curvature < 0 else 0.0

    def _search(self, direction: Direction, shortest: float, centring: bool = False) -> bool:
        """Backtrack until the imbalance falls, or is small enough for the new mu.

        A `centring` step is meant to leave the imbalance as it is.
        """
        at, path, first_mu = self.at, self._path, self.first_mu or np.inf
        margin = min(_MOST_MARGIN, max(at.mu / first_mu, _LEAST_MARGIN))
        length, before = min(1.0, (1 - margin) * direction.longest), norm(at.imbalance)
        noise = _ROUNDING * (norm(at.point.z / path.units) + norm(at.f))
        while length >= shortest:
            trial = path.advance(at, direction, length)
            proximal = self._shift * length * direction.x
            expected = at.imbalance if centring else (1 - length) * at.imbalance
            trial = path.absorb(trial, trial.imbalance + proximal - expected)
            wanted = (1 + _ARMIJO if centring else 1 - _ARMIJO * length) * before
            allowed = self._first_imbalance * trial.mu / first_mu
            if norm(trial.imbalance + proximal) <= max(wanted, allowed, noise):
                self.at = trial
                path.problem.monitor.describe(step=length, mu=trial.mu, shift=self._shift)
                return True
            length /= 2
        return False
