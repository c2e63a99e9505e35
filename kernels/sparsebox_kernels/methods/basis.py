"""Passes over the basis of the limited-memory reduced-Hessian method (Zhang 2023, section 3.4).

Column j of the basis B is stored as the row `basis[slots[j]]`. B = Z T, where Z has orthonormal
columns and is not stored, T is upper triangular, and `inverse` is T^-1. The vectors are zero on the
working set, which is the set of variables that are held at their bounds.

The passes go block by block, so that each long vector is read from memory once. A kernel that takes
`first` works on the entries of the basis from that index on, and is given only the matching slice
of its other vectors.
"""

import numpy as np

from ..jit import Flags, Longs, Rows, Vector, summing_kernel
from ..vectors import dot
from .paths import WORKING

BLOCK = 1024  # So many entries of every basis vector stay in the cache together.


@summing_kernel
def combine(basis: Rows, slots: Longs, weights: Vector, first: int, out: Vector) -> float:
    """out = sum of weights[j] * basis[slots[j]], where out may be one of them. Return |out|^2."""
    total, squares = np.empty(min(BLOCK, out.size)), 0.0
    for start in range(0, out.size, BLOCK):
        target = out[start : start + BLOCK]
        for i in range(target.size):
            total[i] = 0.0
        for j in range(slots.size):
            part, weight = basis[slots[j], first + start : first + start + target.size], weights[j]
            for i in range(part.size):
                total[i] += weight * part[i]
        for i in range(target.size):
            target[i] = total[i]
            squares += total[i] * total[i]
    return squares


@summing_kernel
def advance(
    basis: Rows,
    slots: Longs,
    first: int,
    x0: Vector,
    x1: Vector,
    g0: Vector,
    g1: Vector,
    flags0: Flags,
    flags1: Flags,
    load_gradient: bool,
    inverse: Rows,
    lost: Rows,
    dots: Rows,
) -> tuple[float, float, bool]:
    """Update the basis for the working set of x1, and take its products with the secant pair.

    Let s = x1 - x0 and y = g1 - g0, zeroed on that set, and let v be the last vector. Row j of
    `dots` gains vector j's products with v, s and y. With `load_gradient`, v first becomes g1 off
    the set, and each variable that joins it loses its row. Return s.y, y.y, and whether any did.
    """
    r = slots.size - 1
    s, y, z = np.empty(min(BLOCK, x0.size)), np.empty(min(BLOCK, x0.size)), np.empty(r)
    sy = yy = 0.0
    changed = False
    for start in range(0, x0.size, BLOCK):
        block = slice(start, start + BLOCK)
        columns = slice(first + start, first + min(start + BLOCK, x0.size))
        v, before, after = basis[slots[r], columns], flags0[block], flags1[block]
        a0, a1, b0, b1 = x0[block], x1[block], g0[block], g1[block]
        joined = 0
        for i in range(v.size):
            free = after[i] < WORKING
            s[i], y[i] = (a1[i] - a0[i]) * free, (b1[i] - b0[i]) * free
            sy += s[i] * y[i]
            yy += y[i] * y[i]
            joined += (before[i] < WORKING) & (not free)
        if load_gradient:
            for i in range(v.size):
                v[i] = b1[i] * (after[i] < WORKING)
        for i in range(v.size if joined and load_gradient else 0):
            if before[i] < WORKING <= after[i]:
                changed = True
                _remove_row(basis, slots, first + start + i, inverse, z, lost)
        for j in range(r + 1):
            part = basis[slots[j], columns]
            with_v = with_s = with_y = 0.0
            for i in range(part.size):
                with_v += part[i] * v[i]
                with_s += part[i] * s[i]
                with_y += part[i] * y[i]
            dots[j, 0] += with_v
            dots[j, 1] += with_s
            dots[j, 2] += with_y
    return sy, yy, changed


@summing_kernel
def _remove_row(basis: Rows, slots: Longs, row: int, inverse: Rows, z: Vector, lost: Rows) -> None:
    """Zero a row of B, and add z z^T to `lost`, where z is that row of Z."""
    for j in range(z.size):
        z[j] = 0.0
    for j in range(z.size):
        entry, basis[slots[j], row] = basis[slots[j], row], 0.0
        for k in range(z.size):
            z[k] += entry * inverse[j, k]
    for j in range(z.size):
        for k in range(z.size):
            lost[j, k] += z[j] * z[k]


@summing_kernel
def gram(basis: Rows, slots: Longs) -> Rows:
    """The upper triangle of B^T B."""
    out = np.zeros((slots.size, slots.size))
    for start in range(0, basis.shape[1], BLOCK):
        for j in range(slots.size):
            for k in range(j, slots.size):
                block = slice(start, start + BLOCK)
                out[j, k] += dot(basis[slots[j], block], basis[slots[k], block])
    return out
