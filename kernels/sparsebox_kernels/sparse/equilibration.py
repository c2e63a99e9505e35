"""Diagonal scalings of sparse matrices, and the signs that make a matrix symmetric.

Ruiz's equilibration scales A to diag(left) A diag(right). Each pass divides `left[i]` by the square
root of the largest magnitude in row i of the scaled matrix, and `right[j]` likewise for column j.

A is in CSR form. `mirror[k]` is the position of the entry (j, i) if k is that of (i, j), and
`diagonal[i]` is the position of (i, i).
"""

import numpy as np

from ..jit import SYMMETRY_RTOL, Indices, Rows, Table, Vector, kernel, unsigned

_BALANCED = 4  # A pass that meets sizes within this factor of 1 changes no scale by a factor of 2.
_CG_TOLERANCE = 1e-6  # On r^T D^-1 r. Loose, as scales need only be good to a factor of two.


@kernel
def ruiz(
    indptr: Indices, indices: Indices, data: Vector, passes: int, left: Vector, right: Vector
) -> None:
    """Improve `left` and `right` until each row and column has a largest entry near 1."""
    in_rows, in_columns = np.empty(left.size), np.empty(right.size)
    for _ in range(passes):
        in_columns[:] = 0.0
        for i in range(left.size):
            largest = 0.0
            for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
                j = unsigned(indices[k])
                size = abs(data[k]) * (left[i] * right[j])
                largest, in_columns[j] = max(largest, size), max(in_columns[j], size)
            in_rows[i] = largest
        if max(_divide_by_root(left, in_rows), _divide_by_root(right, in_columns)) < _BALANCED:
            break


@kernel
def _divide_by_root(factors: Vector, sizes: Vector) -> float:
    """Divide `factors` by sqrt(sizes). Return the largest nonzero size or reciprocal of one."""
    largest = least = 1.0
    for i in range(factors.size):
        size = sizes[i] if sizes[i] > 0 else 1.0
        factors[i] /= np.sqrt(size)
        largest, least = max(largest, size), min(least, size)
    return max(largest, 1 / least)


@kernel
def symmetrising_signs(
    indptr: Indices, indices: Indices, data: Vector, mirror: Indices, signs: Vector
) -> bool:
    """Find signs for the rows that make the matrix symmetric; False if there are none."""
    signs[:] = 0.0
    queue = np.empty(signs.size, np.int32)
    end = seed = 0
    for front in range(signs.size):
        if front == end:  # The queue is empty, so start on a new connected component.
            while signs[seed]:
                seed += 1
            queue[end], signs[seed], end = seed, 1.0, end + 1
        i = queue[front]
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            j, value, image = unsigned(indices[k]), signs[i] * data[k], data[unsigned(mirror[k])]
            if value and not signs[j]:
                queue[end], signs[j], end = j, 1.0 if (value > 0) == (image > 0) else -1.0, end + 1
            if not abs(value - (signs[j] or 1.0) * image) <= SYMMETRY_RTOL * abs(value):
                return False
    return True


@kernel
def is_symmetric_with(
    indptr: Indices, indices: Indices, data: Vector, mirror: Indices, signs: Vector
) -> bool:
    """Whether the matrix is symmetric once its rows are multiplied by `signs`."""
    for i in range(signs.size):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            image = signs[unsigned(indices[k])] * data[unsigned(mirror[k])]
            if not abs(signs[i] * data[k] - image) <= SYMMETRY_RTOL * abs(image):
                return False
    return True


@kernel
def sign_zero_pivots(
    indptr: Indices, indices: Indices, mirror: Indices, diagonal: Indices, size: float, data: Vector
) -> None:
    """Replace each zero on the diagonal by +-size, with the sign of -a_ji a_ij / a_ii.

    That is the sign that eliminating a neighbour i would give to entry (j, j). The signs spread
    breadth first from the nonzero diagonal entries. A component without one starts from +size.
    """
    n = diagonal.size
    queue, end, seed = np.empty(n, np.int32), 0, 0
    for i in range(n):
        if data[diagonal[i]]:
            queue[end], end = i, end + 1
    for front in range(n):
        if end == n:
            break
        if front == end:
            while data[diagonal[seed]]:
                seed += 1
            queue[end], data[diagonal[seed]], end = seed, size, end + 1
        i = queue[front]
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            j, product = indices[k], data[k] * data[unsigned(mirror[k])]
            if product and not data[diagonal[j]]:
                data[diagonal[j]] = -size if (product > 0) == (data[diagonal[i]] > 0) else size
                queue[end], end = j, end + 1


@kernel
def fit_logarithms(
    terms: Table, logs: Vector, weights: Vector, free: Vector, steps: int, u: Vector
) -> Vector:
    """Reduce sum(weights * misfit^2) by updating u in place, and return the misfit.

    Here misfit = logs + u[terms[0]] + u[terms[1]] - u[terms[2]]. At most `steps` steps of conjugate
    gradients are taken, in the entries of u where `free` is 1.
    """
    diagonal = np.zeros(u.size)
    for k in range(logs.size):
        for side in range(3):
            diagonal[terms[side, k]] += weights[k]
    misfit = logs + u[terms[0]] + u[terms[1]] - u[terms[2]]
    direction, previous = np.zeros(u.size), np.inf
    for _ in range(steps):
        slopes = np.zeros(u.size)
        for k in range(logs.size):
            for side in range(3):  # The signs are +, + and -.
                slopes[terms[side, k]] += (1 - side // 2 * 2) * weights[k] * misfit[k]
        descent = np.where(diagonal > 0, -free * slopes / diagonal, 0.0)
        size = -np.sum(descent * slopes)
        if size < _CG_TOLERANCE:
            break
        direction, previous = descent + size / previous * direction, size
        change = direction[terms[0]] + direction[terms[1]] - direction[terms[2]]
        length = size / np.sum(weights * change * change)
        u += length * direction
        misfit += length * change
    return misfit


@kernel
def balanced_dense(
    indptr: Indices, indices: Indices, data: Vector, scale: Vector, out: Rows
) -> bool:
    """Fill the zeroed `out` with S A S, whose entries are at most 1; return False for a zero row.

    A is symmetric, and S = diag(`scale`) gets 1 / sqrt of the largest magnitude in each row.
    """
    for i in range(scale.size):
        largest = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            largest = max(largest, abs(data[k]))
        if largest == 0:
            return False
        scale[i] = 1 / np.sqrt(largest)
    for i in range(scale.size):
        for k in range(indptr[i], indptr[i + 1]):
            out[i, indices[k]] = scale[i] * data[k] * scale[indices[k]]
    return True


@kernel
def negative_pivots(ldl: Rows, pivots: Indices) -> int:
    """Count the negative eigenvalues from LAPACK's `sytrf`. Each 2 by 2 pivot has exactly one."""
    single = paired = 0
    for i in range(pivots.size):
        single += pivots[i] > 0 and ldl[i, i] < 0
        paired += pivots[i] <= 0
    return single + paired // 2
