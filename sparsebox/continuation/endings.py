"""The ways in which a branch ends: at a bound or the span's end, in a loop, or by running off."""

from sparsebox.continuation.follower import Event, Follower
from sparsebox.core.status import Status
from sparsebox.core.types import Vector
from sparsebox_kernels.vectors import max_abs

_CLOSED = 1e-4  # A return so close to the first point closes a loop.
_MAX_REPEATS = 10  # per variable; more kinks at one point mean that the active set cycles
_STILL = 1e-7  # If p makes up less of the tangent, and no kink lies ahead, x is running off.
_GROWTH = 10  # x must also have outgrown its first unit so many times.

_RUNS_OFF = "x runs off as p approaches {:.8g}. Bound x, or end the span before that."
_CYCLES = "The active set cycles at p = {:.8g}. Set out again from a p beyond it."


class Endings:
    def __init__(self, follower: Follower, stops: Vector, size: float) -> None:
        self._follower, self._stops = follower, stops
        self._origin = self._last_y = follower.at.y
        self._largest = size
        self._speed = 0.0  # p's share of the last chord
        self._repeats = 0  # events in a row at one point

    def check(
        self, events: list[Event], is_same: bool, has_left: bool
    ) -> tuple[Status, str] | None:
        """Call this at each station. `has_left` says that the branch has a second point."""
        follower = self._follower
        at, p = follower.at, follower.at.y[-1]
        self._repeats = self._repeats + 1 if is_same else 0
        if any(event.kind == "bound" for event in events):
            return Status.SUCCESS, f"The branch ends on a bound at p = {p:.8g}."
        if has_left and p == self._stops[-1 if at.tangent[-1] > 0 else 0]:
            return Status.SUCCESS, f"The branch leaves the span at p = {p:.8g}."
        is_back = p == self._origin[-1] and not is_same
        if is_back and follower.metric.largest(at.y - self._origin) < _CLOSED:
            return Status.SUCCESS, "The branch is a closed loop."
        if self._watch_growth() and not (events or follower.has_edge_ahead()):
            return Status.UNBOUNDED, _RUNS_OFF.format(p)
        if self._repeats > _MAX_REPEATS * at.y.size:
            return Status.STALLED, _CYCLES.format(p)
        return None

    def _watch_growth(self) -> bool:
        """Whether x outgrows all before while p comes to rest. Leaving a fold, p gathers speed."""
        at, metric = self._follower.at, self._follower.metric
        size = max_abs(at.y[:-1])
        # The chord gives p's speed, since on a vertical ray the tangent's p comes from a shift.
        speed = abs(metric.unit(at.y - self._last_y)[-1])
        has_grown = size > max(self._largest, _GROWTH * metric.first_size)
        is_resting = speed <= self._speed and abs(at.tangent[-1]) < _STILL * metric.units[-1]
        self._last_y, self._speed = at.y, speed
        self._largest = max(self._largest, size)
        return has_grown and is_resting
