"""The one path of every solve: the start, the method, the landing and the last verdict."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

from sparsebox.core.monitor import Monitor
from sparsebox.core.point import Point
from sparsebox.core.result import Result, solved_here
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import GAVE_UP, Conflict, Status, Stop
from sparsebox.core.verdict import Verdict


class Course(ABC):
    """What `drive` must know of one kind of problem."""

    monitor: Monitor
    sizes: Sizes
    warm_rtol = 0.0  # how closely a warm start from a solution reproduces its optimality

    @abstractmethod
    def default_verdict(self) -> Verdict: ...

    @abstractmethod
    def first_point(self) -> tuple[Point, str]:
        """The start, and what is not finite there, if anything."""

    @abstractmethod
    def prepare(self, point: Any) -> Any:
        """Return what a method starts from, or end the solve if there is nothing to do."""

    def land(self, status: Status) -> None:  # noqa: B027
        """Improve on the best point or on the ending, once the method is over."""

    def remark(self, status: Status) -> str:
        """What the result's message should add."""
        return ""


def drive(
    course: Course, name: str, method: Callable[[Any], Status | None], warm_start: Result | None
) -> Stop:
    """Solve, and return the ending. A named method is the only stage; "auto" records its own."""
    monitor = course.monitor

    def solve() -> Status | None:
        return method(begin(course, warm_start))

    def conclude(ending: Stop) -> Status:
        course.land(ending.status)
        if ending.status in GAVE_UP and not isinstance(ending, Conflict):
            monitor.check_after_stall(is_final=True)
        raise ending

    ending = _ending(solve if name == "auto" else partial(monitor.stages.run, name, solve))
    return _ending(partial(conclude, ending))


def begin(course: Course, warm_start: Result | None) -> Any:
    point, fault = course.first_point()
    course.monitor.begin(point)
    if fault:
        raise Stop(Status.NON_FINITE, fault)
    if solved_here(warm_start, point.optimality, course.warm_rtol):
        course.monitor.check_after_stall(is_final=True)
        if course.monitor.solved:
            raise Stop(Status.SUCCESS)
    return course.prepare(point)


def _ending(work: Callable[[], Status | None]) -> Stop:
    try:
        status = work()
    except Stop as stop:
        return stop.with_traceback(None)  # The traceback would keep the factors in memory.
    return Stop(Status.STALLED if status is None else status)
