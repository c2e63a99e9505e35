"""Many independent solves, on any executor."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from typing import Any

from sparsebox.core.result import Result
from sparsebox.core.status import MESSAGES, Status
from sparsebox.core.team import one_thread
from sparsebox.model.function import check_callable


def solve_many(
    solver: Callable[..., Result],
    cases: Iterable[Mapping[str, Any]],
    /,
    *,
    executor: Any = None,
    **shared: Any,
) -> list[Result]:
    """Call ``solver(**shared, **case)`` for each case: a parameter sweep, or many starts.

    Parameters
    ----------
    solver : callable
        `root`, `minimize` or any other function that returns a `Result`.
    cases : iterable of dict
        The arguments that differ; they override `shared`.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run; by default here, one after another. On an executor each solve keeps to one
        thread, so give it a worker per core. A process pool needs functions it can pickle.
    **shared
        The arguments common to all cases.

    Returns
    -------
    list of Result
        In the order of `cases`. A case that raises, or whose worker dies, gets a result with
        ``status=Status.ERROR`` and the exception as ``error``; the others are unaffected.

    Examples
    --------
    >>> import sparsebox
    >>> cases = [{"args": (c,)} for c in (4, 9)]
    >>> results = sparsebox.solve_many(sparsebox.root, cases, fun=lambda x, c: x**2 - c, x0=[1.0])
    >>> [round(float(result.x[0]), 6) for result in results]
    [2.0, 3.0]
    """
    check_callable("solver", solver)
    calls = []
    for k, case in enumerate(cases):
        if not isinstance(case, Mapping):
            raise TypeError(f"cases[{k}] must be a dict of arguments, not {type(case).__name__}.")
        calls.append(partial(solver, **{**shared, **case}))
    if executor is None:
        return [_outcome(call) for call in calls]
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    # BLAS has one setting per process, so threads must not each set and restore it.
    threads = isinstance(executor, ThreadPoolExecutor)
    with _one_blas_thread() if threads else nullcontext():
        futures = [_submit(executor, call, not threads) for call in calls]
        try:
            return [_outcome(future.result) for future in futures]
        finally:
            for future in futures:
                future.cancel()


def _submit(executor: Any, call: Callable[[], Result], limit_blas: bool) -> Future[Result]:
    try:
        return executor.submit(_work, call, limit_blas)
    except Exception as error:  # a broken pool, or a case that cannot be sent
        failed: Future[Result] = Future()
        failed.set_exception(error)
        return failed


def _work(call: Callable[[], Result], limit_blas: bool) -> Result:
    with one_thread(), _one_blas_thread() if limit_blas else nullcontext():
        return call()


def _one_blas_thread() -> Any:
    from threadpoolctl import threadpool_limits  # slow to import, and seldom needed

    return threadpool_limits(1, "blas")


def _outcome(call: Callable[[], Result]) -> Result:
    try:
        return call()
    except (Exception, CancelledError) as error:
        message = f"{MESSAGES[Status.ERROR]} {type(error).__name__}: {error}"
        unknown = {"x": None, "fun": None, "optimality": float("nan")}
        return Result(unknown, success=False, status=Status.ERROR, message=message, error=error)
