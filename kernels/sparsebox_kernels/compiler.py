"""Handing a kernel to Numba. Each private part of Numba that is used here has a fallback."""

import contextlib
import importlib
from collections.abc import Callable
from typing import Any

import numba

try:
    from .cache import KernelCache
except (ImportError, AttributeError, StopIteration):  # a later Numba has moved its private classes
    KernelCache = None  # type: ignore[assignment,misc]


def compile_kernel(function: Callable[..., Any], settings: dict[str, Any]) -> Any:
    """Return Numba's dispatcher, which compiles the function or loads it at its first call."""
    # Wrappers take time to compile. No kernel is called from C, and no private one from Python.
    is_private = function.__name__.startswith("_")
    settings = settings | {"no_cfunc_wrapper": True, "no_cpython_wrapper": is_private}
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
