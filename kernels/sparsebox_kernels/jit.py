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

# Kernels cast indices to this type. Numba tests every signed index for negative wrap-around, which
# blocks vectorisation.
unsigned: Any = np.uint64

# Tests of symmetry treat matrix entries a and b as equal if |a - b| <= SAME * |a|. So small a
# difference is rounding error from the assembly, and iterative refinement removes its effect.
SAME = 1e-12
# This is just above the relative spacing of doubles (2.2e-16), so that adding ONE_ULP * |x| to a
# nonzero normal number x always changes it.
ONE_ULP = 2.3e-16
# This is added to a divisor, or is its lower limit, so that the divisor is not zero and its
# reciprocal is finite.
TINY = 1e-300

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **settings: Any) -> Any:
    # Each wrapper takes time to compile. No kernel is called from C, and one with a private name is
    # called only by other kernels, so it needs no Python wrapper either.
    settings |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": function.__name__.startswith("_")}
    settings = {name: value for name, value in settings.items() if _is_known(name)}
    compiled: Any = numba.njit(nogil=True, error_model="numpy", **settings)(function)
    if compiled is function:  # NUMBA_DISABLE_JIT is set.
        return compiled
    _ignore_literals(compiled)
    if KernelCache is not None and hasattr(compiled, "_cache"):
        with contextlib.suppress(TypeError, AttributeError):
            # `cache=True` makes the same assignment, but with Numba's own cache class.
            compiled._cache = KernelCache(function)
            return compiled
    with contextlib.suppress(RuntimeError):  # Numba's own cache needs a folder that it can write to
        compiled.enable_caching()
    return compiled


def _is_known(option: str) -> bool:
    """Return whether this Numba has the option. Most are private to it, and only save time."""
    try:
        return hasattr(importlib.import_module("numba.core.cpu").CPUTargetOptions, option)
    except (ImportError, AttributeError):
        return option == "fastmath"


def _ignore_literals(compiled: Any) -> None:
    """Stop Numba from recompiling a kernel for each constant that another kernel passes to it."""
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
    """Compile without reference counting, which would dominate the time of small calls.

    The kernel must not allocate any array.
    """
    return _compile(function, _nrt=False)
