"""Running the stages of a solve, and keeping a record of each."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from sparsebox.core.clock import Clock
from sparsebox.core.status import Status, Stop

Value = TypeVar("Value")

_ENDINGS = {
    Status.SUCCESS: "solved",
    Status.UNBOUNDED: "the objective is unbounded",
    Status.MAX_ITERATIONS: "reached maxiter",
    Status.MAX_EVALUATIONS: "reached max_nfev",
    Status.MAX_TIME: "reached max_time",
    Status.STOPPED_BY_CALLBACK: "stopped by the callback",
    Status.NON_FINITE: "the start is not finite",
    Status.NOT_A_ROOT: "every variable is fixed",
}
_NO_PROGRESS = "progress had stopped"  # unless the method explains

# The reasons that several methods give.
BAD_JACOBIAN = "the Jacobian is not finite"
NO_STEP = "no step is acceptable"
UNSETTLED = "the active set is not settling"
LEAST_VIOLATION = "the violation is at a local minimum"


class Stage(NamedTuple):
    """A step of an `auto`. `when` is asked only once its turn has come."""

    method: str
    run: Callable[[], object]
    when: Callable[[], bool] = lambda: True


class Stages:
    """Stages follow one another and never nest. The records are plain, so that they pickle."""

    def __init__(
        self,
        clock: Clock,
        max_time: float,
        note: Callable[[str], None],
        between: Callable[[], None],
    ) -> None:
        """`between` is called before each stage but the first, and may end the solve."""
        self.records: list[dict[str, Any]] = []
        self.note = note  # a line for verbose=2
        self._clock, self._max_time, self.between = clock, max_time, between
        self._running: dict[str, Any] | None = None

    @property
    def current(self) -> str:
        return self._running["method"] if self._running else ""

    def run_in_turn(self, *stages: Stage) -> None:
        """Each runs until it gives up. The monitor ends them all at a solution or a limit."""
        for stage in stages:
            if stage.when():
                self.run(stage.method, stage.run)

    def run(self, method: str, stage: Callable[[], Value]) -> Value:
        if self.records:
            self.between()
        record: dict[str, Any] = {"method": method, "nit": 0, "seconds": 0.0, "linear_solvers": []}
        record |= {"factorisations": 0, "analyses": 0, "reason": _NO_PROGRESS}
        self.records.append(record)
        self._running, began = record, self._clock.elapsed
        try:
            value = stage()
        except Stop as stop:
            record["reason"] = _ENDINGS.get(stop.status, _NO_PROGRESS)
            raise
        finally:
            self._running, record["seconds"] = None, self._clock.elapsed - began
        self.note(f"{method} ended: {record['reason']}")
        return value

    def explain(self, reason: str) -> None:
        """Say why the running stage is about to end."""
        if self._running:
            self._running["reason"] = reason

    def expect(self, seconds: float) -> None:
        """End the solve now if work of this length would pass `max_time`."""
        if self._clock.elapsed + seconds >= self._max_time:
            raise Stop(Status.MAX_TIME)

    def mark_solved(self) -> None:
        """The verdict may come after the last stage has given up."""
        if self.records:
            self.records[-1]["reason"] = _ENDINGS[Status.SUCCESS]

    def count(self, field: str) -> None:
        if self._running:
            self._running[field] += 1

    def use(self, linear_solver: str) -> None:
        if self._running and linear_solver not in self._running["linear_solvers"]:
            self._running["linear_solvers"].append(linear_solver)
