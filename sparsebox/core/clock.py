"""Where the time of a solve goes."""

from collections.abc import Callable
from time import perf_counter
from typing import Any, Literal, TypeVar

Account = Literal["functions", "linear_algebra", "other"]
Value = TypeVar("Value")


class Clock:
    """Charges each moment to one account, also when a linear solver calls the user's operator."""

    def __init__(self) -> None:
        self._start = perf_counter()
        self._account: Account = "other"
        self._seconds = {"functions": 0.0, "linear_algebra": 0.0, "other": 0.0}

    @property
    def elapsed(self) -> float:
        return perf_counter() - self._start

    def set_back(self, seconds: float) -> None:
        self._start -= seconds

    def charge(self, account: Account, function: Callable[..., Value], *arguments: Any) -> Value:
        outer, self._account = self._account, account
        began = perf_counter()
        try:
            return function(*arguments)
        finally:
            spent = perf_counter() - began
            self._account = outer
            self._seconds[account] += spent
            self._seconds[outer] -= spent

    def timings(self) -> dict[str, float]:
        total = self.elapsed
        return self._seconds | {"other": self._seconds["other"] + total, "total": total}
