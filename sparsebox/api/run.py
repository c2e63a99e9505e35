"""Checking and applying the arguments that all the public solvers share."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsebox.core.driver import Course, drive
from sparsebox.core.monitor import Limits, Monitor
from sparsebox.core.options import check_integer, check_number
from sparsebox.core.parts import Parts
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import Status, Stop
from sparsebox.core.verdict import Verdict
from sparsebox.inputs.function import check_callable
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.direct.symbolic import watching
from sparsebox.linalg.solver import LinearSolver
from sparsebox_kernels.interpreted import on_compiling

NEWTON_MAXITER = 1000
PROGRAM_MAXITER = 3000  # Ipopt's default.
GRADIENT_MAXITER = 15_000  # The default of SciPy's L-BFGS-B.
_LONG_VECTOR = 5_000  # From this size, glibc would map fresh pages for each matrix.
_LARGEST_HEAP_BLOCK = 31 * 2**20  # Just under the largest size to which glibc adapts.

Callback = Callable[..., object]


@dataclass(frozen=True)
class Settings:
    """The arguments that every solver takes."""

    linear_solver: LinearSolver
    tol: float | None = None
    limits: Limits = field(default_factory=Limits)
    callback: Callback | None = None
    verbose: int = 0

    @classmethod
    def read(cls, given: Mapping[str, Any], default_maxiter: int) -> "Settings":
        callback, verbose, tol, maxiter, ftol = map(
            given.get, ("callback", "verbose", "tol", "maxiter", "ftol")
        )
        if callback is not None:
            check_callable("callback", callback)
        if verbose not in (0, 1, 2):
            raise ValueError(f"verbose must be 0, 1 or 2, not {verbose!r}.")
        if tol is not None and (tol := check_number("tol", tol, 0)) == math.inf:
            raise ValueError("tol must be finite.")
        limits = read_limits(maxiter, given["max_nfev"], given["max_time"], ftol, default_maxiter)
        return cls(LinearSolver._of(given["linear_solver"]), tol, limits, callback, verbose or 0)


class Run:
    """One solve: its monitor and its linear solvers."""

    def __init__(
        self, settings: Settings, warm_start: Result | None = None, sizes: Sizes | None = None
    ) -> None:
        self.tol, self._lender = settings.tol, settings.linear_solver
        self.warm_start = None if warm_start is None else Result(warm_start)
        self.monitor = monitor = Monitor(settings.limits, settings.callback, settings.verbose)
        monitor.verdict, monitor.parts = Verdict(self.tol or 0.0), self._lender._lend()
        self.algebra = LinearAlgebra(settings.linear_solver, monitor)
        if sizes is not None and sizes.grid is not None:
            monitor.report.shapes = dict.fromkeys(("x", "jac", "bound_multipliers"), sizes.grid)
        if sizes is not None and sizes.start.size >= _LONG_VECTOR:
            _keep_temporaries_in_the_heap()

    def solve(self, course: Course, name: str, method: Callable[[Any], Status | None]) -> Result:
        """Drive `method`, build the result, and close the linear solvers and the monitor."""
        monitor = self.monitor
        if self.tol is None:
            monitor.verdict = course.default_verdict()
        listening = on_compiling.set(monitor.report.compiling)
        try:
            # The methods test for NaN and infinity themselves.
            with np.errstate(all="ignore"), watching(lambda work: monitor.check_time()):
                ending = drive(course, name, method, self.warm_start)
                self.algebra.warn_if_passed_over()
                return self._result(ending, course.remark)
        except BaseException as error:
            # It may have struck in the middle of an update, so no later solve gets these parts.
            self._lender = LinearSolver()
            if not monitor.interruption.explains(error) or monitor.best is None:
                raise
            with np.errstate(all="ignore"):
                return self._result(Stop(Status.INTERRUPTED), lambda status: "")
        finally:
            on_compiling.reset(listening)
            self.close()

    def close(self) -> None:
        self.algebra.close()
        self.monitor.close()
        self._lender._take_back(self.monitor.parts)
        self.monitor.parts = Parts()

    def _result(self, ending: Stop, remark: Callable[[Status], str]) -> Result:
        monitor, text = self.monitor, ""
        with suppress(Stop):  # A limit may forbid the evaluations that the remark needs.
            text = remark(Status.SUCCESS if monitor.solved else ending.status)
        monitor.interruption.result = result = monitor.result(ending, text, self.algebra.last_used)
        return result


def check_warm_start(warm_start: Any) -> None:
    if not (warm_start is None or (isinstance(warm_start, Mapping) and "x" in warm_start)):
        raise TypeError("warm_start must be the Result of an earlier solve.")


def _keep_temporaries_in_the_heap() -> None:
    """Allocate and free one large block, never touched.

    glibc gives freed memory back to the system until it has seen so large a block. The page faults
    on NumPy's temporaries until then can double the time of the user's function.
    """
    np.empty(_LARGEST_HEAP_BLOCK, np.uint8)


def read_limits(
    maxiter: Any, max_nfev: Any, max_time: Any, ftol: Any = None, default_maxiter: float = math.inf
) -> Limits:
    return Limits(
        default_maxiter if maxiter is None else _limit("maxiter", maxiter, 0),
        _limit("max_nfev", max_nfev, 1),
        math.inf if max_time is None else check_number("max_time", max_time, 0),
        None if ftol is None else check_number("ftol", ftol, 0),
        is_default=maxiter is None,
    )


def _limit(name: str, value: Any, minimum: int) -> float:
    return math.inf if value is None or value == math.inf else check_integer(name, value, minimum)
