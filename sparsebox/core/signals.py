"""Getting the exception of a signal handler, such as Ctrl-C's, past foreign code.

A handler runs in the next Python code, which may be a callback from C. From there ctypes discards
its exception and gives C an undefined result, and CasADi discards it or raises another.
"""

import signal
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

Value = TypeVar("Value")

# The handlers of these signals commonly raise: for Ctrl-C, a time limit, or a request to end.
_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGALRM", "SIGTERM") if hasattr(signal, name)
]


def past_foreign_code(work: Callable[[], Value], *, may_unwind: bool) -> Value:
    """Return `work()`, or raise what a signal handler raised during it.

    Unless `may_unwind`, the work does not see that exception, and runs to its end first.
    """
    if threading.current_thread() is not threading.main_thread():
        return work()
    handlers = {number: it for number in _SIGNALS if callable(it := signal.getsignal(number))}
    raised: list[BaseException] = []

    def watch(handler: Callable[..., Any], *arguments: Any) -> None:
        try:
            handler(*arguments)
        except BaseException as error:
            raised.append(error)
            if may_unwind:
                raise

    watchers = {number: partial(watch, handler) for number, handler in handlers.items()}

    def restore() -> None:
        for number, watcher in watchers.items():
            if signal.getsignal(number) is watcher:  # A handler may have installed another.
                signal.signal(number, handlers[number])

    # A `finally` would not do, since the exception may land in the middle of `restore`.
    try:
        for number, watcher in watchers.items():
            signal.signal(number, watcher)
        value = work()
        restore()
    except BaseException:
        restore()
        if not raised:
            raise
    if raised:
        raise raised[0]
    return value
