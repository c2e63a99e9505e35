"""The passes of limited-memory BFGS over its pairs of steps s and changes y in the gradient.

The pairs are rows of single precision, which halves their traffic. Sums are in double precision.
A kernel that takes `start` and `stop` works on that range of the entries.
"""

import math

import numpy as np

from ..jit import Flags, Longs, Rows, SingleRows, Vector, summing_kernel
from .paths import WORKING

_BLOCK = 2048  # So many entries of the vectors stay in the cache while the rows pass by.


@summing_kernel
def secant(
    x0: Vector, x1: Vector, g0: Vector, g1: Vector, flags: Flags, s: Vector, y: Vector
) -> tuple[float, float, float]:
    """Fill s and y, with zeros on the working set. Return s.s, s.y and y.y."""
    ss = sy = yy = 0.0
    for i in range(s.size):
        is_free = flags[i] < WORKING
        step, change = (x1[i] - x0[i]) * is_free, (g1[i] - g0[i]) * is_free
        s[i], y[i] = step, change
        ss, sy, yy = ss + step * step, sy + step * change, yy + change * change
    return ss, sy, yy


@summing_kernel
def update_diagonal(
    s: Vector,
    y: Vector,
    weights: tuple[float, float],
    floors: tuple[float, float],
    chance: float,
    steps: Vector,
    changes: Vector,
    diagonal: Vector,
) -> float:
    """Add to the running sums of s^2 and y^2, and set D to the root of their ratio; return y.Dy.

    Each sum is relative to its floor, and a factor of `chance` in their ratio is ignored.
    """
    kept, new = weights
    per_step, per_change = 1 / floors[0], 1 / floors[1]
    total = 0.0
    for i in range(s.size):
        square = y[i] * y[i] * (s[i] != 0)
        steps[i] = kept * steps[i] + new * s[i] * s[i]
        changes[i] = kept * changes[i] + new * square
        ratio = (steps[i] * per_step + 1) / (changes[i] * per_change + 1)
        diagonal[i] = math.sqrt(ratio / min(max(ratio, 1 / chance), chance))
        total += diagonal[i] * y[i] * y[i]
    return total


@summing_kernel
def products(rows: SingleRows, slots: Longs, a: Vector, b: Vector, start: int, stop: int) -> Rows:
    """Return the products of the chosen rows with a, and with b."""
    sums = np.zeros((2, slots.size))
    for first in range(start, stop, _BLOCK):
        part = slice(first, min(first + _BLOCK, stop))
        u, v = a[part], b[part]
        for j in range(slots.size):
            row, with_a, with_b = rows[slots[j], part], 0.0, 0.0
            for i in range(row.size):
                with_a += row[i] * u[i]
                with_b += row[i] * v[i]
            sums[0, j] += with_a
            sums[1, j] += with_b
    return sums


@summing_kernel
def add_rows(
    rows: SingleRows, slots: Longs, weights: Vector, out: Vector, start: int, stop: int
) -> None:
    """out += sum of weights[j] * rows[slots[j]]."""
    for first in range(start, stop, _BLOCK):
        part = slice(first, min(first + _BLOCK, stop))
        total = out[part]
        for j in range(slots.size):
            row, weight = rows[slots[j], part], weights[j]
            for i in range(row.size):
                total[i] += weight * row[i]
