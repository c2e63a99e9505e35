"""The ways users write bounds."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from scipy.optimize import Bounds

from sparsebox.core.arrays import flattened, real_vector
from sparsebox.core.box import NO_BOUND, Box
from sparsebox.core.types import Vector
from sparsebox_kernels.box import fill_bounds

# How to read 2 by 2 bounds: as two (min, max) "pairs", as the "sides" (lb, ub), or "by type", where
# a list of tuples is pairs and a tuple of lists or arrays is sides.
TwoByTwo = Literal["pairs", "sides", "by type"]


def parse_bounds(
    bounds: Any, n: int, two_by_two: TwoByTwo = "by type", grid: tuple[int, ...] | None = None
) -> Box:
    """Read a `Bounds`, a pair (lb, ub) of scalars or arrays, or n pairs (min, max)."""
    lower, upper = _split(list(bounds) if isinstance(bounds, Iterator) else bounds, n, two_by_two)
    return parse_sides(flattened(lower, grid), flattened(upper, grid), n, "bounds")


def parse_sides(lower: Any, upper: Any, n: int, name: str) -> Box:
    lower, upper = _side(lower, n, f"{name}: lb", -np.inf), _side(upper, n, f"{name}: ub", np.inf)
    lb, ub = np.empty(n), np.empty(n)
    if (i := fill_bounds(lower, upper, NO_BOUND, lb, ub)) >= 0:
        raise ValueError(f"{name}: no value lies between lb[{i}] = {lb[i]} and ub[{i}] = {ub[i]}.")
    return Box(lb, ub)


def _split(bounds: Any, n: int, two_by_two: TwoByTwo) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, (Bounds, Box)):
        return bounds.lb, bounds.ub
    if isinstance(bounds, str | dict | set) or (length := _length(bounds)) is None:
        raise TypeError("bounds must be a Bounds, a pair (lb, ub), or one (min, max) per variable.")
    if isinstance(bounds, np.ndarray) and bounds.shape == (n, 2) and n != 2:
        return bounds[:, 0], bounds[:, 1]
    pairs = length in (1, n) and all(_length(item) == 2 for item in bounds)
    if pairs and (length != 2 or _two_are_pairs(bounds, two_by_two)):
        return [item[0] for item in bounds], [item[1] for item in bounds]
    if length == 2:
        return bounds[0], bounds[1]
    raise ValueError(
        f"bounds must be (lb, ub) or {n} pairs (min, max), one per variable; it has {length} items."
    )


def _two_are_pairs(bounds: Any, two_by_two: TwoByTwo) -> bool:
    if two_by_two != "by type":
        return two_by_two == "pairs"
    if isinstance(bounds, list) and all(isinstance(item, tuple) for item in bounds):
        return True
    if isinstance(bounds, tuple) and all(isinstance(item, list | np.ndarray) for item in bounds):
        return False
    raise ValueError(
        "bounds is 2 by 2, which could mean (lb, ub) or two (min, max) pairs. Pass Bounds(lb, ub)."
    )


def _length(value: Any) -> int | None:
    try:
        return len(value)
    except TypeError:
        return None


def _side(value: Any, n: int, name: str, absent: float) -> Vector:
    """One side of the bounds, with 1 or n entries."""
    if value is None:
        return np.array([absent])
    if isinstance(value, (list, tuple)) or getattr(value, "dtype", None) == object:  # noqa: E721
        value = [absent if entry is None else entry for entry in value]
    side = real_vector(value, name)
    if side.size not in (1, n):
        raise ValueError(f"{name} has {side.size} entries where 1 or {n} are expected.")
    return side
