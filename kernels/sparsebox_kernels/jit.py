"""How kernels are compiled, and the array types they take."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Indices = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.uint8]
Mask = NDArray[np.bool_]

# Numba tests every signed index for wrap-around, which blocks vectorisation.
unsigned: Any = np.uint64

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, fastmath: set[str]) -> Any:
    settings: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    try:
        return numba.njit(cache=True, **settings)(function)
    except RuntimeError:  # no writable place for the cache
        return numba.njit(**settings)(function)


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic."""
    return _compile(function, set())


def summing_kernel(function: Function) -> Function:
    """Compile with freedom to reorder sums, so that they vectorise. NaN still propagates."""
    return _compile(function, {"reassoc", "contract"})
