"""Bringing Ctrl-C, and a StopIteration from the user's code, to the caller of a public function.

Neither arrives by itself. Numba turns an interrupt into a SystemError, Python discards one that is
raised in a finaliser or a ctypes callback, and iterators take a StopIteration for their own end.
"""

import functools
import sys
import threading
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class Interruption:
    """The interrupt that one public call has met, if any, and the result that it is to carry."""

    def __init__(self) -> None:
        self.caught: KeyboardInterrupt | None = None
        self.result: Any = None

    def explains(self, error: BaseException | None) -> bool:
        """Whether `error` is an interrupt or followed from one, which is then kept."""
        while isinstance(error, SystemError):
            error = error.__cause__
        if isinstance(error, KeyboardInterrupt):
            self.caught = error
        return self.caught is not None

    def rescue(self, usual_hook: Callable[[Any], object], unraisable: Any) -> None:
        if isinstance(unraisable.exc_value, KeyboardInterrupt):
            self.caught = unraisable.exc_value
        else:
            usual_hook(unraisable)


class _Escaping(Exception):
    """Carries the user's StopIteration, as its argument, past our iterators."""


_current: ContextVar[Interruption | None] = ContextVar("interruption", default=None)


def current_interruption() -> Interruption:
    return _current.get() or Interruption()


def call_user(function: Callable[..., Value], *arguments: Any) -> Value:
    try:
        return function(*arguments)
    except StopIteration as stop:
        if _current.get() is None:
            raise
        raise _Escaping(stop) from None


def public(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Let both exceptions out of `function`, and attach the solve's `result` to an interrupt."""

    @functools.wraps(function)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        interruption = Interruption()
        outer, hook = _current.get(), sys.unraisablehook
        gets_signals = threading.current_thread() is threading.main_thread()
        ending: Any = None
        try:
            _current.set(interruption)
            if gets_signals:
                sys.unraisablehook = functools.partial(interruption.rescue, hook)
            value = function(*arguments, **keywords)
        except _Escaping as escaping:
            ending = escaping.args[0]
        except BaseException as error:
            if not interruption.explains(error):
                raise
        else:
            if interruption.caught is None:
                return value
            if interruption.result:  # The returned value is that result in its finished form.
                interruption.result = value
        finally:
            if gets_signals:
                sys.unraisablehook = hook
            _current.set(outer)
        if ending is None:
            ending = interruption.caught
            ending.result = interruption.result
        raise ending

    return guarded
