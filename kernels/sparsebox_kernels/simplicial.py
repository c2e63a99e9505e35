"""Sparse L D L^T and L D U with diagonal pivots, computed a row at a time.

L and U^T have unit diagonals and share one pattern, given both by column and by row. The entries
of A left of the diagonal in row i, and above it in column i, are `data[left[k]]` and
`data[above[k]]` for k from `starts[i]`; a position of -1 stands for zero.
"""

import numpy as np

from .jit import Indices, Vector, kernel, unsigned

# A pivot this small beside the terms that were summed for it is rounding error.
_CANCELLED = 1e-14


@kernel
def _safeguarded(pivot: float, terms: float, floor: float) -> float:
    """The pivot, or if it is too small, the least safe one with the sign of `floor`."""
    least = max(abs(floor), _CANCELLED * terms)
    return pivot if abs(pivot) >= least else np.copysign(least, floor)


@kernel
def factor_ldl(
    column_starts: Indices,
    rows: Indices,
    row_starts: Indices,
    columns: Indices,
    starts: Indices,
    neighbours: Indices,
    left: Indices,
    data: Vector,
    floors: Vector,
    pivots: Vector,
    lower: Vector,
) -> None:
    """`pivots` holds A's diagonal on entry, and the reciprocals of D on return."""
    n = pivots.size
    work, ends = np.zeros(n), column_starts[:n].copy()
    for i in range(n):
        for k in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            work[unsigned(neighbours[k])] = data[unsigned(left[k])]
        pivot, terms = pivots[i], 0.0
        for k in range(unsigned(row_starts[i]), unsigned(row_starts[i + 1])):
            j = unsigned(columns[k])
            value, work[j], end = work[j], 0.0, unsigned(ends[j])
            for q in range(unsigned(column_starts[j]), end):
                work[unsigned(rows[q])] -= lower[q] * value
            lower[end] = multiplier = value * pivots[j]
            pivot, terms = pivot - multiplier * value, terms + abs(multiplier * value)
            ends[j] += 1
        pivots[i] = 1.0 / _safeguarded(pivot, terms, floors[i])


@kernel
def factor_ldu(
    column_starts: Indices,
    rows: Indices,
    row_starts: Indices,
    columns: Indices,
    starts: Indices,
    neighbours: Indices,
    left: Indices,
    above: Indices,
    data: Vector,
    floors: Vector,
    pivots: Vector,
    lower: Vector,
    upper: Vector,
) -> None:
    """As `factor_ldl`."""
    n = pivots.size
    work, ends = np.zeros((n, 2)), column_starts[:n].copy()
    for i in range(n):
        for k in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            j = unsigned(neighbours[k])
            work[j, 0] = data[unsigned(left[k])] if left[k] >= 0 else 0.0
            work[j, 1] = data[unsigned(above[k])] if above[k] >= 0 else 0.0
        pivot, terms = pivots[i], 0.0
        for k in range(unsigned(row_starts[i]), unsigned(row_starts[i + 1])):
            j = unsigned(columns[k])
            in_row, in_column, end = work[j, 0], work[j, 1], unsigned(ends[j])
            work[j, 0] = work[j, 1] = 0.0
            for q in range(unsigned(column_starts[j]), end):
                work[unsigned(rows[q]), 0] -= upper[q] * in_row
                work[unsigned(rows[q]), 1] -= lower[q] * in_column
            lower[end], upper[end] = in_row * pivots[j], in_column * pivots[j]
            pivot, terms = pivot - lower[end] * in_column, terms + abs(lower[end] * in_column)
            ends[j] += 1
        pivots[i] = 1.0 / _safeguarded(pivot, terms, floors[i])


@kernel
def solve(
    column_starts: Indices,
    rows: Indices,
    order: Indices,
    lower: Vector,
    pivots: Vector,
    upper: Vector,
    b: Vector,
    out: Vector,
) -> None:
    x = np.empty(b.size)
    for j in range(x.size):
        x[j] = b[unsigned(order[j])]
    for j in range(x.size):
        value = x[j]
        for q in range(unsigned(column_starts[j]), unsigned(column_starts[j + 1])):
            x[unsigned(rows[q])] -= lower[q] * value
    for j in range(x.size - 1, -1, -1):
        value = x[j] * pivots[j]
        for q in range(unsigned(column_starts[j]), unsigned(column_starts[j + 1])):
            value -= upper[q] * x[unsigned(rows[q])]
        x[j] = out[unsigned(order[j])] = value
