"""The passes over a limited-memory basis, whose vectors are the rows `slots` of one array.

They go block by block, so each long vector comes from memory once. A kernel given `first` works
on the part of the basis that starts there, and gets only that part of its other vectors.
"""

import numpy as np

from ..jit import Flags, Indices, Vector, summing_kernel
from ..vectors import dot
from .paths import WORKING

BLOCK = 1024  # entries of each vector, so that a block of the whole basis stays in the cache


@summing_kernel
def combine(basis: Vector, slots: Indices, weights: Vector, first: int, out: Vector) -> float:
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
    basis: Vector,
    slots: Indices,
    first: int,
    x0: Vector,
    x1: Vector,
    g0: Vector,
    g1: Vector,
    flags0: Flags,
    flags1: Flags,
    load_gradient: bool,
    inverse: Vector,
    lost: Vector,
    dots: Vector,
) -> tuple[float, float, bool]:
    """Carry the basis to the working set of x1, and take its products with the new pair.

    Outside that set let s = x1 - x0, y = g1 - g0, and let v be the last vector, which is loaded
    with g1 if asked. Row j of `dots` gains vector j's products with v, s and y. Entries that join
    the set are zeroed, and `lost` gains z z^T for each such row z of Z = B `inverse`.
    Return s.y, y.y, and whether any joined.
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
def _remove_row(
    basis: Vector, slots: Indices, row: int, inverse: Vector, z: Vector, lost: Vector
) -> None:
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
def gram(basis: Vector, slots: Indices) -> Vector:
    """The upper triangle of B^T B."""
    out = np.zeros((slots.size, slots.size))
    for start in range(0, basis.shape[1], BLOCK):
        for j in range(slots.size):
            for k in range(j, slots.size):
                block = slice(start, start + BLOCK)
                out[j, k] += dot(basis[slots[j], block], basis[slots[k], block])
    return out
