"""BLAS has one thread limit for the whole process, so the solves that lower it must keep count."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event, Lock, Thread


class _Keeper(Thread):
    """A thread that holds the limit, since only the thread that set a limit may lift it."""

    def __init__(self) -> None:
        from threadpoolctl import ThreadpoolController  # slow, and seldom needed

        super().__init__(daemon=True)
        self.libraries = ThreadpoolController().select(user_api="blas")
        self._limited, self._released = Event(), Event()

    def run(self) -> None:
        try:
            with self.libraries.limit(limits=1):
                self._limited.set()
                self._released.wait()
        finally:
            self._limited.set()

    def hold(self) -> None:
        with suppress(RuntimeError):  # no thread can start once Python is shutting down
            self.start()
            self._limited.wait()

    def release(self) -> None:
        self._released.set()
        if self.is_alive():
            self.join()


class _Holders:
    keeper: _Keeper

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock, self.count = Lock(), 0


_holders = _Holders()
if hasattr(os, "register_at_fork"):  # the child has none of the threads that were counted
    os.register_at_fork(after_in_child=_holders.reset)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread. The first caller to enter sets the limit; the last out lifts it."""
    with _holders.lock:
        if not _holders.count:
            _holders.keeper = _Keeper()
            _holders.keeper.hold()
        _holders.count += 1
    try:
        with _holders.keeper.libraries.limit(limits=1):  # some builds have a limit per thread
            yield
    finally:
        with _holders.lock:
            _holders.count -= 1
            if not _holders.count:
                _holders.keeper.release()
