"""Infeasible primal-dual path following, with the predictor and corrector of Mehrotra 1992.

Each iteration takes a damped Newton step on

    F(x) + shift * (x - x_k) - E^T w = 0,    gaps * w = sigma * mu.

Here x_k is the iterate, `gaps` are the distances to the finite bounds, E is their Jacobian, w
holds their multipliers, mu is the mean of gaps * w, and sigma is the centring parameter. The line
search reduces the norm of the infeasibility F - E^T w. The proximal shift is at rounding level
unless the search fails or the path "folds", that is, the Newton matrix has negative curvature
along the predictor because F is not monotone.
"""

from collections.abc import Callable

import numpy as np

from sparsebox.complementarity.central_path import CentralPath, Direction, PrimalDual
from sparsebox.complementarity.interior_start import first_point, well_inside
from sparsebox.complementarity.problem import Complementarity
from sparsebox.core.options import NoOptions
from sparsebox.core.schedule import Steps, Stride, alone
from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.status import Status
from sparsebox.core.types import EPS, Matrix
from sparsebox.equations.system import SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox.line_search.predictor_corrector import PredictorCorrector
from sparsebox_kernels.vectors import dot, norm

_MIN_SHIFT = 50 * EPS  # It makes a monotone Jacobian regular, and is otherwise lost in rounding.
_FIRST_SHIFT = 1e-8  # after a failed step; less would hide below the raised pivots
_MAX_SHIFT = 1e4  # With more, the steps are too short to matter.
_SHIFT_DECREASE = 10
_SHIFT_INCREASE = 100  # faster than the decrease, since each increase costs a factorisation
_MIN_STEP_TO_BOUNDARY = 0.1  # A shorter one shows that mu is too small for the infeasibility.
_CENTRING_MU_FACTOR = 10  # A centring step then raises mu so much, to leave the boundary.
_MIN_STEP = 0.02  # If so short a step fails too, the linear model is of no use.
_MIN_STEP_AT_FOLD = 0.3  # A shorter step leads along the fold, and not past it.
# A step stops short of the boundary by the share mu / (first mu), kept within these limits.
_MAX_BOUNDARY_MARGIN = 5e-3
_MIN_BOUNDARY_MARGIN = 1e-4
_ARMIJO = 0.1  # strict, since the linear model predicts the infeasibility well where it is of use
_ROUNDING = 100 * EPS  # of |x| + |F|, in equilibrated units


def interior(
    problem: Complementarity, start: SystemPoint, options: NoOptions | None = None
) -> Status:
    alone(problem.monitor, interior_steps(problem, start))
    return Status.STALLED


def interior_steps(problem: Complementarity, start: SystemPoint) -> Steps:
    explain = problem.monitor.stages.explain
    point = well_inside(problem, start)
    if (jacobian := problem.jacobian(point)) is None:
        return explain(BAD_JACOBIAN)
    path = CentralPath(problem, jacobian)
    method = _PathFollowing(path, first_point(path, point, jacobian))
    while (jacobian := problem.jacobian(method.at.point)) is not None and method.step(jacobian):
        point = method.at.point
        problem.monitor.step(point)
        yield Stride(point, np.array([norm(method.at.infeasibility), point.norm]))
    explain(BAD_JACOBIAN if jacobian is None else "no step reduces the infeasibility")


class _PathFollowing:
    """The state of the iteration."""

    def __init__(self, path: CentralPath, at: PrimalDual) -> None:
        self._path, self.at, self._shift = path, at, _MIN_SHIFT
        self._first_mu, self._first_infeasibility = at.mu, norm(at.infeasibility)

    def step(self, jacobian: Matrix) -> bool:
        """Move to the next point; False if no acceptable one is found."""
        self._shift = self._shift / _SHIFT_DECREASE if self._shift > _FIRST_SHIFT else _MIN_SHIFT
        while self._shift < _MAX_SHIFT:
            try:
                fold = self._try_step(jacobian)
            except Singular:
                fold = 0.0
            if fold is None:
                return True
            past_fold = 2 * fold if fold > self._shift else _SHIFT_INCREASE * self._shift
            self._shift = max(past_fold, _FIRST_SHIFT)
        return False

    def _try_step(self, jacobian: Matrix) -> float | None:
        """Take a step and return None, or return the shift that would undo a fold."""
        at = self.at
        direction_to = self._path.newton(at, jacobian, self._shift)
        predictor = direction_to(0.0)
        direction = self._corrected(predictor, direction_to)
        fold = self._fold(jacobian, predictor) if direction.longest < 1 else 0.0
        if fold > self._shift:
            moved = self._search(direction, _MIN_STEP_AT_FOLD)
        elif direction.longest < _MIN_STEP_TO_BOUNDARY:
            centring = direction_to(_CENTRING_MU_FACTOR * at.mu, at.infeasibility)
            moved = self._search(centring, _MIN_STEP, centring=True)
        else:
            moved = self._search(direction, _MIN_STEP * min(1.0, direction.longest))
        return None if moved else fold

    def _corrected(self, predictor: Direction, direction_to: Callable[..., Direction]) -> Direction:
        if not (mu := self.at.mu) > 0:
            return predictor
        correctors = PredictorCorrector(self.at.gaps, self.at.w, direction_to, one_length=True)
        centring = correctors.centring(predictor)
        corrected = correctors.mehrotra(predictor, centring * mu, damped=False)
        return corrected or direction_to(centring * mu)

    def _fold(self, jacobian: Matrix, direction: Direction) -> float:
        """The least shift at which the path's equations are monotone along the direction."""
        at, dx = self.at, direction.x
        curvature = dot(dx, self._path.product(jacobian, dx))
        curvature += dot(direction.gaps * at.w / at.gaps, direction.gaps)
        return -curvature / dot(dx, dx) if curvature < 0 else 0.0

    def _search(self, direction: Direction, shortest: float, centring: bool = False) -> bool:
        """Backtrack until the infeasibility falls, or is small enough for the new mu.

        A `centring` step is meant to leave the infeasibility as it is.
        """
        at, path, first_mu = self.at, self._path, self._first_mu or np.inf
        margin = min(_MAX_BOUNDARY_MARGIN, max(at.mu / first_mu, _MIN_BOUNDARY_MARGIN))
        length = min(1.0, (1 - margin) * direction.longest)
        before = norm(at.infeasibility)
        noise = _ROUNDING * (norm(at.point.z / path.units) + norm(at.f))
        while length >= shortest:
            trial = path.advance(at, direction, length)
            proximal = self._shift * length * direction.x
            wanted = (1 + _ARMIJO if centring else 1 - _ARMIJO * length) * before
            allowed = self._first_infeasibility * trial.mu / first_mu
            if norm(trial.infeasibility + proximal) <= max(wanted, allowed, noise):
                self.at = trial
                path.problem.monitor.describe(step=length, mu=trial.mu, shift=self._shift)
                return True
            length /= 2
        return False
