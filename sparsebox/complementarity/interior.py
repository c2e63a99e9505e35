"""Primal-dual path following with Mehrotra's predictor and corrector."""

import math
from collections.abc import Callable

import numpy as np

from sparsebox.complementarity.problem import Complementarity
from sparsebox.core.options import NoOptions
from sparsebox.core.status import Status
from sparsebox.core.types import Matrix, Vector
from sparsebox.equations.patience import Patience
from sparsebox.equations.system import Iterate
from sparsebox.linalg.backend import Singular
from sparsebox.model.sides import Sides
from sparsebox_kernels.box import step_to_zero
from sparsebox_kernels.vectors import dot, max_abs, norm

Direction = tuple[Vector, Vector, Vector]  # of x, of the gaps, of the multipliers


def interior(problem: Complementarity, start: Iterate, options: NoOptions) -> Status:
    path = CentralPath(problem, start)
    patience = Patience(path.merit, iterations=50, fraction=0.1)
    while patience.remains and path.step():
        problem.monitor.step(path.point)
        patience.note(path.merit)
    return Status.STALLED


class CentralPath:
    """Follows F(x) = E^T y, gaps(x) * y = mu towards mu = 0, from a point off that path.

    Where F is not monotone the path can fold. The step is then that of F + shift * (x - x_k),
    which is monotone for a large enough shift.
    """

    def __init__(self, problem: Complementarity, start: Iterate) -> None:
        self._problem, self._sides = problem, Sides(problem.box)
        self.point = self._well_inside(start)
        self._sizes = problem.row_sizes(self.point)
        self._gaps = self._sides.gaps(self.point.z)
        pressure = self._sides.along(self.point.residual)
        # Far bounds would otherwise set the level for all.
        reach = np.minimum(self._gaps, 10 * max(1.0, max_abs(self.point.z)))
        level = _mean(np.abs(pressure), reach) or 1e-3 * _mean(
            self._sizes[self._sides.index], reach
        )
        self._y = level / self._gaps + np.maximum(pressure, 0) * (reach / self._gaps)
        self._shift = 0.0
        self.first_mu = self.mu
        self._first_imbalance = self._imbalance(self.point.residual, self._y) or 1.0

    @property
    def mu(self) -> float:
        return _mean(self._gaps, self._y)

    @property
    def merit(self) -> float:
        imbalance = self._imbalance(self.point.residual, self._y) / self._first_imbalance
        return imbalance + self.mu / (self.first_mu or 1.0)

    def step(self) -> bool:
        """Move to the next point; False if no acceptable one is found."""
        if (jacobian := self._problem.jacobian(self.point)) is None:
            return False
        self._shift = self._shift / 4 if self._shift > 1e-10 else 0.0
        while self._shift < 1e4:
            try:
                needed = self._try_step(jacobian)
            except Singular:
                needed = 1e-8
            if needed is None:
                return True
            self._shift = max(4 * self._shift, needed)
        return False

    def _try_step(self, jacobian: Matrix) -> float | None:
        """Take a step and return None, or return a shift worth trying instead."""
        gaps, y, mu = self._gaps, self._y, self.mu
        direction_to = self._factor(jacobian)
        dx, dgaps, dy = predictor = direction_to(np.zeros_like(y))
        length = min(1.0, self._longest(predictor))
        predicted = _mean(gaps + length * dgaps, y + length * dy)
        centring = min(1.0, predicted / mu) ** 3 if mu > 0 else 0.0
        corrected = direction_to(centring * mu - dgaps * dy)
        if self._longest(corrected) < 0.5 * length:  # the second-order term misled
            corrected = direction_to(np.full_like(y, max(centring, 0.1) * mu))
        curvature = dot(dx, jacobian @ dx) + dot(dgaps * y / gaps, dgaps)
        weight = dot(dx, self._sizes * dx)
        folded = curvature + self._shift * weight < 0
        if self._search(corrected, shortest=0.3 if folded else 1e-4):
            return None
        return -2 * curvature / weight if folded else 1e-3

    def _factor(self, jacobian: Matrix) -> Callable[[Vector], Direction]:
        """Return the map from target products gaps * y to the Newton direction."""
        sides, gaps, y, ratio = self._sides, self._gaps, self._y, self._y / self._gaps
        diagonal = sides.total(ratio) + self._shift * self._sizes
        rtol = 1e-3 * self._problem.forcing_term(self.point)
        inverse = self._problem.shifted_inverse(jacobian, diagonal, np.ones_like(diagonal), rtol)

        def direction_to(products: Vector) -> Direction:
            wanted = products / gaps
            dx = inverse(sides.spread(wanted) - self.point.residual)
            dgaps = sides.along(dx)
            return dx, dgaps, wanted - y - ratio * dgaps

        return direction_to

    def _longest(self, direction: Direction) -> float:
        return min(step_to_zero(self._gaps, direction[1]), step_to_zero(self._y, direction[2]))

    def _search(self, direction: Direction, shortest: float) -> bool:
        """Backtrack until the imbalance falls, or is small enough for the new mu."""
        dx, _, dy = direction
        fraction = 1 - min(0.01, max(self.merit, 1e-6))
        length = min(1.0, fraction * self._longest(direction))
        before = self._imbalance(self.point.residual, self._y)
        while length >= shortest:
            trial, y = self._problem.advance(self.point, length * dx), self._y + length * dy
            gaps = self._sides.gaps(trial.z)
            after = self._imbalance(trial.residual + self._shift * length * self._sizes * dx, y)
            allowed = self._first_imbalance * _mean(gaps, y) / (self.first_mu or math.inf)
            if after <= max((1 - 0.1 * length) * before, allowed, self._noise()):
                self.point, self._gaps, self._y = trial, gaps, y
                return True
            length /= 2
        return False

    def _imbalance(self, f: Vector, y: Vector) -> float:
        return norm((f - self._sides.spread(y)) / self._sizes)

    def _noise(self) -> float:
        return 1e-14 * (norm(self.point.z) + norm(self.point.residual / self._sizes))

    def _well_inside(self, start: Iterate) -> Iterate:
        for margin in (0.1, 1e-3):
            point = self._problem.evaluate(self._problem.box.pushed_inside(start.z, margin))
            if point.finite:
                return point
        return self._problem.move_inside(start)


def _mean(a: Vector, b: Vector) -> float:
    return dot(a, b) / max(a.size, 1)
