"""Newton's method from a predicted point back to the curve, within a hyperplane."""

import math

import numpy as np

from sparsebox.continuation.curve import Curve, Piece, Station
from sparsebox.continuation.metric import Metric
from sparsebox.core.types import Vector
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.vectors import all_finite, dot

TIE = 1e-10  # A point that is so little outside its cell is still on the edge.
_MAX_STEPS = 12
_MAX_CONTRACTION = 0.5  # With more, Kantorovich's theorem no longer promises the nearest root.
_MAX_CORRECTION = 1.0  # No step along the curve is longer, so F need not be tried there.
_NOISE = 1e-6  # Shorter corrections that do not shrink are rounding.
_STALE = 10  # After moves of this many tolerances, the Jacobian is evaluated again.


class Corrector:
    """The hyperplane passes through the guess. It fixes y[edge], or is normal to `heading`."""

    piece: Piece

    def __init__(
        self,
        curve: Curve,
        metric: Metric,
        guess: Vector,
        heading: Vector,
        sides: Vector,
        edge: int | None = None,
    ) -> None:
        self._curve, self._metric, self._heading, self._edge = curve, metric, heading, edge
        self._y, self._sides = guess, sides
        self._normal = metric.weights * heading
        self._size = self._moved = math.inf
        self.contraction = 0.0

    def converge(self, tolerance: float, changes_cell: bool = False) -> Station | None:
        """Correct until a step is within `tolerance`. With `changes_cell`, steps pass kinks."""
        curve, stale = self._curve, _STALE * max(tolerance, _NOISE)
        if changes_cell:
            self._sides = curve.sides_of(self._y)
        self._value = curve.evaluate_in(self._sides, self._y)
        for _ in range(_MAX_STEPS):
            before = self._size
            if not self._step(is_fresh=self._moved > stale):
                return None
            if changes_cell and self._changed_cell():
                continue
            if self._size <= tolerance or _MAX_CONTRACTION * before < self._size <= _NOISE:
                return self._station()
            self.contraction = max(self.contraction, self._size / before)
            if self.contraction > _MAX_CONTRACTION:
                return None
        return None

    def verified(self, station: Station) -> bool:
        """Go on correcting `station` until the curve accepts it."""
        for attempt in range(_MAX_STEPS):
            before = self._size
            if self._curve.accepts(self._value, self.piece, is_last_try=False):
                break
            if not self._step(is_fresh=attempt > 0):
                return False
            if not self._size < _MAX_CONTRACTION * before:
                if not self._curve.accepts(self._value, self.piece, is_last_try=True):
                    return False
                break
        else:
            return False
        station.y, station.value = self._y, self._value
        return True

    def _step(self, is_fresh: bool) -> bool:
        """Take Newton's step, or a chord step. Return False if there is none."""
        if not all_finite(self._value.f):
            return False
        try:
            if is_fresh:
                self.piece = Piece(self._curve, self._value, self._sides, self._heading)
                self._moved = 0.0
            step = self.piece.solve(-self.piece.residual(self._y, self._value))
        except Singular:
            return False
        null = self.piece.null  # A move along it brings the step back into the hyperplane.
        if self._edge is None:
            step -= null * np.divide(dot(self._normal, step), dot(self._normal, null))
        else:
            step -= null * (step[self._edge] / null[self._edge])
            step[self._edge] = 0.0
        self._size = self._metric.largest(step)
        if not self._metric.norm(step) < _MAX_CORRECTION:
            return False
        self._y, self._moved = self._y + step, self._moved + self._size
        self._value = self._curve.evaluate_in(self._sides, self._y)
        return all_finite(self._value.f)

    def _changed_cell(self) -> bool:
        crossed = self._curve.cell(self._sides).excess(self._y)[:-1]
        if not (np.abs(crossed) > TIE * self._metric.units[:-1]).any():
            return False
        self._sides = self._curve.sides_of(self._y)
        self._size = self._moved = math.inf
        self._value = self._curve.evaluate_in(self._sides, self._y)
        return True

    def _station(self) -> Station:
        way = math.copysign(1.0, dot(self._normal, self.piece.null))
        tangent, orientation = self._metric.unit(way * self.piece.null), way * self.piece.sign
        return Station(self._y, self._sides, self._value, tangent, orientation, self._edge)
