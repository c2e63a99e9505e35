"""Checked private copies of the user's vectors."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Dense, Vector


def real_array(value: Any, name: str, copy: bool = True) -> Dense:
    """A writeable C-ordered float64 array of any shape, new unless `copy` is false."""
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
    """Where a function masks its value, as `np.ma.log` does outside its domain, it has none."""
    return np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value


def flattened(value: Any, grid: tuple[int, ...] | None) -> Any:
    """An array of the grid's shape as a vector; anything else as it is."""
    return np.ravel(value) if grid is not None and np.shape(value) == grid else value


def is_grid(value: Any) -> bool:
    """Whether it is an array that is neither a row nor a column."""
    try:
        return not sp.issparse(value) and sum(length > 1 for length in np.shape(value)) > 1
    except ValueError:  # ragged
        return False


def real_vector(value: Any, name: str, size: int | None = None, copy: bool = True) -> Vector:
    """A vector from a scalar, a row or a column."""
    if copy and type(value) is np.ndarray and value.shape == (size,) and value.dtype == float:
        return value.copy()  # the usual case, spared the checks
    array = real_array(value, name, copy)
    if array.ndim > 1 and sum(length > 1 for length in array.shape) > 1:
        raise ValueError(f"{name} must be a vector, but it has shape {array.shape}.")
    if size is not None and array.size != size:
        raise ValueError(f"{name} has {array.size} entries where {size} are expected.")
    return array.reshape(-1)


def finite_vector(value: Any, name: str, size: int | None = None) -> Vector:
    vector = real_vector(value, name, size)
    if vector.size == 0:
        raise ValueError(f"{name} is empty.")
    if detail := describe_non_finite(vector, name):
        raise ValueError(f"{name} must be finite. {detail}")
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
        return f"{name}{f'[{first}]' if np.ndim(array) else ''} is {values[first]}."
    return f"{name} is {values[first]} in row {row}, column {column}."
