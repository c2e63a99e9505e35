"""Reductions and updates of vectors.

These avoid BLAS, whose spinning threads would take the cores from the next factorisation.
"""

import math

import numpy as np

from .jit import Vector, kernel, summing_kernel

_MAX_SAFE_SUM_OF_SQUARES = 1e280  # Beyond it or its reciprocal, squares may overflow or underflow.


@summing_kernel
def dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(a.size):
        total += a[i] * b[i]
    return total


@summing_kernel
def sum_abs(a: Vector) -> float:
    total = 0.0
    for i in range(a.size):
        total += abs(a[i])
    return total


@kernel
def max_abs(a: Vector) -> float:
    """The max-norm, which is NaN if any entry is."""
    # Magnitudes sort as their bit patterns do, with NaN last, and an integer maximum vectorises.
    bits = a.view(np.int64)
    largest = 0
    for i in range(bits.size):
        largest = max(largest, bits[i] & 0x7FFFFFFFFFFFFFFF)
    return np.int64(largest).view(np.float64)


@kernel
def max_relative(change: Vector, x: Vector, floor: float) -> float:
    """Return max |change| / (|x| + floor), which is NaN if any ratio is."""
    largest = 0.0
    for i in range(x.size):
        ratio = abs(change[i]) / (abs(x[i]) + floor)
        largest = ratio if ratio > largest or ratio != ratio else largest
    return largest


@kernel
def are_close(a: Vector, b: Vector, rtol: float) -> bool:
    """Whether |a - b| <= rtol |b| in every entry."""
    close = True
    for i in range(a.size):
        close &= abs(a[i] - b[i]) <= rtol * abs(b[i])
    return close


@kernel
def add_multiple(y: Vector, factor: float, x: Vector) -> None:
    """y += factor * x."""
    for i in range(y.size):
        y[i] += factor * x[i]


@kernel
def scale_and_add(y: Vector, factor: float, x: Vector) -> None:
    """y = factor * y + x."""
    for i in range(y.size):
        y[i] = factor * y[i] + x[i]


@summing_kernel
def secant_products(x0: Vector, x1: Vector, g0: Vector, g1: Vector) -> tuple[float, float]:
    """s.s and s.y, for s = x1 - x0 and y = g1 - g0."""
    ss = sy = 0.0
    for i in range(x0.size):
        s = x1[i] - x0[i]
        ss += s * s
        sy += s * (g1[i] - g0[i])
    return ss, sy


def norm(a: Vector) -> float:
    """The Euclidean norm, safe from overflow and underflow."""
    squares = dot(a, a)
    if 1 / _MAX_SAFE_SUM_OF_SQUARES < squares < _MAX_SAFE_SUM_OF_SQUARES:
        return math.sqrt(squares)
    largest = max_abs(a)
    if not 0 < largest < math.inf:
        return largest
    scaled = a / largest
    return largest * math.sqrt(dot(scaled, scaled))


def all_finite(a: Vector) -> bool:
    return max_abs(a) < math.inf
