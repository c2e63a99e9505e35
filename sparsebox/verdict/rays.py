"""The evidence for UNBOUNDED: feasible points, out beyond every bound, at which f keeps falling."""

from collections.abc import Callable

import numpy as np

from sparsebox.core.box import NO_BOUND, Box
from sparsebox.core.constants import SUM_ROUNDING
from sparsebox.core.point import Point
from sparsebox.core.types import Vector
from sparsebox.verdict.certificate import FAR_RATIO, NEGLIGIBLE_CHANGE, ROUGH_RTOL, RUN_OFF_RATIO
from sparsebox_kernels.vectors import max_abs

_STRIDES = 10.0 ** np.arange(31)  # Equal falls over these mean a logarithm, or worse.
_HUGE_X = 1e13  # From here rounding swamps the distances to the bounds that a barrier needs.
_HUGE_FALL = 1e3  # At such an x, this relative fall with nothing in the way must do.
_LONG_STEP_RTOL = 1e-10  # Steps that long may leave this share of a constraint's terms.
_OVERFLOW = 1e300


class Rays:
    """Follows the way that x has come, each time that it has grown a thousandfold."""

    def __init__(self) -> None:
        self._next_growth = FAR_RATIO

    def fall_without_end(
        self,
        start: Point | None,
        point: Point,
        box: Box,
        value_at: Callable[[Vector, float], float],
    ) -> bool:
        """`value_at(x, rtol)` is NaN if a row is violated by more than rtol of its terms."""
        assert start is not None
        first, value = start.scalars()["fun"], point.scalars()["fun"]
        if value < -_OVERFLOW:
            return value_at(point.x, _LONG_STEP_RTOL) < -_OVERFLOW
        if not value < first or (size := max_abs(point.x)) < FAR_RATIO:
            return False
        way = point.x - start.x
        way[np.abs(way) < max_abs(way) / FAR_RATIO] = 0.0
        if size >= _HUGE_X and first - value > _HUGE_FALL * max(1.0, abs(first)):
            if size >= NO_BOUND:
                return value_at(point.x, _LONG_STEP_RTOL) <= value
            beyond = point.x + (NO_BOUND / max_abs(way)) * way
            if not box.excess(beyond).any() and value_at(beyond, NEGLIGIBLE_CHANGE) < value:
                return True
        first_size = max(1.0, max_abs(start.x))
        if size < self._next_growth * first_size:
            return False
        self._next_growth = RUN_OFF_RATIO * size / first_size
        fall = 0.0
        for stride in _STRIDES:
            lower = value_at(box.project(point.x + stride * way), SUM_ROUNDING)
            if not value - lower > (1 - ROUGH_RTOL) * fall:
                return False
            value, fall = lower, value - lower
        return True
