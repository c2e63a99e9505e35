"""Pseudo-arclength continuation (Keller 1977; Allgower and Georg 1990), across kinks too.

A step predicts by extrapolation and corrects by Newton's method. If it would leave its cell, it
lands on the edge instead, and the next one starts in the cell beyond. Where many variables change
sides in one step, a semismooth corrector passes them together.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from sparsebox.continuation.corrector import TIE, Corrector
from sparsebox.continuation.curve import Curve, Piece, Station, Value
from sparsebox.continuation.metric import Metric
from sparsebox.core.types import Indices, Vector
from sparsebox.linalg.backend import Singular

_NEGLIGIBLE = 1e-9  # A step back by this length is rounding.
_EDGE_TOLERANCE = 1e-10  # A kink is located to rounding, since its place is a result.
_SHARE = 0.02  # of a step, as the largest tolerance of its corrector
_FEW_CHANGES = 4  # Up to this many, locating each kink costs no more than passing them together.
_MAX_LANDINGS = 8  # Each finds an earlier edge than the last; more show that the step is too long.
_MAX_DRIFT = 0.5  # of a step's length; a longer correction may have reached another branch
_MAX_TURN = 3  # times the turn that a step aims at
_EASY_CONTRACTION = 0.2  # The step grows only if the corrector contracts faster.
_MAX_EXTRAPOLATION = 2.5  # The cubic is trusted so many lengths of the last step ahead.
_VERTICAL = 1e-7  # Where p moves less than this share of the way, its direction is rounding.
_MAX_BISECTIONS = 30
_SECANT_RANGE = 0.001, 0.999  # of the bracket, so that each secant step narrows it
_LOCATED = 1e-6  # of a step, as the width of a bracket that is narrow enough
_FLAT = 3e-5  # With this share of p in the tangent, the error in a fold's p is about its square.
_JUMP = 1e-2  # If the bracket stays wider, its ends lie on different branches.

Kind = Literal["fold", "kink", "branch point", "bound"]


class Event(NamedTuple):
    kind: Kind
    variables: Indices = np.empty(0, np.intp)


class Pace(NamedTuple):
    """How closely the curve is followed."""

    min_step: float
    max_step: float
    turn: float  # the change of the unit tangent that a step aims at
    tolerance: float  # of the corrector
    groups_kinks: bool
    locates: bool  # whether kinks that are few, folds and branch points are located


class Follower:
    """A method that returns None has found the step too long, and it is then halved."""

    _corrector: Corrector  # that of the latest point, which can still sharpen it

    def __init__(
        self,
        curve: Curve,
        start: Value,
        stops: Vector,
        way: float,
        pace: Pace,
        units: Vector | None,
        width: float,
        guess_size: float = 0.0,
    ) -> None:
        """Set out with p moving by the sign `way`. The sorted `stops` include the span's ends."""
        self._curve, self._stops, self._pace = curve, stops, pace
        curve.measure_rows(start)
        y = curve.lifted(start)
        sides = curve.sides_of(y)
        piece = Piece(curve, start, sides, heading=None)
        self.metric = Metric(y, piece.null, width, units, guess_size)
        self.at = Station(y, sides, start, self.metric.unit(way * piece.null), way * piece.sign)
        self._before: Station | None = None
        self.step = pace.max_step

    def stations(self) -> Iterator[list[Event]]:
        """Move `at` along the curve, and yield what happened there. End if no step will do."""
        while self.step >= self._pace.min_step:
            if (found := self._advance()) is None:
                self.step /= 2
                continue
            reached, events = found
            self._before = None if events else self.at  # The cubic cannot reach across an event.
            self.at = reached
            if (k := reached.edge) is not None and k < reached.y.size - 1:
                if not self._curve.is_complementary:
                    yield [Event("bound", np.array([k]))]
                    return
                try:
                    events += self._turn_at_kink(k)
                except Singular:
                    self.step = 0.0
            self.metric.visit(reached.y)
            self.at.tangent = self.metric.unit(self.at.tangent)
            yield events

    def has_edge_ahead(self) -> bool:
        at = self.at
        ahead = self._curve.cell(at.sides).distance_downhill(at.y, -at.tangent)
        return bool((ahead[:-1] * TIE < np.abs(at.tangent[:-1])).any())

    def _advance(self) -> tuple[Station, list[Event]] | None:
        at, metric, pace = self.at, self.metric, self._pace
        guess = self._predict()
        if (reached := self._reach(guess)) is None:
            return None
        changed = np.flatnonzero(reached.sides != at.sides)
        length, turn = metric.norm(reached.y - at.y), metric.norm(reached.tangent - at.tangent)
        if reached.edge is None and metric.norm(reached.y - guess) > _MAX_DRIFT * self.step:
            return None
        if not changed.size and (
            turn > _MAX_TURN * pace.turn or self._hides_folds(reached, length)
        ):
            return None
        events = [Event("kink", changed)] if changed.size else []
        is_easy = self._corrector.contraction < _EASY_CONTRACTION
        if pace.locates and (kind := self._singularity(reached, bool(changed.size))):
            if (located := self._locate(kind, reached)) is None:
                return None
            reached, events = located
        elif not self._corrector.verified(reached):
            return None
        if reached.edge is None or pace.groups_kinks:
            # A turn at kinks is no reason for a shorter step.
            growth = np.clip(pace.turn / (turn or TIE), 1.0 if changed.size else 0.5, 2.0)
            self.step = min(self.step * (growth if is_easy else min(growth, 1)), pace.max_step)
        return reached, events

    def _predict(self) -> Vector:
        at, before = self.at, self._before
        if before is not None:
            last = self.metric.norm(at.y - before.y)
            if self.step < _MAX_EXTRAPOLATION * last:
                return self._cubic(before, at, 1 + self.step / last)
        return at.y + self.step * at.tangent

    def _cubic(self, a: Station, b: Station, t: float) -> Vector:
        """Hermite's interpolant, which is at `a` for t = 0 and at `b` for t = 1."""
        chord = b.y - a.y
        length = self.metric.norm(chord)
        first, second = (length * self.metric.unit(end.tangent) - chord for end in (a, b))
        return a.y + t * chord + t * (1 - t) * ((1 - t) * first - t * second)

    def _reach(self, guess: Vector) -> Station | None:
        """The point that the guess leads to, or else the first edge on the way there."""
        at = self.at
        if self._pace.groups_kinks:
            reached = self._land(guess, changes_cell=True)
            sides = self._curve.sides_of(guess) if reached is None else reached.sides
            is_few = 0 < np.count_nonzero(sides != at.sides) <= _FEW_CHANGES
            if reached is not None and not (is_few and self._pace.locates):
                return reached
            if not is_few:
                return self._by_other_means(guess) if (sides != at.sides).any() else None
        return self._land(guess, changes_cell=False)

    def _land(self, target: Vector, changes_cell: bool) -> Station | None:
        """Correct the target. While that lies outside the cell, aim at the first edge instead."""
        at, reached = self.at, None
        for _ in range(_MAX_LANDINGS):
            edge, guess = self._first_edge(target, only_p=changes_cell)
            if edge is None and reached is not None:
                return reached
            if (reached := self._correct(guess, at.tangent, edge, changes_cell)) is None:
                return None
            if edge is not None:
                ahead = self.metric.dot(reached.y - at.y, at.tangent)
                leaves = reached.tangent[edge] * (target[edge] - guess[edge]) > 0
                near = self.metric.norm(reached.y - guess) <= _MAX_DRIFT * self.step
                if not (leaves and near and ahead > -_NEGLIGIBLE):
                    return None
            target = reached.y
        return None

    def _by_other_means(self, guess: Vector) -> Station | None:
        edge, guess = self._first_edge(guess, only_p=True)
        if (value := self._curve.solve_near(self._curve.box.project(guess))) is None:
            return None
        y = self._curve.lifted(value)
        reached = self._correct(y, self.at.tangent, edge=y.size - 1, changes_cell=True)
        if reached is None or self.metric.norm(reached.y - guess) > _MAX_DRIFT * self.step:
            return None
        return replace(reached, edge=edge)

    def _correct(
        self, guess: Vector, heading: Vector, edge: int | None, changes_cell: bool
    ) -> Station | None:
        is_kink = edge is not None and edge < guess.size - 1
        tolerance = _EDGE_TOLERANCE if is_kink else min(self._pace.tolerance, _SHARE * self.step)
        self._corrector = Corrector(self._curve, self.metric, guess, heading, self.at.sides, edge)
        return self._corrector.converge(tolerance, changes_cell)

    def _first_edge(self, target: Vector, only_p: bool) -> tuple[int | None, Vector]:
        """The entry by which the way to `target` first leaves the cell, and the point there."""
        at, stops = self.at, self._stops
        cell = self._curve.cell(at.sides)
        side: Literal["left", "right"] = "right" if at.tangent[-1] > 0 else "left"
        k = np.clip(np.searchsorted(stops, at.y[-1], side), 1, stops.size - 1)
        cell.lb[-1], cell.ub[-1] = stops[k - 1], stops[k]
        excess = cell.excess(target)
        is_outside = np.abs(excess) > TIE * self.metric.units
        is_outside[:-1] &= not only_p
        is_outside[-1] = excess[-1] != 0
        if not (outside := np.flatnonzero(is_outside)).size:
            return None, target
        shares = np.maximum(1 - excess[outside] / (target - at.y)[outside], 0.0)
        edge, guess = int(outside[shares.argmin()]), at.y + shares.min() * (target - at.y)
        guess[edge] = cell.ub[edge] if excess[edge] > 0 else cell.lb[edge]
        return edge, guess

    def _turn_at_kink(self, k: int) -> list[Event]:
        """Enter the next cell, where the variable goes on across its bound."""
        at = self.at
        self._before = None
        sides = at.sides.copy()
        sides[k] = 0.0 if sides[k] else np.sign(at.tangent[k])
        piece = Piece(self._curve, at.value, sides, heading=None)
        way = np.sign(piece.null[k] * at.tangent[k] or self.metric.dot(piece.null, at.tangent))
        self.at = Station(at.y, sides, at.value, way * piece.null, way * piece.sign)
        kink, turns_back = Event("kink", np.array([k])), way * at.tangent[-1] < 0
        return [kink, Event("fold")] if turns_back else [kink]

    def _hides_folds(self, reached: Station, length: float) -> bool:
        """Whether p turns twice on the cubic through the two ends."""
        first, last, way = self.at.tangent[-1], reached.tangent[-1], np.sign(reached.tangent[-1])
        # The cubic's slope of p, half way.
        middle = 1.5 * (reached.y[-1] - self.at.y[-1]) - length * (first + last) / 4
        return first * last > 0 and way * middle < -_NEGLIGIBLE * self.metric.units[-1]

    def _singularity(self, reached: Station, has_kinks: bool) -> Kind | None:
        if self.at.orientation * reached.orientation < 0 and not has_kinks:
            return "branch point"
        slopes = np.array([self.at.tangent[-1], reached.tangent[-1]]) / self.metric.units[-1]
        return "fold" if slopes.prod() < 0 and np.abs(slopes).max() > _VERTICAL else None

    def _locate(self, kind: Kind, far: Station) -> tuple[Station, list[Event]] | None:
        """Narrow the bracket around a fold or a branch point. Return the nearest verified point."""
        at, best = self.at, None
        low, high, heading = at, far, far.y - at.y
        is_fold, has_kinks = kind == "fold", (far.sides != at.sides).any()
        for _ in range(_MAX_BISECTIONS):
            slopes = low.tangent[-1], high.tangent[-1]
            is_smooth = is_fold and (low.sides == high.sides).all()
            if is_smooth:
                share = np.clip(slopes[0] / (slopes[0] - slopes[1]), *_SECANT_RANGE)
                guess = self._cubic(low, high, share)
            else:
                guess = (low.y + high.y) / 2
            if (middle := self._correct(guess, heading, None, has_kinks)) is None:
                break
            if is_fold:
                is_low = middle.tangent[-1] * slopes[0] > 0
            else:
                is_low = middle.orientation == at.orientation
            low, high = (middle, high) if is_low else (low, middle)
            if self._corrector.verified(middle):
                best = middle
            is_flat = is_smooth and abs(middle.tangent[-1]) < _FLAT * self.metric.units[-1]
            if is_flat or self.metric.norm(high.y - low.y) < _LOCATED * self.step:
                break
        if best is None or self._first_edge(best.y, only_p=has_kinks)[0] is not None:
            return None
        if self.metric.norm(high.y - low.y) > _JUMP * self.step and not is_fold:
            return None
        changed = np.flatnonzero(best.sides != at.sides)
        events = [Event("kink", changed), Event(kind)] if changed.size else [Event(kind)]
        if not is_fold and at.tangent[-1] * far.tangent[-1] < 0:
            events.append(Event("fold"))
        return self._beyond(kind, best, far), events

    def _beyond(self, kind: Kind, station: Station, far: Station) -> Station:
        """Give a singular point the signs of the far side, so that it is not found again."""
        tangent = station.tangent.copy() if kind == "fold" else self.at.tangent + far.tangent
        if self.at.tangent[-1] * far.tangent[-1] < 0:
            tangent[-1] = np.copysign(TIE * self.metric.units[-1], far.tangent[-1])
        return replace(station, tangent=tangent, orientation=0.0)
