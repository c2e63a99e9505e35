"""Sharing a pass over long vectors among cores."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Event
from typing import Any, TypeVar

Value = TypeVar("Value")

_MIN_ENTRIES_PER_THREAD = 125_000  # Less work does not repay waking a thread.
_MAX_THREADS = 4  # More add little memory bandwidth.


_cancelled: ContextVar[Event | None] = ContextVar("cancelled", default=None)


@contextmanager
def one_thread(cancelled: Event | None = None) -> Iterator[None]:
    """Keep solves on the calling thread, as in a pool's worker, and end them once `cancelled`."""
    token = _cancelled.set(cancelled or Event())
    try:
        yield
    finally:
        _cancelled.reset(token)


def is_single_threaded() -> bool:
    return _cancelled.get() is not None


def is_cancelled() -> bool:
    return (event := _cancelled.get()) is not None and event.is_set()


def available_threads() -> int:
    """The cores this process may use, capped by OMP_NUM_THREADS as other libraries are."""
    confined = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if confined else os.cpu_count() or 1
    cap = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(cap)) if cap.isdigit() and int(cap) else cores


class ThreadPool:
    """Plain threads that belong to one solve.

    Unlike Numba's pool they are safe under fork and nesting, and do not spin while MKL or the
    user's code wants the cores.
    """

    def __init__(self, n: int, single_threaded: bool = False) -> None:
        count = 1
        if n >= 2 * _MIN_ENTRIES_PER_THREAD and not (single_threaded or is_single_threaded()):
            count = min(n // _MIN_ENTRIES_PER_THREAD, _MAX_THREADS, available_threads())
        self.parts = [slice(n * k // count, n * (k + 1) // count) for k in range(count)]
        self._executor = ThreadPoolExecutor(count - 1) if count > 1 else None

    def run(self, work: Callable[[slice], Value]) -> list[Value]:
        """Call `work`, which should release the GIL, on each part of range(n)."""
        if self._executor is None:
            return [work(self.parts[0])]
        others = [self._begin(self._executor, work, part) for part in self.parts[1:]]
        return [work(self.parts[0]), *(other() for other in others)]

    @staticmethod
    def _begin(
        executor: ThreadPoolExecutor, work: Callable[[slice], Value], part: slice
    ) -> Callable[[], Value]:
        try:
            return executor.submit(work, part).result
        except RuntimeError:  # no pool takes work once the main thread has ended
            return lambda: work(part)

    def share(self, kernel: Callable[..., Value], *arguments: Any) -> list[Value]:
        """Call `kernel(*arguments, start, stop)` on each part of range(n)."""
        if self._executor is None:
            return [kernel(*arguments, 0, self.parts[0].stop)]
        return self.run(lambda part: kernel(*arguments, part.start, part.stop))

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown()
