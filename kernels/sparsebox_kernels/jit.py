"""How kernels are compiled, and the array types they take."""

import importlib
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .interpreted import Deferred

Vector = NDArray[np.float64]
Indices = NDArray[np.signedinteger[Any]]
Flags = NDArray[np.uint8]
Mask = NDArray[np.bool_]

# Kernels cast indices to this type. Numba tests every signed index for negative wrap-around, which
# blocks vectorisation.
unsigned: Any = np.uint64

# Tests of symmetry treat matrix entries a and b as equal if |a - b| <= SYMMETRY_RTOL * |a|. So
# small a difference is rounding error from the assembly, and iterative refinement removes its
# effect.
SYMMETRY_RTOL = 1e-12
# This is just above the relative spacing of doubles (2.2e-16), so that adding ONE_ULP * |x| to a
# nonzero normal number x always changes it.
ONE_ULP = 2.3e-16
# This is added to a divisor, or is its lower limit, so that the divisor is not zero and its
# reciprocal is finite.
TINY = 1e-300

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **settings: Any) -> Any:
    def dispatcher() -> Any:
        # Importing Numba takes a third of a short run, so the command puts it off until a kernel
        # must be compiled. Elsewhere this function is called as soon as the kernel is defined.
        return importlib.import_module(".compiler", __package__).compile_kernel(function, settings)

    return Deferred(function, dispatcher) if Deferred.allowance > 0 else dispatcher()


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
