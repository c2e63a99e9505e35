"""Finding a good minimum of a program with complementarity conditions.

Imposed from the first step, the products a t <= 0 tie a solve to the branch nearest its start. So
two routes approach them gradually, and race: a t <= level for falling levels (Scholtes 2001), and a
growing penalty on their sum (Leyffer, Lopez-Calva and Nocedal 2006). The sides that a route picks
are then fixed, which leaves an ordinary program and gives exact zeros.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sparsebox.api.run import read_limits
from sparsebox.api.scipy_names import adapt_callback
from sparsebox.core.result import Result
from sparsebox.core.status import MESSAGES, Status
from sparsebox.reformulation.products import Products
from sparsebox.reformulation.statement import Statement
from sparsebox.verdict.certificate import MINIMUM_RTOL

# Each level is a hundredth of the last. Finer steps took longer, and found no better minima.
_LEVELS = 100.0 ** -np.arange(5)
# A level only guides the next, so it is solved to a tenth of its size, within these tolerances.
_LEVEL_TOLS = 1e-7, 1e-3
# The penalty's weights, over the size of f's gradient at the start.
_WEIGHTS = 100.0 ** np.arange(4)
_PENALTY_TOL = 1e-5  # Its answer need only pick the sides.
# The relaxation finds the better minima, so it starts this many iterations ahead.
_HEAD_START = 500
# A program of the series that takes more iterations than this has led nowhere.
_MAXITER = 500
_ENDINGS = Status.STOPPED_BY_CALLBACK, Status.INTERRUPTED, Status.MAX_TIME, Status.MAX_EVALUATIONS
_COUNTS = "nit", "nfev", "njev", "nhev"

Solve = Callable[[Statement, dict[str, Any]], Result]
# A route yields None after each program, and last its point, if that is near enough to a branch.
Route = Iterator[Result | None]


def relax_and_finish(products: Products, solve: Solve, common: dict[str, Any]) -> Result:
    """Only a solve of the exact program gives the result, so its test of success is the usual."""
    series, exact = _Series(solve, common), products.statement()
    spent = {_tighten(products, series): 0, _penalise(products, series): _HEAD_START}
    while spent and not series.ending:
        route, before = min(spent, key=spent.__getitem__), series.nit
        try:
            near = next(route)
        except StopIteration:
            del spent[route]
            continue
        if near is not None:
            result = series.solve(exact, _best_branch(products, series, near), _MAXITER)
            if result.success or series.ending:
                return series.total(result)
        spent[route] += series.nit - before
    return series.total(series.solve(exact, series.last_point if series.ending else None))


def _tighten(products: Products, series: "_Series") -> Route:
    near = None
    for level in _LEVELS:
        result = series.guide(products.statement(level), near, np.clip(level / 10, *_LEVEL_TOLS))
        near = series.last_point
        # The last level is as degenerate as the exact program, and only has to pick the sides.
        if level == _LEVELS[-1] or (result.success and products.largest(result.x) <= _LEVELS[-1]):
            break
        if not result.success:
            return
        yield None
    yield near


def _penalise(products: Products, series: "_Series") -> Route:
    """A weight that is too small may leave f unbounded, so a failure only passes on to the next."""
    near, least, size = None, np.inf, max(1.0, products.first_slope())
    for weight in size * _WEIGHTS:
        if (result := series.guide(products.penalised(weight), near, _PENALTY_TOL)).success:
            near, before, least = series.last_point, least, products.largest(result.x)
            if not _PENALTY_TOL < least < before / 2:
                break
        yield None
    yield near


def _best_branch(products: Products, series: "_Series", near: Result) -> Result:
    """Solve on the nearest branch, and change sides where both vanish, while that lowers f."""
    held, start, least = products.nearer_sides(near.x), near, np.inf
    while not series.ending:
        result = series.guide(products.branch(held), products.for_branch(start), series.tol)
        if not (result.success and products.sense * result.fun < least):
            break
        least = products.sense * result.fun - MINIMUM_RTOL * abs(result.fun)
        changes, start = products.better_sides(result, held), result
        near = products.warm_start(own := products.for_model(Result(result)), own.x)
        if not changes.any():
            break
        held = held ^ changes
    return near


class _Series:
    """Solves that share the user's limits and callback, and are reported as one."""

    def __init__(self, solve: Solve, common: dict[str, Any]) -> None:
        self._solve, self._common, self.tol = solve, common, common.get("tol")
        self._results: list[Result] = []
        self._limits = read_limits(
            common.get("maxiter"), common.get("max_nfev"), common.get("max_time")
        )

    @property
    def ending(self) -> Status | None:
        """Why no more steps may be taken. One evaluation is kept back, for the exact program."""
        if ended := [result.status for result in self._results if result.status in _ENDINGS]:
            return ended[0]
        if self._left("max_nfev", "nfev") <= 1:
            return Status.MAX_EVALUATIONS
        return Status.MAX_ITERATIONS if self._left("maxiter", "nit") <= 0 else None

    @property
    def nit(self) -> int:
        return sum(result.nit for result in self._results)

    @property
    def last_point(self) -> Result | None:
        return next((Result(x=r.x, multipliers=r.multipliers) for r in self._results[::-1]), None)

    def guide(self, statement: Statement, start: Result | None, tol: float | None) -> Result:
        """Solve a program whose answer is only the next one's start."""
        options = {**(self._common.get("options") or {}), "restarts": 0}
        verbose = 2 * (self._common.get("verbose") == 2)
        settings = {"tol": tol, "options": options, "verbose": verbose}
        return self.solve(statement, start, _MAXITER, kept=1, **settings)

    def solve(
        self,
        statement: Statement,
        start: Result | None,
        cap: int | None = None,
        kept: int = 0,
        **settings: Any,
    ) -> Result:
        maxiter = 0 if self.ending else min(cap or np.inf, self._left("maxiter", "nit"))
        seconds = sum(result.timings["total"] for result in self._results)
        settings |= {
            "warm_start": start,
            "maxiter": None if maxiter == np.inf else maxiter,
            "max_nfev": max(self._left("max_nfev", "nfev") - kept, 1),
            "max_time": max(self._limits.max_time - seconds, 0.0),
        }
        if callable(callback := adapt_callback(self._common.get("callback"))):
            settings["callback"] = lambda intermediate_result: callback(
                self._counted(intermediate_result)
            )
        self._results.append(result := self._solve(statement, self._common | settings))
        return result

    def total(self, result: Result) -> Result:
        parts, earlier = self._results, self._results[:-1]
        if (ending := self.ending) and result.status is Status.MAX_ITERATIONS:
            result.update(status=ending, message=MESSAGES[ending])
        result.update({name: sum(part[name] for part in parts) for name in _COUNTS})
        result.stages = [stage for part in parts for stage in part.stages]
        result.method = "+".join(dict.fromkeys(s["method"] for s in result.stages)) or "auto"
        result.timings = {k: sum(part.timings[k] for part in parts) for k in result.timings}
        # Each solve starts where the last one ended, so that row of the history stands once.
        rows = {k: [part.history[k][:-1] for part in earlier] for k in result.history}
        history = {k: np.concatenate([*rows[k], result.history[k]]) for k in rows}
        before = np.cumsum([0, *(part.nfev for part in earlier)])
        sizes = [*map(len, rows["nfev"]), len(result.history["nfev"])]
        result.history = history | {"nfev": history["nfev"] + np.repeat(before, sizes)}
        return result

    def _counted(self, snapshot: Result) -> Result:
        snapshot.update({k: snapshot[k] + sum(r[k] for r in self._results) for k in _COUNTS})
        return snapshot

    def _left(self, limit: str, count: str) -> Any:
        return getattr(self._limits, limit) - sum(result[count] for result in self._results)
