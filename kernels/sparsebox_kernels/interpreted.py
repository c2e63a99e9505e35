"""Running a kernel as plain Python, where compiling it would take far longer than the work.

Anywhere, the kernels that set a model up begin as Python. In the command, whose process ends after
one solve, all kernels do, so a tiny model needs no Numba at all.
"""

import math
from collections.abc import Callable
from contextvars import ContextVar
from types import FunctionType, SimpleNamespace
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# Work is the length of a call's longest array, summed over the calls.
ALLOWANCE = 20_000  # For each kernel. Python gets through it in about a tenth of a second.
_COMMAND_ALLOWANCE = 600_000  # For all kernels together: twice the time of loading Numba.
_MAX_DEFERRED_LENGTH = 8_000  # With a longer array, the allowance would not last the solve.

# A listener that is told the module of each kernel about to be compiled.
on_compiling: ContextVar[Callable[[str], None] | None] = ContextVar("on_compiling", default=None)

# NumPy's functions, like Numba's, return NaN or infinity where those of `math` raise an error.
_MATH = SimpleNamespace(**{name: getattr(np, name, it) for name, it in vars(math).items()})


def interpreted_at_first(compiled: Function) -> Function:
    """Run a kernel as Python until `ALLOWANCE` is spent. Both forms must give the same bits."""
    return cast(Function, _Tiers(compiled))


def defer_compilation() -> None:
    """Run the kernels that are imported from now on as Python, for as long as the work is small."""
    Deferred.allowance = _COMMAND_ALLOWANCE


class Deferred:
    """A kernel that runs as Python while the allowance, which all of them share, lasts."""

    allowance: float = 0
    _modules: ClassVar[dict[str, dict[str, Any]]] = {}

    def __init__(self, function: Callable[..., Any], make_dispatcher: Callable[[], Any]) -> None:
        self.py_func, self._make_dispatcher = function, make_dispatcher
        self._dispatcher: Any = None

    def __call__(self, *arguments: Any) -> Any:
        if Deferred.allowance > 0:
            length = _longest(arguments)
            Deferred.allowance -= length if length <= _MAX_DEFERRED_LENGTH else math.inf
        if Deferred.allowance > 0:
            return _interpret(plain(self, self._modules), arguments)
        return (self._dispatcher or self._compiled())(*arguments)

    def _compiled(self) -> Any:
        if self._dispatcher is None:
            self._dispatcher = self._make_dispatcher()
            # Numba must find dispatchers under the names of the kernels that this one calls.
            names = self.py_func.__globals__
            for name, value in list(names.items()):
                if isinstance(value, Deferred):
                    names[name] = value._compiled()
        return self._dispatcher


class _Tiers:
    def __init__(self, compiled: Any) -> None:
        self.compiled, self.spent = compiled, 0

    def __call__(self, *arguments: Any) -> Any:
        if self.spent <= ALLOWANCE:
            self.spent += _longest(arguments)
        if self.spent > ALLOWANCE:
            return self.compiled(*arguments)
        return _interpret(plain(self.compiled, {}), arguments)


def _interpret(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with np.errstate(all="ignore"):
        return _native(function(*map(_widened, arguments)))


def plain(kernel: Any, modules: dict[str, dict[str, Any]]) -> Any:
    """The kernel's Python function, made to call the Python functions of other kernels too."""
    if not hasattr(kernel, "py_func"):
        return kernel
    function = kernel.py_func
    if (names := modules.get(function.__module__)) is None:
        names = modules[function.__module__] = {}
        names.update({name: plain(value, modules) for name, value in function.__globals__.items()})
        # NumPy would turn the sum of an unsigned and a signed integer into a float.
        names["unsigned"], names["math"] = int, _MATH
    return FunctionType(function.__code__, names, function.__name__)


def _longest(argument: Any) -> int:
    if isinstance(argument, tuple):
        return max(map(_longest, argument), default=0)
    return len(argument) if isinstance(argument, np.ndarray) else 0


def _widened(argument: Any) -> Any:
    """Match Numba's arithmetic: in Python, uint8 overflows and a float's division by 0 raises."""
    if isinstance(argument, float):
        return np.float64(argument)
    is_file = isinstance(argument, np.ndarray) and not argument.flags.writeable
    return argument.astype(np.int64) if is_file and argument.dtype == np.uint8 else argument


def _native(result: Any) -> Any:
    """Turn NumPy's scalars into Python's, as Numba does with what a kernel returns."""
    if type(result) is tuple:
        return tuple(map(_native, result))
    return result.item() if isinstance(result, np.generic) else result
