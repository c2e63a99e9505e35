"""The passes of flexible GMRES, and the product for conjugate gradients on the normal equations.

GMRES (Saad 1993) builds the Arnoldi relation A Z = V H. The orthonormal columns of V are the rows
of `basis`, the preconditioned vectors Z are the rows of `directions`, and column j of the
Hessenberg matrix H is `columns[j]`. Givens rotations (`cosines`, `sines`) make H triangular, and
are also applied to `right`, which starts as |r0| e_1 for the initial residual r0. The correction is
Z y, where y minimises | |r0| e_1 - H y |.
"""

import math

from ..jit import Indices, Rows, Vector, kernel, summing_kernel, unsigned


@summing_kernel
def orthogonalise(basis: Rows, k: int, column: Vector) -> None:
    """Make `basis[k + 1]` a unit vector orthogonal to those before, by modified Gram-Schmidt.

    The coefficients go in `column`. Each pass also forms the product that the next one needs.
    """
    w, product = basis[k + 1], 0.0
    for i in range(w.size):
        product += w[i] * basis[0, i]
    for j in range(k + 1):
        column[j], overlap, product = product, product, 0.0
        this, following = basis[j], basis[min(j + 1, k)]
        for i in range(w.size):
            w[i] -= overlap * this[i]
            product += w[i] * following[i]
    squares = 0.0
    for i in range(w.size):
        squares += w[i] * w[i]
    column[k + 1] = math.sqrt(squares)
    gain = 1 / column[k + 1] if squares > 0 else 0.0
    for i in range(w.size):
        w[i] *= gain


@kernel
def rotate(column: Vector, k: int, cosines: Vector, sines: Vector, right: Vector) -> None:
    """Make the Hessenberg matrix triangular by rotations. |right[k + 1]| is the residual norm."""
    for j in range(k):
        a, b = column[j], column[j + 1]
        column[j], column[j + 1] = cosines[j] * a + sines[j] * b, cosines[j] * b - sines[j] * a
    length = math.hypot(column[k], column[k + 1])
    cosines[k], sines[k] = column[k] / length, column[k + 1] / length
    column[k], right[k], right[k + 1] = length, cosines[k] * right[k], -sines[k] * right[k]


@summing_kernel
def combine(columns: Rows, right: Vector, directions: Rows, count: int, out: Vector) -> None:
    """Solve the triangular system, and add that combination of the directions to `out`."""
    for j in range(count - 1, -1, -1):
        share = right[j] / columns[j, j]
        for i in range(j):
            right[i] -= share * columns[j, i]
        for i in range(out.size):
            out[i] += share * directions[j, i]


@kernel
def normal_product(indptr: Indices, indices: Indices, data: Vector, v: Vector) -> Vector:
    """Return (A^T A + I) v, computed in one pass over A."""
    out = v.copy()
    for i in range(indptr.size - 1):
        start, end, image = unsigned(indptr[i]), unsigned(indptr[i + 1]), 0.0
        for k in range(start, end):
            image += data[k] * v[unsigned(indices[k])]
        for k in range(start, end):
            out[unsigned(indices[k])] += data[k] * image
    return out
