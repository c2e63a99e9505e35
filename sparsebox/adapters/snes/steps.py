"""Active-set steps under a watchdog, with a search on the semismooth residual behind them."""

from collections.abc import Callable, Iterator
from itertools import repeat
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


class _Trial(NamedTuple):
    point: Point
    merit: float


class Steps:
    """The iterates of one solve. They all lie within the bounds."""

    _base: Point  # Each step leaves from here.
    _model: Linearised  # at `_base`

    def __init__(
        self,
        system: HeldSystem,
        function: Callable[[Vector], Vector],
        linearise: Callable[[Point], None],
        bounds: tuple[Vector, Vector],
    ) -> None:
        self._system, self._ranks = system, system.ranks
        self._function, self._linearise = function, linearise
        self._lb, self._ub = bounds
        self._sides = np.zeros(self._lb.size)

    def iterates(self, point: Point, dm: Any, plain_steps: int) -> Iterator[Point]:
        """Go on until no step helps. The first start comes after `plain_steps` others."""
        self._stand_at(point)
        self._sizes = self._system.sizes()
        starts = self._starts(dm, plain_steps)
        best, least, idle = point, self._merit(point), 0
        while True:
            if (trial := next(starts, None)) is not None:
                least = np.inf  # A start is kept even if it raises the merit.
            elif (trial := self._active_set_step(least, idle)) is None:
                if best is not self._base:
                    self._stand_at(best)
                if (trial := self._search()) is None:
                    return
                best, least, idle = trial.point, trial.merit, _WATCHDOG
            idle += 1
            if trial.merit < _PROGRESS * least:
                best, least, idle = trial.point, trial.merit, 0
            yield trial.point
            self._stand_at(trial.point)

    def _starts(self, dm: Any, plain_steps: int) -> Iterator[_Trial | None]:
        """Yield each iteration's start, or None if it takes an ordinary step, while any remain."""
        yield from repeat(None, plain_steps)
        for _ in range(_MAX_STARTS):
            by_grids = grid_start(self._model, self._base.x, dm)
            p = penalty_start(self._model) if by_grids is None else by_grids
            trial, is_whole = self._towards(p)
            yield trial
            if trial is None or is_whole:
                break
        if is_whole and by_grids is not None:  # The penalty gets a turn if the grids prove poor.
            yield from repeat(None, _WATCHDOG)
            yield self._towards(penalty_start(self._model))[0]

    def _towards(self, p: Vector) -> tuple[_Trial | None, bool]:
        """Go along p as far as the linear model holds. Say if that is all the way."""
        for length in _LENGTHS:
            if self._model_holds(point := self._moved(length * p)):
                return _Trial(point, self._merit(point)), length == 1
        return None, False

    def _active_set_step(self, least: float, idle: int) -> _Trial | None:
        """The full step, if it makes progress on `least` or the watchdog still allows it."""
        f, zero, before = self._base.f, np.zeros(self._lb.size), self._sides
        self._sides = self._model.sides(zero, f, self._sizes)
        rtol = ROUGH_RTOL if self._ranks.sum(self._sides != before) else 0.0
        if (p := self._model.step(zero, f, self._sides, rtol, is_near=True)) is None:
            return None
        point = self._moved(p)
        merit = self._merit(point)
        makes_progress = merit < _PROGRESS * least and self._is_tame(point)
        if makes_progress or (idle < _WATCHDOG and self._model_holds(point)):
            return _Trial(point, merit)
        return None

    def _search(self) -> _Trial | None:
        """A projected Armijo search along the semismooth Newton step, or else downhill."""
        system, ranks, sizes = self._system, self._ranks, self._sizes
        phi, by_x, by_f = self._residual(self._base)
        base_merit = ranks.norm(phi)
        held = by_f < _NEARLY_HELD
        weights = sizes / np.where(held, 1.0, by_f)
        given = -phi / np.where(by_x > 0, by_x, 1.0)
        newton = system.solve(-weights * phi, held, given, weights * by_x, 0.0, is_near=False)
        slopes = by_x * phi + ranks.apply(system.matrix.multTranspose, by_f * phi / sizes)
        for p in [-slopes] if newton is None else [newton, -slopes]:
            for length in _LENGTHS:
                point = self._moved(length * p)
                fall = max(ranks.sum(slopes * (self._base.x - point.x)), 0.0)
                merit = self._merit(point)
                if merit**2 < base_merit**2 - 2 * ARMIJO * fall and self._is_tame(point):
                    return _Trial(point, merit)
        return None

    def _stand_at(self, point: Point) -> None:
        self._linearise(point)
        self._base = point
        self._model = Linearised(self._system, point.f, self._lb - point.x, self._ub - point.x)

    def _moved(self, p: Vector) -> Point:
        """The point after the step p, exactly on each bound that p reaches."""
        model, x = self._model, np.clip(self._base.x + p, self._lb, self._ub)
        x = np.where(p <= model.lower, self._lb, np.where(p >= model.upper, self._ub, x))
        return Point(x, self._function(x))

    def _model_holds(self, end: Point) -> bool:
        change = self._system.times(end.x - self._base.x)
        error = self._ranks.norm((end.f - self._base.f - change) / self._sizes)
        return error <= _MODEL_ERROR * self._ranks.norm(change / self._sizes)

    def _is_tame(self, end: Point) -> bool:
        """The merit is at most the distance to a bound, so alone it would let F blow up."""
        before = self._ranks.norm(self._base.unbalanced(self._lb, self._ub))
        after = self._ranks.norm(end.unbalanced(self._lb, self._ub))
        return after <= before or self._model_holds(end)

    def _residual(self, point: Point) -> Vector:
        """Fischer and Burmeister's function of x and the scaled F, and its two derivatives."""
        out = np.empty((3, point.x.size))
        fischer_burmeister(point.x, point.f / self._sizes, self._lb, self._ub, 1.0, *out)
        return out

    def _merit(self, point: Point) -> float:
        return self._ranks.norm(self._residual(point)[0] + 0 * point.f)  # NaN unless F is finite
