"""Many independent solves, on any executor."""

import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from functools import partial
from threading import Event
from typing import Any

from sparsebox.api.prepared import preparation_of
from sparsebox.api.solver import Sweep
from sparsebox.core.blas import one_blas_thread
from sparsebox.core.result import Result
from sparsebox.core.status import MESSAGES, Status
from sparsebox.core.threads import one_thread
from sparsebox.inputs.function import check_callable

Call = Callable[[], Result]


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
        Where to run; by default here, one after another, with the set-up shared as by a `Solver`.
        On an executor each solve keeps to one thread, so give it a worker per core. A process
        pool needs functions it can pickle.
    **shared
        The arguments common to all cases.

    Returns
    -------
    list of Result
        In the order of `cases`. A case that raises, or whose worker dies, gets a result with
        ``status=Status.ERROR`` and the exception as ``error``; the others are unaffected. A
        dead worker breaks a `ProcessPoolExecutor`, so the cases it held run again in new processes.

    Examples
    --------
    >>> import sparsebox
    >>> cases = [{"args": (c,)} for c in (4, 9)]
    >>> results = sparsebox.solve_many(sparsebox.root, cases, fun=lambda x, c: x**2 - c, x0=[1.0])
    >>> [round(float(result.x[0]), 6) for result in results]
    [2.0, 3.0]
    """
    check_callable("solver", solver)
    cases = list(cases)
    for k, case in enumerate(cases):
        if not isinstance(case, Mapping):
            raise TypeError(f"cases[{k}] must be a dict of arguments, not {type(case).__name__}.")
    if executor is None and preparation_of(solver):
        sweep = Sweep(solver, shared)
        return [_outcome(partial(sweep.solve, case)) for case in cases]
    calls = [partial(solver, **{**shared, **case}) for case in cases]
    if executor is None:
        return [_outcome(call) for call in calls]
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    # Ctrl-C reaches worker processes by itself, but not worker threads, so an event stops those.
    cancelled = Event() if isinstance(executor, ThreadPoolExecutor) else None
    futures = [_submit(executor, call, cancelled) for call in calls]
    try:
        results = [_outcome(future.result) for future in futures]
    finally:
        if cancelled:
            cancelled.set()
        for future in futures:
            future.cancel()
    lost = [k for k, r in enumerate(results) if isinstance(r.get("error"), BrokenProcessPool)]
    if lost and isinstance(executor, ProcessPoolExecutor):
        for k, result in _one_to_a_pool(executor, {k: calls[k] for k in lost}):
            results[k] = result
    return results


def _one_to_a_pool(broken: Any, calls: dict[int, Call]) -> Iterator[tuple[int, Result]]:
    """Run the calls that a broken pool lost again, and yield each index with its result.

    One dead worker breaks a whole pool, so each new pool has a single worker.
    """
    settings = broken._mp_context, broken._initializer, broken._initargs
    pools = [ProcessPoolExecutor(1, *settings) for _ in range(broken._max_workers)]
    idle = list(range(len(pools)))
    running: dict[Future[Result], tuple[int, int]] = {}
    try:
        while calls or running:
            while calls and idle:
                (k, call), place = calls.popitem(), idle.pop()
                running[_submit(pools[place], call, None)] = k, place
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                k, place = running.pop(future)
                if isinstance(future.exception(), BrokenProcessPool):
                    pools[place].shutdown()
                    pools[place] = ProcessPoolExecutor(1, *settings)
                idle.append(place)
                yield k, _outcome(future.result)
    finally:
        for pool in pools:
            pool.shutdown()


def _submit(executor: Any, call: Call, cancelled: Event | None) -> Future[Result]:
    try:
        return executor.submit(_work, call, cancelled)
    except Exception as error:  # The pool is broken, or the case cannot be sent to it.
        failed: Future[Result] = Future()
        failed.set_exception(error)
        return failed


def _work(call: Call, cancelled: Event | None) -> Result:
    with one_thread(cancelled), one_blas_thread():
        return call()


def _outcome(call: Call) -> Result:
    try:
        return call()
    except (Exception, CancelledError) as error:
        _drop_frames(error)
        message = f"{MESSAGES[Status.ERROR]} {type(error).__name__}: {error}"
        unknown = {"x": None, "fun": None, "optimality": float("nan")}
        return Result(unknown, success=False, status=Status.ERROR, message=message, error=error)


def _drop_frames(error: BaseException | None) -> None:
    """Replace each traceback by a note with its text, since it would keep the solve in memory."""
    while error is not None and error.__traceback__ is not None:
        error.add_note("".join(traceback.format_tb(error.__traceback__)))
        error = error.with_traceback(None).__context__
