"""The bounds on the variables, and the ways users write them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy.optimize import Bounds

from sparsebox.core.types import Mask, Vector
from sparsebox.model.arrays import real_vector

NO_BOUND = 1e20

# How to read 2 by 2 bounds on two variables: as (min, max) pairs, as (lb, ub), or by their types.
TwoByTwo = Literal["pairs", "sides", "by type"]


@dataclass(frozen=True, eq=False)
class Box:
    lb: Vector
    ub: Vector

    @property
    def size(self) -> int:
        return self.lb.size

    @cached_property
    def fixed(self) -> Mask:
        return self.lb == self.ub

    def sides(self, part: slice) -> tuple[Vector, Vector]:
        return self.lb[part], self.ub[part]

    def project(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lb), self.ub)

    def shrunk_towards(self, x: Vector, fraction: float) -> "Box":
        """The points at most `fraction` of the way from x to each bound, rounding allowed for."""
        lb, ub = x + fraction * (self.lb - x), x + fraction * (self.ub - x)
        on_lower, on_upper = (lb <= self.lb) & (lb > -np.inf), (ub >= self.ub) & (ub < np.inf)
        return Box(np.where(on_lower, x, lb), np.where(on_upper, x, ub))

    def snapped(self, x: Vector, reach: Vector | float) -> Vector:
        """Put each entry that is within `reach` of its nearer bound on that bound."""
        below, above = x - self.lb, self.ub - x
        nearer = np.where(below <= above, self.lb, self.ub)
        return np.where(np.minimum(below, above) <= reach, nearer, x)

    def interior(self, x: Vector, margin: float = 0.01) -> Vector:
        """Move the entries that are on or past a bound inside; x itself if there are none.

        `margin` is relative to the size of the bound (1 at least), or to the width if that is less.
        """
        stuck = np.flatnonzero((x <= self.lb) | (x >= self.ub))
        if stuck.size == 0:
            return x
        inside = x.copy()
        inside[stuck] = Box(self.lb[stuck], self.ub[stuck]).pushed_inside(x[stuck], margin)
        return inside

    def pushed_inside(self, x: Vector, margin: float) -> Vector:
        """Keep every entry at least `margin`, measured as in `interior`, from its bounds."""
        width = self.ub - self.lb
        low, high = (
            margin * np.minimum(np.maximum(1.0, np.abs(b)), width) for b in (self.lb, self.ub)
        )
        return np.fmin(np.fmax(x, self.lb + low), self.ub - high)  # these ignore inf - inf


def parse_bounds(bounds: Any, n: int, two_by_two: TwoByTwo = "by type") -> Box:
    """Read a `Bounds`, a pair (lb, ub) of scalars or arrays, or n pairs (min, max)."""
    return parse_sides(*_split(bounds, n, two_by_two), n, "bounds")


def parse_sides(lower: Any, upper: Any, n: int, name: str) -> Box:
    lb, ub = _side(lower, n, f"{name}: lb", -np.inf), _side(upper, n, f"{name}: ub", np.inf)
    valid = (lb <= ub) & (lb < np.inf) & (ub > -np.inf)
    if not valid.all():
        i = int(valid.argmin())
        raise ValueError(f"{name}: no value lies between lb[{i}] = {lb[i]} and ub[{i}] = {ub[i]}.")
    return Box(lb, ub)


def _split(bounds: Any, n: int, two_by_two: TwoByTwo) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Bounds):
        return bounds.lb, bounds.ub
    if isinstance(bounds, str | dict | set) or (length := _length(bounds)) is None:
        raise TypeError("bounds must be a Bounds, a pair (lb, ub), or a (min, max) pair each.")
    if isinstance(bounds, np.ndarray) and bounds.shape == (n, 2) and n != 2:
        return bounds[:, 0], bounds[:, 1]
    pairs = length == n and all(_length(item) == 2 for item in bounds)
    if pairs and (n != 2 or _two_are_pairs(bounds, two_by_two)):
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
    if value is None:
        return np.full(n, absent)
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        value = [absent if entry is None else entry for entry in value]
    side = real_vector(value, name)
    if side.size not in (1, n):
        raise ValueError(f"{name} has {side.size} entries where 1 or {n} are expected.")
    huge = np.abs(side) >= NO_BOUND
    np.multiply(side, np.inf, out=side, where=huge)
    return side if side.size == n else np.full(n, side[0])
