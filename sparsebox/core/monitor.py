"""The bookkeeping of one solve: limits, counts, the best point, history and the callback."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsebox.core.clock import Clock
from sparsebox.core.point import Point
from sparsebox.core.progress import Progress
from sparsebox.core.result import Result
from sparsebox.core.stages import Stages
from sparsebox.core.status import MESSAGES, Status, Stop


@dataclass(frozen=True)
class Limits:
    maxiter: float = math.inf
    max_nfev: float = math.inf
    max_time: float = math.inf


class Monitor:
    """Watches a solve and raises `Stop` when it is over.

    A method calls `step` once per iteration, and returns a `Status` only when it gives up. So it
    holds no stopping tests of its own, and several methods can share one budget.
    """

    def __init__(
        self,
        limits: Limits,
        callback: Callable[[Result], object] | None = None,
        verbose: int = 0,
    ) -> None:
        self.limits = limits
        self.tol = 0.0  # the front door sets it once the problem's scale is known
        self.clock = Clock()
        self.nit = self.nfev = self.njev = self.nhev = 0
        self.start: Point | None = None
        self.best: Point | None = None
        self._callback = callback
        self._progress = Progress(verbose) if verbose else None
        self._history: list[dict[str, float]] = []
        self._details: dict[str, float] = {}
        self._user_errors: dict[str, Any] = dict(np.geterr())
        self.note = self._progress.note if self._progress else _ignore
        self.stages = Stages(self.clock, self.note)

    def describe(self, **details: float) -> None:
        """Give the `step` length, barrier parameter `mu` or `shift` of the iteration under way."""
        self._details |= details

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Run the user's code on its own clock, under the user's floating-point settings."""
        if self.best is not None:
            self.check_time()
        with np.errstate(**self._user_errors):
            return self.clock.charge("functions", function, *arguments)

    def count_evaluation(self) -> None:
        if self.nfev >= self.limits.max_nfev and self.best is not None:
            raise Stop(Status.MAX_EVALUATIONS)
        self.nfev += 1

    def begin(self, point: Point) -> None:
        """Record the start, so that there is an answer whatever happens next."""
        self.start = self.best = point
        self._record(point)

    def offer(self, point: Point) -> None:
        """Keep `point` if it is the best so far, without counting an iteration."""
        if self.start is None or self.best is None:
            return
        if point.optimality <= self.tol or point.beats(self.best, self.start):
            self.best = point

    def step(self, point: Point, *, may_succeed: bool = True) -> None:
        """End an iteration at `point`.

        With `may_succeed` false the solve goes on even within tol, to leave a saddle for instance.
        """
        self.nit += 1
        self.stages.count("nit")
        self.offer(point)
        self._record(point)
        if self._callback is not None:
            self._notify(self._callback, point)
        self.check(may_succeed=may_succeed)

    def check(self, *, may_succeed: bool = True) -> None:
        """Stop if the best point is a solution, or if no further iteration is allowed."""
        if may_succeed and self.solved:
            raise Stop(Status.SUCCESS)
        if self.nit >= self.limits.maxiter:
            raise Stop(Status.MAX_ITERATIONS)
        self.check_time()

    @property
    def solved(self) -> bool:
        return self.best is not None and bool(self.best.optimality <= self.tol)

    def result(self, status: Status, detail: str, linear_solver: str | None) -> Result:
        """The verdict rests on the best point alone, whatever ended the solve."""
        assert self.best is not None
        if self.solved:
            status, detail = Status.SUCCESS, ""
            self.stages.mark_solved()
        elif status is Status.SUCCESS:
            status = Status.STALLED
        names = dict.fromkeys(name for row in self._history for name in row)
        result = self._snapshot(self.best)
        result.update(
            success=self.solved,
            status=status,
            message=f"{MESSAGES[status]} {detail}".strip(),
            method="+".join(dict.fromkeys(r["method"] for r in self.stages.records)) or "auto",
            stages=self.stages.records,
            linear_solver=linear_solver,
            history={k: np.array([row.get(k, np.nan) for row in self._history]) for k in names},
            timings=self.clock.timings(),
        )
        if self._progress:
            self._progress.finish(result)
        return result

    def check_time(self) -> None:
        if self.clock.elapsed >= self.limits.max_time:
            raise Stop(Status.MAX_TIME)

    def _record(self, point: Point) -> None:
        row = point.scalars() | {"nfev": self.nfev}
        self._history.append(row)
        if self._progress:
            method, seconds = self.stages.current, self.clock.elapsed
            self._progress.iteration(self.nit, row, self._details, method, seconds)
        self._details = {}

    def _snapshot(self, point: Point) -> Result:
        counts = {"nit": self.nit, "nfev": self.nfev, "njev": self.njev, "nhev": self.nhev}
        return Result(point.fields(), tol=self.tol, **counts)

    def _notify(self, callback: Callable[[Result], object], point: Point) -> None:
        try:
            with np.errstate(**self._user_errors):
                self.clock.charge("functions", callback, self._snapshot(point))
        except StopIteration:
            raise Stop(Status.STOPPED_BY_CALLBACK) from None


def _ignore(line: str) -> None:
    pass
