"""Where the time of a solve goes."""

from collections.abc import Callable
from time import perf_counter
from typing import Any, Literal, TypeVar

Account = Literal["functions", "linear_algebra", "other"]
Value = TypeVar("Value")


class Clock:
    """Charges each moment to one account, also when a linear solver calls the user's operator."""

    def __init__(self) -> None:
        self._start = self._since = perf_counter()
        self._account: Account = "other"
        self._seconds = {"functions": 0.0, "linear_algebra": 0.0, "other": 0.0}

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._start

    def charge(self, account: Account, function: Callable[..., Value], *arguments: Any) -> Value:
        outer = self._switch(account)
        try:
            return function(*arguments)
        finally:
            self._switch(outer)

    def timings(self) -> dict[str, float]:
        self._switch(self._account)
        return self._seconds | {"total": self._since - self._start}

    def _switch(self, account: Account) -> Account:
        now, previous = perf_counter(), self._account
        self._seconds[previous] += now - self._since
        self._account, self._since = account, now
        return previous
