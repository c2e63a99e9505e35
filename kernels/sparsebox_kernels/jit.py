"""How kernels are compiled, and the array types they take."""

import importlib
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .interpreted import Deferred

# A kernel has one signature, which its annotations state. The second part is Numba's name.
Vector = Annotated[NDArray[np.float64], "float64[::1]"]
Rows = Annotated[NDArray[np.float64], "float64[:, ::1]"]
Singles = Annotated[NDArray[np.float32], "float32[::1]"]
SingleRows = Annotated[NDArray[np.float32], "float32[:, ::1]"]
Indices = Annotated[NDArray[np.signedinteger[Any]], "int32[::1]"]
Table = Annotated[NDArray[np.signedinteger[Any]], "int32[:, ::1]"]
Longs = Annotated[NDArray[np.signedinteger[Any]], "int64[::1]"]
LongTable = Annotated[NDArray[np.signedinteger[Any]], "int64[:, ::1]"]
Flags = Annotated[NDArray[np.uint8], "uint8[::1]"]
Bytes = Annotated[NDArray[np.uint8], "Array(uint8, 1, 'C', readonly=True)"]
Mask = Annotated[NDArray[np.bool_], "boolean[::1]"]
Operator = Annotated[int, "uint8"]

# Numba tests every signed index for wrap-around, which blocks vectorisation.
unsigned: Any = np.uint64

SYMMETRY_RTOL = 1e-12  # Less asymmetry is rounding in the assembly, and refinement removes it.
ONE_ULP = 2.3e-16  # Just above epsilon, so adding ONE_ULP * |x| changes any normal number x.
TINY = 1e-300  # A floor for divisors, whose reciprocal is still finite.

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **settings: Any) -> Any:
    def dispatcher() -> Any:
        # Importing Numba takes a third of a short run, so the command puts it off.
        return importlib.import_module(".compiler", __package__).compile_kernel(function, settings)

    return Deferred(function, dispatcher) if Deferred.allowance > 0 else dispatcher()


def kernel(function: Function) -> Function:
    """Compile with strict IEEE arithmetic."""
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """Compile with freedom to reorder sums, so that they vectorise. NaN still propagates.

    Write a square as a product. Numba compiles `**` once for all callers, with the flags of the
    first, so the last bits would depend on the order in which kernels compile.
    """
    return _compile(function, fastmath={"reassoc", "contract"})


def borrowing_kernel(function: Function) -> Function:
    """Compile without reference counting, which dominates small calls. No array may be made."""
    return _compile(function, _nrt=False)
