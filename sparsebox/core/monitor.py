"""What ends a solve: its limits, its callback, and the test of success at its best point."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NoReturn

import numpy as np

from sparsebox.core.clock import Clock
from sparsebox.core.factor import Factor
from sparsebox.core.interrupts import call_user, current_interruption
from sparsebox.core.parts import Parts
from sparsebox.core.point import Point
from sparsebox.core.report import Report
from sparsebox.core.result import Result
from sparsebox.core.stages import Stages
from sparsebox.core.status import RAN_OFF, RunningOff, Status, Stop
from sparsebox.core.threads import is_cancelled, is_single_threaded
from sparsebox.core.verdict import Verdict

_NEAR = 100  # So many times the goal may already be enough in the user's units.


@dataclass(frozen=True)
class Limits:
    maxiter: float = math.inf
    max_nfev: float = math.inf
    max_time: float = math.inf
    ftol: float | None = None
    is_default: bool = False  # whether the user left maxiter to the library


@cache
def _caller_with(**settings: Any) -> Callable[..., Any]:
    """Return `call_user`, made to run under these settings for floating-point errors."""
    return np.errstate(**settings)(call_user)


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
        self.limits, self.callback = limits, callback
        self.verdict = Verdict(0.0)  # a placeholder, until the solve begins
        self.solved = False  # whether the best point has passed the test of success
        self.clock, self.parts = Clock(), Parts()
        self.nit = self.nfev = self.njev = self.nhev = 0
        self.linearisations = 0  # Unlike njev, this counts a constant matrix each time it is used.
        self.spared = 0.0  # iterations added to the default maxiter, to make up for cheap ones
        self.start: Point | None = None
        self.best: Point | None = None
        self.report = Report(verbose, self.clock)
        self.note = self.report.note
        self._for_user: Callable[[Any], Point] = lambda point: point
        self._offered: Point | None = None
        self.best_before: Point | None = None  # as it was when the running stage began
        self._ran_off = False
        self.variable_name: Callable[[int], str] = "x[{}]".format  # the user's name for each
        self._as_user = _caller_with(**np.geterr())
        self._may_be_cut_short = limits.max_time < math.inf or is_single_threaded()
        self.interruption = current_interruption()
        self.stages = Stages(self.clock, limits.max_time, self.note, self._between_stages)

    @property
    def goal(self) -> float:
        """The optimality that a method should aim at, in the units that it works in."""
        return self.verdict.goal

    def describe(self, **details: float) -> None:
        """Record the current iteration's `step` length, barrier parameter `mu` or `shift`."""
        self.report.details |= details

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call the user's code under the user's floating-point settings, and time it separately."""
        if (self._may_be_cut_short or self.interruption.caught) and self.best is not None:
            self.check_time()
        return self.clock.charge("functions", self._as_user, function, *arguments)

    def count_evaluation(self) -> None:
        if self.nfev >= self.limits.max_nfev and self.best is not None:
            raise Stop(Status.MAX_EVALUATIONS)
        self.nfev += 1

    def keep_partial_start(self, point: Point) -> None:
        """Keep a partly evaluated start as the answer, so that the limits already apply."""
        self.best = point
        self.report.start_history(point, self.nfev)

    def begin(self, point: Point) -> None:
        """Record the start, so that there is an answer whatever happens next."""
        self.start = self.best = point
        self.report.start_history(None, self.nfev)
        self._record(point)
        self.offer(point)

    def change_units(
        self, point: Point, for_user: Callable[[Any], Point], least_factor: float
    ) -> None:
        """Go on from `point`, which is in new units; `for_user` converts such points back."""
        self.start = self.best = point
        self._for_user, self.solved = for_user, False
        self.verdict.change_units(least_factor)
        self.offer(point)

    def offer(self, point: Point, factor: Factor | None = None) -> None:
        """Test `point` without counting an iteration. The test can reuse its step's `factor`."""
        if self.start is None or self.best is None or point is self._offered:
            return
        self._offered = point
        if point is not self.best and point.beats(self.best, self.start):
            self.best, self.solved = point, False
        if self.verdict.accepts(point, self._for_user(point).optimality, self.nit, factor):
            self.best, self.solved = point, True

    def passes(self, point: Point, factor: Factor | None = None) -> bool:
        self.offer(point, factor)
        return self.solved and self.best is point

    def begin_again(self, point: Point) -> None:
        """Set a solution aside, to look for a better one from `point`."""
        self.best, self.solved = point, False

    def keep(self, solution: Point) -> None:
        """Restore an earlier solution as the answer, after failing to improve on it."""
        self.best, self.solved = solution, True

    def check_after_stall(self, *, is_final: bool = False) -> None:
        """Stop with success if the best point passes, now that a stage has given up."""
        assert self.best is not None
        optimality = self._for_user(self.best).optimality
        if not self.solved and self.verdict.accepts_after_stall(self.best, optimality, is_final):
            self.solved = True
            raise Stop(Status.SUCCESS)

    def step(self, point: Point, factor: Factor | None = None, *, may_succeed: bool = True) -> None:
        """End an iteration. Without `may_succeed`, go on even within tol, as to leave a saddle."""
        self.nit += 1
        self.stages.count("nit")
        self.offer(point, factor)
        self._record(point)
        if self.callback is not None:
            self.notify(self.callback, self._snapshot(point))
        self.check(may_succeed=may_succeed)
        if self.limits.ftol is not None and self.report.has_levelled(self.limits.ftol):
            raise Stop(Status.SMALL_PROGRESS)
        if self.verdict.is_on_a_tail and self.stages.current:  # A restart is in no stage.
            self.retreat()

    def notify(self, callback: Callable[[Result], object], snapshot: Result) -> None:
        def asks_to_stop(snapshot: Result) -> bool:
            try:
                callback(snapshot)
            except StopIteration:
                return True
            return False

        if self.clock.charge("functions", self._as_user, asks_to_stop, snapshot):
            raise Stop(Status.STOPPED_BY_CALLBACK)

    def needs_true_values(self, estimate: Point) -> bool:
        """Whether the iterate of this estimate may pass, or will be seen by the user."""
        is_near = estimate.optimality <= _NEAR * self.goal
        return is_near or self.callback is not None or self.nit + 1 >= self.limits.maxiter

    def pass_by(self, estimate: Point) -> None:
        """End an iteration whose values are only estimated, and so cannot be the answer."""
        self.nit += 1
        self.stages.count("nit")
        self._record(estimate)
        self.check()

    def has_faded(self) -> bool:
        """Test the best point after a stage. Return whether it only seems to be a solution."""
        self.check_after_stall()
        return bool(self.best and self.best.certificate and self.best.certificate.faded)

    def retreat(self) -> NoReturn:
        """End the stage, and go back to the best point before it, since its own only ran off."""
        self.best, self._ran_off = self.best_before or self.start, True
        self.verdict.start_again()
        raise RunningOff

    def check(self, *, may_succeed: bool = True) -> None:
        if may_succeed and self.solved:
            raise Stop(Status.SUCCESS)
        spared = self.spared if self.limits.is_default else 0.0
        if self.nit >= self.limits.maxiter + spared:
            raise Stop(Status.MAX_ITERATIONS)
        self.check_time()

    def result(self, ending: Stop, remark: str, linear_solver: str | None) -> Result:
        """Success depends on the best point alone, whatever ended the solve."""
        assert self.best is not None
        if self.solved:
            ending = Stop(Status.SUCCESS)
            self.stages.mark_solved()
        elif ending.status is Status.SUCCESS:
            ending = Stop(Status.STALLED)
        result = self._snapshot(self.best)
        result.linear_solver = linear_solver
        remark = " ".join(filter(None, [self._remark(self.best), remark]))
        return self.report.complete(result, ending, remark, self.stages)

    def continue_from(self, earlier: Result) -> None:
        """Charge the limits with what an earlier solve has spent."""
        self.nfev += earlier.nfev
        self.clock.set_back(earlier.timings["total"])

    def limits_left(self) -> Limits:
        """The limits for a solve within this one."""
        self.check_time()
        if (evaluations := self.limits.max_nfev - self.nfev) < 1:
            raise Stop(Status.MAX_EVALUATIONS)
        seconds = self.limits.max_time - self.clock.elapsed
        return replace(self.limits, max_nfev=evaluations, max_time=seconds)

    def close(self) -> None:
        """Break the reference cycle with the problem, so that both are freed at once."""
        self.verdict = Verdict(0.0)
        self.stages.between = lambda: None

    def check_time(self) -> None:
        if self.interruption.caught:
            raise Stop(Status.INTERRUPTED)
        if self._may_be_cut_short:
            if is_cancelled():
                raise KeyboardInterrupt
            self.stages.expect(0.0)

    def _between_stages(self) -> None:
        self.report.details = {}  # Any details left over belong to a search that failed.
        if not self.stages.handed_over:
            self.check_after_stall()
        self.best_before = self.best

    def _remark(self, point: Point) -> str:
        """What the default test has to say of the best point."""
        certificate = point.certificate
        if certificate is None or certificate.passes != self.solved or not certificate.remark:
            return RAN_OFF if self._ran_off and not self.solved else ""
        return re.sub(r"\{(\d+)\}", lambda j: self.variable_name(int(j[1])), certificate.remark)

    def _record(self, point: Point) -> None:
        self.report.add_row(self._for_user(point), self.nit, self.nfev, self.stages.current)

    def _snapshot(self, point: Point) -> Result:
        counts = {"nit": self.nit, "nfev": self.nfev, "njev": self.njev, "nhev": self.nhev}
        shown = self._for_user(point)
        tol = self.verdict.tolerance(point, shown.optimality, self.solved and point is self.best)
        result = Result(self.report.fields(shown), tol=tol, **counts)
        for name in ("backward_error", "forward_error"):
            error = getattr(point.certificate, name, None)
            result[name] = None if error is None else float(error)
        return result
