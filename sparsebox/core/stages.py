"""Running the stages of a solve, and keeping a record of each."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from sparsebox.core.clock import Clock
from sparsebox.core.status import RunningOff, Status, Stop

Value = TypeVar("Value")

# The "reason" that the running stage records when a status ends the whole solve.
_ENDINGS = {
    Status.SUCCESS: "solved",
    Status.UNBOUNDED: "the objective is unbounded",
    Status.MAX_ITERATIONS: "reached maxiter",
    Status.MAX_EVALUATIONS: "reached max_nfev",
    Status.MAX_TIME: "reached max_time",
    Status.STOPPED_BY_CALLBACK: "stopped by the callback",
    Status.SMALL_PROGRESS: "reached ftol",
    Status.INTERRUPTED: "interrupted",
    Status.NON_FINITE: "the start is not finite",
    Status.NOT_A_ROOT: "there is no root",
}

_NO_PROGRESS = "progress had stopped"  # unless the method gives another reason
BAD_JACOBIAN = "the Jacobian is not finite"
NO_STEP = "no step is acceptable"
UNSETTLED = "the active set is not settling"
LEAST_VIOLATION = "the violation is at a local minimum"


class Stage(NamedTuple):
    """One stage of an `auto` method. It runs if `when()`, called when its turn comes, is true."""

    method: str
    run: Callable[[], object]
    when: Callable[[], bool] = lambda: True


class Stages:
    """Runs stages one after another, never nested, and records each in a dict that pickles."""

    def __init__(
        self,
        clock: Clock,
        max_time: float,
        note: Callable[[str], None],
        between: Callable[[], None],
    ) -> None:
        """`between` is called before each stage but the first, and may end the solve."""
        self.records: list[dict[str, Any]] = []
        self.note, self.between = note, between
        self._clock, self._max_time = clock, max_time
        self._running: dict[str, Any] | None = None
        self.handed_over = False  # whether the last stage gave way while still making progress

    @property
    def current(self) -> str:
        return self._running["method"] if self._running else ""

    @property
    def last(self) -> str:
        return self.records[-1]["method"] if self.records else ""

    def run_in_turn(self, *stages: Stage) -> None:
        """Run each stage until it gives up. At a solution or a limit, the monitor ends them all."""
        for stage in stages:
            if stage.when():
                self.run(stage.method, stage.run)

    def run(self, method: str, stage: Callable[[], Value]) -> Value | None:
        """Return what the stage returns, or None if it ran off."""
        if self.records:
            self.between()
        record: dict[str, Any] = {"method": method, "nit": 0, "seconds": 0.0, "linear_solvers": []}
        record |= {"factorisations": 0, "analyses": 0, "reason": _NO_PROGRESS}
        self.records.append(record)
        self._running, self.handed_over = record, False
        began = self._clock.elapsed
        try:
            value: Value | None = stage()
        except RunningOff:
            value, record["reason"] = None, "x is running off"
        except Stop as stop:
            record["reason"] = _ENDINGS.get(stop.status, _NO_PROGRESS)
            raise
        except BaseException:
            record["reason"] = _ENDINGS[Status.INTERRUPTED]
            raise
        finally:
            self._running = None
            record["seconds"] = self._clock.elapsed - began
        self.note(f"{method} ended: {record['reason']}")
        return value

    def explain(self, reason: str) -> None:
        """Say why the running stage is about to end."""
        if self._running:
            self._running["reason"] = reason

    def hand_over(self, reason: str) -> None:
        """Say why the running stage is about to end, although it has not stalled."""
        self.explain(reason)
        self.handed_over = True

    def expect(self, seconds: float) -> None:
        """End the solve now if work of this length would pass `max_time`."""
        if self._clock.elapsed + seconds >= self._max_time:
            raise Stop(Status.MAX_TIME)

    def mark_solved(self) -> None:
        """Mark the last stage as solved, since its point may be accepted after it gave up."""
        if self.records:
            self.records[-1]["reason"] = _ENDINGS[Status.SUCCESS]

    def count(self, field: str) -> None:
        if self._running:
            self._running[field] += 1

    def use(self, linear_solver: str) -> None:
        if self._running and linear_solver not in self._running["linear_solvers"]:
            self._running["linear_solvers"].append(linear_solver)
