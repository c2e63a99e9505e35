"""How kernels are compiled, and the array types they take."""

import contextlib
import importlib
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

try:
    from .cache import KernelCache
except (ImportError, AttributeError, StopIteration):  # a later Numba has moved its private classes
    KernelCache = None  # type: ignore[assignment,misc]

Vector = NDArray[np.float64]
Indices = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.uint8]
Mask = NDArray[np.bool_]

# Numba tests every signed index for wrap-around, which blocks vectorisation.
unsigned: Any = np.uint64

# Entries that agree this closely differ by the rounding of an assembly, which refinement removes.
SAME = 1e-12
ONE_ULP = 2.3e-16  # just above the relative spacing of floats, so that adding it always shows
TINY = 1e-300  # keeps a divisor from zero, and its reciprocal finite

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **settings: Any) -> Any:
    # Each way in takes time to compile, and only other kernels call one with a private name.
    settings |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": function.__name__.startswith("_")}
    settings = {name: value for name, value in settings.items() if _is_known(name)}
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **settings)(function)
    if compiled is function:  # as it is under NUMBA_DISABLE_JIT
        return compiled
    _ignore_literals(compiled)
    if KernelCache is not None and hasattr(compiled, "_cache"):
        with contextlib.suppress(TypeError, AttributeError):
            compiled._cache = KernelCache(function)  # as `cache=True` does, with Numba's own class
            return compiled
    with contextlib.suppress(RuntimeError):  # Numba's own cache needs a folder that it can write to
        compiled.enable_caching()
    return compiled


def _is_known(option: str) -> bool:
    """Most of these options are private to Numba, and only save time."""
    try:
        return hasattr(importlib.import_module("numba.core.cpu").CPUTargetOptions, option)
    except (ImportError, AttributeError):
        return option == "fastmath"


def _ignore_literals(compiled: Any) -> None:
    """Numba would compile a kernel afresh for each constant that another kernel passes to it."""
    if (resolve := getattr(compiled, "get_call_template", None)) is not None:
        compiled.get_call_template = lambda types, *rest: resolve(
            tuple(map(numba.types.unliteral, types)), *rest
        )


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic."""
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """Compile with freedom to reorder sums, so that they vectorise. NaN still propagates."""
    return _compile(function, fastmath={"reassoc", "contract"})


def borrowing_kernel(function: Function) -> Function:
    """For one that makes no array. It counts no references, which would dominate small calls."""
    return _compile(function, _nrt=False)
