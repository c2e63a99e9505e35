"""What the primal-dual methods share: Mehrotra's start and corrector, and Gondzio's correctors.

`gaps` are the distances to the bounds and `w` their multipliers. On the central path every
product gaps * w equals mu. Each direction is a Newton step for gaps * w = target:

    predictor:  target = 0, which gives the changes dgaps and dw
    centring:   sigma = (mean product after the predictor / mean product now)^3
    corrector:  target = sigma * (mean product now) - dgaps * dw

See Mehrotra, "On the implementation of a primal-dual interior point method" (1992), and Gondzio,
"Multiple centrality corrections in a primal-dual method for linear programming" (1996).
"""

from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np

from sparsebox.core.types import Vector
from sparsebox_kernels.methods.barrier import product_after
from sparsebox_kernels.vectors import dot, max_abs

# Mehrotra's start ignores gaps above this multiple of the problem's size.
DISTANT_BOUND_RATIO = 100
_MIN_CORRECTOR_RATIO = 0.5  # of the predictor's primal step, or the corrector is dropped

_MAX_CORRECTORS = 2  # Each of Gondzio's costs a solve.
_ADEQUATE_STEP = 0.5  # A longer step is not worth a corrector.
_STEP_FACTOR = 1.5  # A corrector aims at this multiple of the step length, plus the increment.
_STEP_INCREMENT = 0.1
_CENTRALITY = 10  # Products within this factor of mu are left alone.
_MIN_STEP_GROWTH = 1.01  # in the sum of the primal and dual lengths, for a corrector to be kept
_MIN_PRIMAL_RATIO = 0.9  # A longer dual step must not cost much of the primal one.


class Change(Protocol):
    """A Newton step for gaps * w = target, with the step lengths at which gaps and w reach zero."""

    @property
    def gaps(self) -> Vector: ...
    @property
    def w(self) -> Vector: ...
    @property
    def target(self) -> Vector | float: ...
    @property
    def max_primal_step(self) -> float: ...
    @property
    def max_dual_step(self) -> float: ...


Direction = TypeVar("Direction", bound=Change)


class PredictorCorrector(Generic[Direction]):
    """The correctors at one iterate. `towards(target)` solves the factored Newton equations."""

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
        predicted = product_after(self._gaps, primal, predictor.gaps, self._w, dual, predictor.w)
        return min(1.0, predicted / dot(self._gaps, self._w)) ** 3

    def mehrotra(self, predictor: Direction, mu: float, *, damped: bool) -> Direction | None:
        """The step to mu with the predictor's second-order term; None if that cuts it short.

        If `damped`, the term comes from only the part of the predictor that the bounds allow.
        """
        primal, dual = self._lengths(predictor)
        share = primal * dual if damped else 1.0
        corrected = self._towards(mu - share * predictor.gaps * predictor.w)
        return corrected if self._lengths(corrected)[0] >= _MIN_CORRECTOR_RATIO * primal else None

    def gondzio(self, direction: Direction, mu: float) -> Direction:
        """Lengthen a short step by moving the complementarity products that block it towards mu."""
        now = self._lengths(direction)
        for _ in range(_MAX_CORRECTORS):
            if min(now) > _ADEQUATE_STEP:
                break
            primal, dual = (min(_STEP_FACTOR * length + _STEP_INCREMENT, 1.0) for length in now)
            products = (self._gaps + primal * direction.gaps) * (self._w + dual * direction.w)
            change = np.minimum(np.maximum(products, mu / _CENTRALITY), _CENTRALITY * mu) - products
            corrected = self._towards(direction.target + np.maximum(change, -_CENTRALITY * mu))
            before, now = now, self._lengths(corrected)
            if sum(now) < _MIN_STEP_GROWTH * sum(before) or now[0] < _MIN_PRIMAL_RATIO * before[0]:
                break
            direction = corrected
        return direction

    def _lengths(self, direction: Direction) -> tuple[float, float]:
        """The longest primal and dual steps, up to 1, that keep the gaps and w positive."""
        primal, dual = min(1.0, direction.max_primal_step), min(1.0, direction.max_dual_step)
        if self._one_length:
            primal = dual = min(primal, dual)
        return primal, dual


def starting_shifts(gaps: Vector, w: Vector) -> tuple[float, float]:
    """Mehrotra's shifts, which make least-squares estimates of gaps and w positive and balanced."""
    primal, dual = max(0.0, -1.5 * gaps.min()), max(0.0, -1.5 * w.min())
    gaps, w = gaps + primal, w + dual
    if not (product := dot(gaps, w)) > 0:  # no bound has both a gap and a multiplier
        shift = max_abs(gaps) + max_abs(w)
        return shift, shift
    return primal + 0.5 * product / w.sum(), dual + 0.5 * product / gaps.sum()
