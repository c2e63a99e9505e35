"""Active-set steps under a watchdog, with a search on the semismooth residual behind them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from sparsebox.adapters.snes.algebra import HeldSystem
from sparsebox.adapters.snes.starts import ROUGH_RTOL, Linearised, grid_start, penalty_start
from sparsebox.core.constants import ARMIJO
from sparsebox.core.types import Vector
from sparsebox_kernels.methods.complementarity import fischer_burmeister

_WATCHDOG = 8  # So many full steps may pass without a fall in the merit by `_PROGRESS`.
_PROGRESS = 0.9
_MODEL_ERROR = 0.5  # The linear model holds if it misses the change in F by at most this share.
_MAX_STARTS = 3  # A start that had to be shortened is repeated from where it ended.
_LENGTHS = 0.5 ** np.arange(30)  # of a backtracking search, down to about 1e-9
_NEARLY_HELD = 1e-8  # With less weight on F than this, a row of Newton's system is a bound's.


class Point(NamedTuple):
    x: Vector
    f: Vector

    def unbalanced(self, lb: Vector, ub: Vector) -> Vector:
        """F without the entries that push a variable against its bound. A NaN stays."""
        is_pushed = ((self.x <= lb) & (self.f > 0)) | ((self.x >= ub) & (self.f < 0))
        return np.where(is_pushed, 0 * self.f, self.f)


class Steps:
    """The iterates of one solve. They all lie within the bounds."""

    def __init__(
        self,
        system: HeldSystem,
        function: Callable[[Vector], Vector],
        linearise: Callable[[Point], None],
        bounds: tuple[Vector, Vector],
    ) -> None:
        self._system, self._ranks = system, system.ranks
        self._function, self._linearise, (self._lb, self._ub) = function, linearise, bounds
        self._sides, self._used_grids = np.zeros(self._lb.size), False

    def iterates(self, point: Point, dm: Any, plain_steps: int) -> Iterator[Point]:
        """Go on until no step helps. The start comes after `plain_steps` others."""
        model = self._model(point)
        self._sizes, starts = self._system.sizes(), _MAX_STARTS
        best, least, idle = point, self._merit(point), 0
        while True:
            if starts and plain_steps <= 0:
                trial, is_whole = self._start(point, model, dm)
                starts = 0 if trial is None else starts - 1
                if is_whole:  # The penalty gets a turn if the grids' start proves poor.
                    starts, dm, plain_steps = int(self._used_grids), None, _WATCHDOG + 1
                if trial is None:
                    continue
                least = np.inf
            elif (trial := self._active_set_step(point, model, least, idle)) is None:
                model = model if best is point else self._model(best)
                if (trial := self._search(best, model)) is None:
                    return
                best, least, idle = trial, self._merit(trial), _WATCHDOG
            point, plain_steps, idle = trial, plain_steps - 1, idle + 1
            if (merit := self._merit(point)) < _PROGRESS * least:
                best, least, idle = point, merit, 0
            yield point
            model = self._model(point)

    def _model(self, at: Point) -> Linearised:
        self._linearise(at)
        return Linearised(self._system, at.f, self._lb - at.x, self._ub - at.x)

    def _moved(self, start: Point, model: Linearised, p: Vector) -> Point:
        x = np.clip(start.x + p, self._lb, self._ub)
        x = np.where(p <= model.lower, self._lb, np.where(p >= model.upper, self._ub, x))
        return Point(x, self._function(x))

    def _model_holds(self, start: Point, end: Point) -> bool:
        change = self._system.times(end.x - start.x)
        error = self._ranks.norm((end.f - start.f - change) / self._sizes)
        return error <= _MODEL_ERROR * self._ranks.norm(change / self._sizes)

    def _is_tame(self, start: Point, end: Point) -> bool:
        """The merit is at most the distance to a bound, so alone it would let F blow up."""
        errors = [self._ranks.norm(at.unbalanced(self._lb, self._ub)) for at in (start, end)]
        return errors[1] <= errors[0] or self._model_holds(start, end)

    def _start(self, point: Point, model: Linearised, dm: Any) -> tuple[Point | None, bool]:
        """Go towards the start as far as the linear model holds. Say if that is all the way."""
        p = None if dm is None else grid_start(model, point.x, dm)
        self._used_grids = p is not None
        p = penalty_start(model) if p is None else p
        for length in _LENGTHS:
            if self._model_holds(point, trial := self._moved(point, model, length * p)):
                return trial, length == 1
        return None, False

    def _active_set_step(
        self, point: Point, model: Linearised, least: float, idle: int
    ) -> Point | None:
        zero, before = np.zeros(point.x.size), self._sides
        self._sides = model.sides(zero, point.f, self._sizes)
        rtol = ROUGH_RTOL if self._ranks.sum(self._sides != before) else 0.0
        if (p := model.step(zero, point.f, self._sides, rtol, is_near=True)) is None:
            return None
        trial = self._moved(point, model, p)
        if self._merit(trial) < _PROGRESS * least and self._is_tame(point, trial):
            return trial
        return trial if idle < _WATCHDOG and self._model_holds(point, trial) else None

    def _search(self, point: Point, model: Linearised) -> Point | None:
        """A projected Armijo search along the semismooth Newton step, or else downhill."""
        system, ranks, sizes = self._system, self._ranks, self._sizes
        phi, by_x, by_f = self._residual(point)
        held, merit = by_f < _NEARLY_HELD, ranks.norm(phi)
        weights = sizes / np.where(held, 1.0, by_f)
        given = -phi / np.where(by_x > 0, by_x, 1.0)
        newton = system.solve(-weights * phi, held, given, weights * by_x, 0.0, is_near=False)
        slopes = by_x * phi + ranks.apply(system.matrix.multTranspose, by_f * phi / sizes)
        for p in [-slopes] if newton is None else [newton, -slopes]:
            for length in _LENGTHS:
                trial = self._moved(point, model, length * p)
                fall = max(ranks.sum(slopes * (point.x - trial.x)), 0.0)
                is_lower = self._merit(trial) ** 2 < merit**2 - 2 * ARMIJO * fall
                if is_lower and self._is_tame(point, trial):
                    return trial
        return None

    def _residual(self, point: Point) -> Vector:
        """Fischer and Burmeister's function of x and the scaled F, and its two derivatives."""
        out = np.empty((3, point.x.size))
        fischer_burmeister(point.x, point.f / self._sizes, self._lb, self._ub, 1.0, *out)
        return out

    def _merit(self, point: Point) -> float:
        return self._ranks.norm(self._residual(point)[0] + 0 * point.f)  # NaN unless F is finite
