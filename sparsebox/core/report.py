"""What the user is told of a solve: its history, the progress lines and the `Result`."""

from typing import Any

import numpy as np

from sparsebox.core.clock import Clock
from sparsebox.core.point import Point
from sparsebox.core.progress import Progress
from sparsebox.core.result import Result
from sparsebox.core.stages import Stages
from sparsebox.core.status import (
    CHECK_DERIVATIVES,
    LIMITS,
    MESSAGES,
    TRY_FTOL,
    Conflict,
    Status,
    Stop,
    stalled_infeasible,
    still_infeasible,
)

_SMALL_VIOLATION = 1e-4  # Below a hundred times the usual tol, x is about feasible.
_LEVEL_STEPS = 5  # A single quasi-Newton step often gains little, so ftol is for the mean of these.
_CREEPING = 1e-5  # A smaller mean gain suggests ftol.


class Report:
    """Collects the history and completes the result. It takes points in the user's units."""

    def __init__(self, verbose: int, clock: Clock) -> None:
        self.shapes: dict[str, tuple[int, ...]] = {}  # of the fields that are returned as grids
        self.stall_advice, self.suggests_ftol = CHECK_DERIVATIVES, False
        self.details: dict[str, float] = {}  # of the current iteration, for verbose=2
        self._progress = Progress(verbose) if verbose else None
        self._clock = clock
        self._history: list[dict[str, float]] = []

    def note(self, line: str) -> None:
        if self._progress:
            self._progress.note(line)

    def compiling(self, module: str) -> None:
        if self._progress:
            self._progress.compiling(module, self._clock.elapsed)

    def start_history(self, point: Point | None, nfev: int) -> None:
        """Clear the history, and record `point`, if given, as its first row without printing it."""
        self._history = [] if point is None else [point.scalars() | {"nfev": nfev}]

    def add_row(self, point: Point, nit: int, nfev: int, method: str) -> None:
        self._history.append(row := point.scalars() | {"nfev": nfev})
        if self._progress:
            self._progress.iteration(nit, row, self.details, method, self._clock.elapsed)
        self.details = {}

    def has_levelled(self, ftol: float) -> bool:
        """Whether the last few iterates are about feasible, and agree in f to `ftol` of it."""
        rows = self._history[-_LEVEL_STEPS - 1 :]
        if len(rows) <= _LEVEL_STEPS or "fun" not in rows[-1]:
            return False
        values = [row["fun"] for row in rows]
        is_feasible = rows[-1].get("constr_violation", 0.0) <= _SMALL_VIOLATION
        return is_feasible and max(values) - min(values) <= _LEVEL_STEPS * ftol * abs(values[-1])

    def fields(self, point: Point) -> dict[str, Any]:
        fields = point.fields()
        for name in fields.keys() & self.shapes:
            fields[name] = fields[name].reshape(self.shapes[name])
        return fields

    def complete(self, result: Result, ending: Stop, remark: str, stages: Stages) -> Result:
        """Add the status, the message and the records to the best point's `result`."""
        usual = "" if isinstance(ending, Conflict) else self._message(ending.status, result)
        names = dict.fromkeys(name for row in self._history for name in row)
        result.update(
            success=ending.status is Status.SUCCESS,
            status=ending.status,
            message=" ".join(filter(None, [usual, ending.detail, remark])),
            method="+".join(dict.fromkeys(r["method"] for r in stages.records)) or "auto",
            stages=stages.records,
            history={k: np.array([row.get(k, np.nan) for row in self._history]) for k in names},
            timings=self._clock.timings(),
        )
        if isinstance(ending, Conflict):
            result.conflict = ending.rows
        if self._progress:
            self._progress.finish(result)
        return result

    def _message(self, status: Status, result: Result) -> str:
        violation = result.get("constr_violation", 0.0)
        violated = violation > _SMALL_VIOLATION
        if status in LIMITS and violated:
            return still_infeasible(LIMITS[status], violation)
        if status in LIMITS and self.suggests_ftol and self.has_levelled(_CREEPING):
            return f"{MESSAGES[status]} {TRY_FTOL}"
        if status is not Status.STALLED:
            return MESSAGES[status]
        if violated:
            return f"{stalled_infeasible(violation)} If they are consistent: {self.stall_advice}"
        return f"{MESSAGES[status]} {self.stall_advice}"
