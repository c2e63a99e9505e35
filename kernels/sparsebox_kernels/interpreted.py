"""Running a kernel as plain Python, where compiling it would take far longer than the work."""

from collections.abc import Callable
from types import FunctionType
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# A kernel runs as plain Python until the length of its longest array argument, summed over its
# calls, exceeds this number. Python gets through that much in about a tenth of a second.
ALLOWANCE = 20_000


def interpreted_at_first(compiled: Function) -> Function:
    """Run a kernel as Python, and compile it only once its input has exceeded `ALLOWANCE`.

    Use this for kernels that set a model up, and whose Python form gives bit-identical results.
    """
    return cast(Function, _Tiers(compiled))


class _Tiers:
    def __init__(self, compiled: Any) -> None:
        self.compiled, self.spent = compiled, 0

    def __call__(self, *arguments: Any) -> Any:
        if self.spent <= ALLOWANCE:
            self.spent += _longest(arguments)
        if self.spent > ALLOWANCE:
            return self.compiled(*arguments)
        with np.errstate(all="ignore"):
            return plain(self.compiled, {})(*map(_widened, arguments))


def plain(kernel: Any, modules: dict[str, dict[str, Any]]) -> Any:
    """The kernel's Python function, made to call the Python functions of other kernels too."""
    if not hasattr(kernel, "py_func"):
        return kernel
    function = kernel.py_func
    if (names := modules.get(function.__module__)) is None:
        names = modules[function.__module__] = {}
        names.update({name: plain(value, modules) for name, value in function.__globals__.items()})
        # NumPy would turn the sum of an unsigned and a signed integer into a float.
        names["unsigned"] = int
    return FunctionType(function.__code__, names, function.__name__)


def _longest(argument: Any) -> int:
    if isinstance(argument, tuple):
        return max(map(_longest, argument), default=0)
    return len(argument) if isinstance(argument, np.ndarray) else 0


def _widened(argument: Any) -> Any:
    """Convert a file's bytes to int64: Numba computes in 64 bits, but NumPy's uint8 overflows."""
    is_file = isinstance(argument, np.ndarray) and not argument.flags.writeable
    return argument.astype(np.int64) if is_file and argument.dtype == np.uint8 else argument
