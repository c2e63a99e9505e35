"""BLAS has one thread limit for the whole process, so the solves that lower it must keep count."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock


class _Holders:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock, self.count, self.limit = Lock(), 0, ExitStack()


_holders = _Holders()
if hasattr(os, "register_at_fork"):  # the child has none of the threads that were counted
    os.register_at_fork(after_in_child=_holders.reset)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The first to enter sets the limit, and the last to leave lifts it."""
    from threadpoolctl import threadpool_limits  # slow to import, and seldom needed

    with _holders.lock:
        if not _holders.count:
            _holders.limit.enter_context(threadpool_limits(1, "blas"))
        _holders.count += 1
    try:
        yield
    finally:
        with _holders.lock:
            _holders.count -= 1
            if not _holders.count:
                _holders.limit.close()
