"""Checked private copies of the user's vectors."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Dense, Vector
from sparsebox_kernels.vectors import all_finite

_FLOAT = np.dtype(np.float64)


def real_array(value: Any, name: str, copy: bool = True) -> Dense:
    """A writeable C-ordered float64 array of any shape, new unless `copy` is false."""
    if type(value) is np.ndarray and value.dtype == _FLOAT and (copy or value.flags.carray):
        return value.copy() if copy else value  # The usual case needs no further checks.
    if _has_masked(value):
        raise ValueError(
            f"{name} has masked entries, whose hidden values would be used. "
            "Leave them out, as with compressed(), or fill them."
        )
    try:
        array = np.asarray(value.toarray() if sp.issparse(value) else value)
        if value is not None and array.dtype.kind in "biufO":
            fresh = True if copy or not array.flags.writeable else None
            return np.array(array, dtype=np.float64, order="C", copy=fresh)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    found = "None" if value is None else f"of type {array.dtype}"
    raise TypeError(f"{name} must be an array of real numbers, but it is {found}.")


def _has_masked(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return not set(map(type, value)) <= {float, int} and any(map(_has_masked, value))
    return bool(np.ma.is_masked(value))


def unmasked(value: Any) -> Any:
    """Replace masked entries by NaN: `np.ma.log`, for one, masks values outside its domain."""
    if type(value) is np.ndarray or not np.ma.is_masked(value):
        return value
    return np.ma.filled(value.astype(float), np.nan)


def flattened(value: Any, grid: tuple[int, ...] | None) -> Any:
    """Flatten only an array that has the shape `grid`."""
    return np.ravel(value) if grid is not None and np.shape(value) == grid else value


def is_grid(value: Any) -> bool:
    """Whether `value` is a dense array with more than one axis longer than 1."""
    if type(value) is np.ndarray and value.ndim < 2:
        return False
    try:
        return not sp.issparse(value) and sum(length > 1 for length in np.shape(value)) > 1
    except ValueError:  # A ragged sequence has no shape.
        return False


def real_vector(value: Any, name: str, size: int | None = None, copy: bool = True) -> Vector:
    array = real_array(value, name, copy)
    if array.ndim == 1 and size in (None, array.size):
        return array
    if array.ndim > 1 and sum(length > 1 for length in array.shape) > 1:
        raise ValueError(f"{name} must be a vector, but it has shape {array.shape}.")
    if size is not None and array.size != size:
        raise ValueError(f"{name} has {array.size} entries where {size} are expected.")
    return array.reshape(-1)


def one_or_each(value: Vector | float) -> Vector:
    """Wrap a number as the one entry that a kernel takes for all."""
    return value if isinstance(value, np.ndarray) else np.array((value,), float)


def finite_vector(value: Any, name: str, size: int | None = None) -> Vector:
    vector = real_vector(value, name, size)
    if vector.size == 0:
        raise ValueError(f"{name} is empty.")
    if not all_finite(vector):
        raise ValueError(f"{name} must be finite. {describe_non_finite(vector, name)}")
    return vector


def describe_non_finite(array: Any, name: str) -> str:
    """Name the first NaN or infinity of a vector, dense matrix or CSR matrix; "" if none."""
    values = array.data if sp.issparse(array) else np.ravel(array)
    finite = np.isfinite(values)
    if finite.all():
        return ""
    first = int(finite.argmin())
    if sp.issparse(array):
        row, column = np.searchsorted(array.indptr, first, "right") - 1, array.indices[first]
    elif np.ndim(array) == 2:
        row, column = divmod(first, array.shape[1])
    else:
        entry = f"{name}[{first}]" if np.ndim(array) else name
        return f"{entry} is {values[first]}."
    return f"{name} is {values[first]} in row {row}, column {column}."
