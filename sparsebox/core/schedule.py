"""The race between the stages of a solve. See "The race of stages" in docs/algorithms.md.

A stage is a generator that yields after each iteration, and so can pause. It keeps its turn until
it has spent the round's budget of work without progress. The budget doubles with each round.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sparsebox.core.monitor import Monitor
from sparsebox.core.parts import OfFunction, OfValues
from sparsebox.core.point import Point
from sparsebox.core.stagnation import PROGRESS_FRACTION
from sparsebox.core.types import Vector

Value = TypeVar("Value")

FIRST_BUDGET = 7.0  # Newton iterations. Fewer would interrupt many a solve that is going well.
_FEWEST_STEPS = 3  # However dear the steps are, fewer without progress show nothing.
_ONLY_BUDGET = 11.0  # of a stage that gets no second turn
SECOND, LONG_SHOT = 2, 4  # the handicaps of a usual second choice, and of a rare winner
_LONGEST_TURN = 16  # budgets in all, so that slow progress cannot hold a turn for ever
_STALL_LIMIT = 60  # iterations without progress, over its handicap, before a stage leaves
_STALL_WORK = 4 * FIRST_BUDGET  # The same in work, so that cheap steps get more tries.
EVALUATIONS_PER_JACOBIAN = 20  # A Jacobian and its linear solve cost about as much as these.
SLOW_PROGRESS = 0.1  # A transient or a central path starts slowly, so for them this fall counts.
_LONE_PROGRESS = 0.01  # A method with no rival goes on for so small a fall.
_LIKE_START = 0.1  # Below this share of the last start's error, Newton's method may do alone.


class Stride(NamedTuple):
    """Where an iteration ended. A clear fall in any of the `merits` is progress."""

    point: Any
    merits: Vector
    has_advanced: bool = False  # whether the method has other evidence of progress


Steps = Iterator[Stride | None]  # None spends the budget, but is no sign of a stall.


@dataclass(eq=False)
class Runner:
    method: str  # Without a name, its turns are not recorded.
    steps: Callable[[], Steps]
    when: Callable[[], bool] = lambda: True
    handicap: Callable[[], float] = lambda: 1  # divides its budget, and delays its first turn
    after: Callable[[Any], object] = lambda point: None  # gets the last point of each turn
    resumes: bool = True  # If not, `steps` is called anew after a turn without progress.
    progress: float = PROGRESS_FRACTION

    def __post_init__(self) -> None:
        self.has_ended = self._has_gained = False
        self._paused: Steps | None = None
        self._marks: Vector = np.empty(0)  # each merit, when it last fell clearly
        self._work = self._idle_work = self._idle_steps = 0.0
        self._best_before: Point | None = None  # the best point that was not its own
        self._best_left: Point | None = None

    def is_ready(self) -> bool:
        return not self.has_ended and self.when()

    def is_within(self, budget: float) -> bool:
        share = budget / self.handicap()
        is_early = bool(self._marks.size) and self._idle_steps < _FEWEST_STEPS
        return (is_early or self._idle_work < share) and self._work < _LONGEST_TURN * share

    def may_run(self, budget: float, first: float) -> bool:
        return budget >= first * self.handicap() and self.is_within(budget) and self.when()

    def run(self, monitor: Monitor, goes_on: Callable[[], bool], work: Callable[[], float]) -> bool:
        """Iterate while `goes_on()`. Return False if the method ends or stalls first."""
        if monitor.best is not self._best_left:
            self._best_before = monitor.best
        monitor.best_before = self._best_before
        spent = work()
        steps, self._paused = self._paused or self.steps(), None
        stride = None
        pauses = self._has_gained = False
        for stride in steps:
            self._record(stride, work() - spent)
            spent = work()
            if self._has_stalled() or (pauses := not goes_on()):
                break
        if pauses:
            if self._marks.size:  # It pauses for want of progress, and rounding may be the cause.
                monitor.stages.explain("its turn is over")
            else:
                monitor.stages.hand_over("its turn is over")
            self._paused = steps if self.resumes or self._has_gained else None
        self.after(None if stride is None else stride.point)
        self._best_left = monitor.best
        return pauses

    def _record(self, stride: Stride | None, work: float) -> None:
        self._work += work
        self._idle_work += work
        if stride is None:
            return
        if stride.merits.shape != self._marks.shape:  # the first stride, or blocks have merged
            self._marks = stride.merits
        self._idle_steps += 1
        fell = stride.merits < (1 - self.progress) * self._marks
        if fell.any() or stride.has_advanced:
            self._marks = np.where(fell, stride.merits, self._marks)
            self._idle_work = self._idle_steps = 0.0
            self._has_gained = True

    def _has_stalled(self) -> bool:
        has_waited = self._idle_steps >= _STALL_LIMIT / self.handicap()
        return has_waited and self._idle_work >= _STALL_WORK / self.handicap()


def race(
    monitor: Monitor,
    *runners: Runner,
    first: float = FIRST_BUDGET,
    work: Callable[[], float] | None = None,
) -> None:
    """Give turns until every stage has ended. At a solution or a limit, the monitor ends them."""
    budget, place = first, 0

    def next_runner() -> Runner | None:
        nonlocal budget, place
        while any(runner.is_ready() for runner in runners):
            while place < len(runners):
                runner = runners[place]
                if not runner.has_ended and runner.may_run(budget, first):
                    return runner
                place += 1
            budget, place = 2 * budget, 0
        return None

    def keeps_turn(runner: Runner) -> bool:
        return runner.is_within(budget) or next_runner() is runner

    while (runner := next_runner()) is not None:
        turn = partial(runner.run, monitor, partial(keeps_turn, runner), work or _work_of(monitor))
        pauses = monitor.stages.run(runner.method, turn) if runner.method else turn()
        runner.has_ended = not pauses


@dataclass
class Winner(OfFunction, OfValues):
    """The stage that ended the last solve, and the optimality at that solve's start."""

    method: str = ""
    began_at: float = 0.0


def winner_first(monitor: Monitor, runners: list[Runner]) -> list[Runner]:
    """Let the last winner lead, unless this start is much better, as a warm start is."""
    assert monitor.start is not None
    last, names = monitor.parts.of(Winner), [runner.method for runner in runners]
    if last.method not in names or last.method == names[0]:
        return runners
    if monitor.start.optimality < _LIKE_START * last.began_at:
        return runners
    leader = runners[names.index(last.method)]
    leader.when, leader.handicap = lambda: True, lambda: 1
    return [leader, *(runner for runner in runners if runner is not leader)]


def one_turn(monitor: Monitor, runner: Runner) -> None:
    """Run a stage that gets no second turn, as after a restart."""
    goes_on = partial(runner.is_within, _ONLY_BUDGET)
    monitor.stages.run(runner.method, partial(runner.run, monitor, goes_on, _work_of(monitor)))


def alone(monitor: Monitor, steps: Steps) -> None:
    """Run a method that has no rival, within the running stage."""
    Runner("", lambda: steps, progress=_LONE_PROGRESS).run(monitor, lambda: True, _work_of(monitor))


def finished(steps: Generator[Any, None, Value]) -> Value:
    """Run without pauses or limits, and return what the generator returns."""
    try:
        while True:
            next(steps)
    except StopIteration as end:
        return end.value


def _work_of(monitor: Monitor) -> Callable[[], float]:
    return lambda: monitor.linearisations + monitor.nfev / EVALUATIONS_PER_JACOBIAN
