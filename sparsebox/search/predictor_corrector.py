"""What the primal-dual methods share: Mehrotra's start and corrector, and Gondzio's correctors.

`gaps` are the distances to the bounds and `w` their multipliers. On the central path every
product gaps * w equals mu. See Mehrotra, "On the implementation of a primal-dual interior point
method" (1992), and Gondzio, "Multiple centrality corrections in a primal-dual method for linear
programming" (1996).
"""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np

from sparsebox.core.types import Vector
from sparsebox_kernels.box import step_to_zero
from sparsebox_kernels.vectors import dot, max_abs

FAR = 100  # a bound further off than this multiple of the size of x has no say in the start
_OVERSHOOT = 1.5  # Mehrotra's start is shifted by this multiple of its most negative entry
_MISLED = 0.5  # a corrector that allows less than this share of the predictor's step is dropped
_MOST_CORRECTORS = 2  # Gondzio's, since each costs a solve
_LONG = 0.5  # a step of this length is not worth another solve
_STRETCH, _REACH = 1.5, 0.1  # Gondzio's corrector aims at a step of _STRETCH * length + _REACH
_CENTRAL = 10  # products within this factor of mu are left as they are
_LEAST_GAIN = 1.01  # a corrector must lengthen the sum of the two steps by this factor
_MOST_LOSS = 0.9  # a corrector must leave this share of the primal step


class Change(Protocol):
    """A Newton step for gaps * w = target."""

    @property
    def gaps(self) -> Vector: ...
    @property
    def w(self) -> Vector: ...
    @property
    def target(self) -> Vector | float: ...


Direction = TypeVar("Direction", bound=Change)


class PredictorCorrector(Generic[Direction]):
    """At one iterate. `towards(target)` solves the Newton equations, which are already factored."""

    def __init__(
        self,
        gaps: Vector,
        w: Vector,
        towards: Callable[[Vector | float], Direction],
        *,
        one_length: bool,
    ) -> None:
        """`one_length` is for a method that moves the gaps and w by the same share of the step."""
        self._gaps, self._w, self._towards, self._one_length = gaps, w, towards, one_length

    def centring(self, predictor: Direction) -> float:
        """Mehrotra's sigma, the factor by which mu should fall. `predictor` has the target 0."""
        primal, dual = self._lengths(predictor)
        predicted = dot(self._gaps + primal * predictor.gaps, self._w + dual * predictor.w)
        return min(1.0, predicted / dot(self._gaps, self._w)) ** 3

    def mehrotra(self, predictor: Direction, mu: float, *, damped: bool) -> Direction | None:
        """The step to mu with the predictor's second-order term, or None if that term misleads.

        A `damped` term is that of the part of the predictor that the bounds allow.
        """
        primal, dual = self._lengths(predictor)
        share = primal * dual if damped else 1.0
        corrected = self._towards(mu - share * predictor.gaps * predictor.w)
        return corrected if self._lengths(corrected)[0] >= _MISLED * primal else None

    def gondzio(self, direction: Direction, mu: float) -> Direction:
        """Lengthen a short step, by pulling the products that cut it back towards mu."""
        now = self._lengths(direction)
        for _ in range(_MOST_CORRECTORS):
            if min(now) > _LONG:
                break
            primal, dual = (min(_STRETCH * length + _REACH, 1.0) for length in now)
            products = (self._gaps + primal * direction.gaps) * (self._w + dual * direction.w)
            change = np.clip(products, mu / _CENTRAL, _CENTRAL * mu) - products
            corrected = self._towards(direction.target + np.maximum(change, -_CENTRAL * mu))
            before, now = now, self._lengths(corrected)
            if sum(now) < _LEAST_GAIN * sum(before) or now[0] < _MOST_LOSS * before[0]:
                break
            direction = corrected
        return direction

    def _lengths(self, direction: Direction) -> tuple[float, float]:
        """The longest primal and dual steps, up to 1, that keep the gaps and w positive."""
        primal = min(1.0, step_to_zero(self._gaps, direction.gaps))
        dual = min(1.0, step_to_zero(self._w, direction.w))
        return (min(primal, dual),) * 2 if self._one_length else (primal, dual)


def starting_shifts(gaps: Vector, w: Vector) -> tuple[float, float]:
    """What to add to least-squares estimates of gaps and w, to make them positive and balanced."""
    primal, dual = max(0.0, -_OVERSHOOT * gaps.min()), max(0.0, -_OVERSHOOT * w.min())
    gaps, w = gaps + primal, w + dual
    if not (product := dot(gaps, w)) > 0:  # no bound has both a gap and a multiplier
        return (max_abs(gaps) + max_abs(w),) * 2
    return primal + 0.5 * product / w.sum(), dual + 0.5 * product / gaps.sum()
