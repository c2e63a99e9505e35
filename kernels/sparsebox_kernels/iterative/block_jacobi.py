"""A block Jacobi preconditioner for A^T A + I.

Each diagonal block belongs to a group of adjacent columns of A that have the same pattern. Column j
is in the group that starts at column `first[j]`. `lower[j]` is column j's row of the Cholesky
factor of that block, with the diagonal entry stored as its reciprocal.
"""

import math

import numpy as np

from ..jit import Indices, Rows, Vector, kernel, unsigned


@kernel
def group_columns(indptr: Indices, indices: Indices, largest: int, first: Indices) -> None:
    """Fill `first`, for groups of at most `largest` columns."""
    counts, followed = np.zeros(first.size, np.int32), np.zeros(first.size, np.int32)
    for i in range(indptr.size - 1):
        for k in range(indptr[i], indptr[i + 1]):
            counts[indices[k]] += 1
            followed[indices[k]] += k + 1 < indptr[i + 1] and indices[k + 1] == indices[k] + 1
    first[0] = 0
    for j in range(1, first.size):
        alike = 0 < counts[j] == counts[j - 1] == followed[j - 1]
        first[j] = first[j - 1] if alike and j - first[j - 1] < largest else j


@kernel
def factor_groups(
    indptr: Indices, indices: Indices, data: Vector, first: Indices, lift: float, lower: Rows
) -> None:
    """Factor each block into the zeroed `lower`, with diag(A^T A) multiplied by 1 + `lift`."""
    for k in range(indptr[-1]):
        j = unsigned(indices[k])
        place = indices[k] - first[j]
        for q in range(place + 1):
            lower[j, q] += data[k] * data[unsigned(k - place + q)]
    for j in range(first.size):
        place = j - first[j]
        for q in range(place + 1):
            value = lower[j, q] if q < place else 1 + (1 + lift) * lower[j, q]
            for p in range(q):
                value -= lower[j, p] * lower[first[j] + q, p]
            diagonal = 1 / math.sqrt(max(value, 1.0))
            lower[j, q] = value * lower[first[j] + q, q] if q < place else diagonal


@kernel
def solve_groups(first: Indices, lower: Rows, b: Vector) -> Vector:
    x = b.copy()
    for j in range(x.size):
        for q in range(j - first[j]):
            x[j] -= lower[j, q] * x[first[j] + q]
        x[j] *= lower[j, j - first[j]]
    for j in range(x.size - 1, -1, -1):
        x[j] *= lower[j, j - first[j]]
        for q in range(j - first[j]):
            x[first[j] + q] -= lower[j, q] * x[j]
    return x
