"""Sparse L D L^T and L D U with diagonal pivots, computed a row at a time.

L and U^T have unit diagonals and share one pattern, which is given both by column (`column_starts`,
`rows`) and by row (`row_starts`, `columns`). `lower` and `upper` hold their values by column.
`elimination.entry_positions` describes `starts`, `neighbours`, `left` and `above`.
"""

import numpy as np

from ..jit import Indices, Vector, borrowing_kernel, kernel, unsigned

RELATIVE_PIVOT_TOLERANCE = 1e-14  # Of the magnitudes subtracted; a smaller pivot is rounding.


@kernel
def factor(
    column_starts: Indices,
    rows: Indices,
    row_starts: Indices,
    columns: Indices,
    starts: Indices,
    neighbours: Indices,
    left: Indices,
    above: Indices,
    data: Vector,
    floor: float,
    symmetric: bool,
    pivots: Vector,
    lower: Vector,
    upper: Vector,
) -> None:
    """Factor A. `pivots` holds A's diagonal on entry, and the reciprocals of D on return.

    A pivot below `floor`, or lost in rounding, is raised and takes the sign of A's diagonal entry.
    If A is `symmetric`, `upper` must be the same array as `lower`.
    """
    n = pivots.size
    ends, in_row = column_starts[:n].copy(), np.zeros(n)
    in_column = in_row if symmetric else np.zeros(n)
    for i in range(n):
        for k in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            j = unsigned(neighbours[k])
            in_row[j] = data[unsigned(left[k])] if left[k] >= 0 else 0.0
            if not symmetric:
                in_column[j] = data[unsigned(above[k])] if above[k] >= 0 else 0.0
        first, last = row_starts[i], row_starts[i + 1]
        if last - first > 1:
            _substitute(column_starts, ends, rows, upper, columns, first, last, in_row)
            if not symmetric:
                _substitute(column_starts, ends, rows, lower, columns, first, last, in_column)
        pivot, terms = pivots[i], 0.0
        for k in range(unsigned(first), unsigned(last)):
            j = unsigned(columns[k])
            end, term = unsigned(ends[j]), in_row[j] * pivots[j] * in_column[j]
            lower[end], upper[end] = in_row[j] * pivots[j], in_column[j] * pivots[j]
            pivot, terms = pivot - term, terms + abs(term)
            in_row[j] = in_column[j] = 0.0
            ends[j] += 1
        least = max(floor, RELATIVE_PIVOT_TOLERANCE * terms)
        pivots[i] = 1.0 / (pivot if abs(pivot) >= least else np.copysign(least, pivots[i]))


@borrowing_kernel
def _substitute(
    starts: Indices,
    ends: Indices,
    rows: Indices,
    values: Vector,
    columns: Indices,
    k: int,
    last: int,
    x: Vector,
) -> None:
    """Forward-substitute with the rows factored so far, for x nonzero only at `columns[k:last]`.

    Four adjacent columns with the same rows are applied together, which saves most scattering.
    """
    while k < last:
        j = columns[k]
        a = starts[j]
        alike = k + 3 < last and ends[j] - a == ends[j + 3] - starts[j + 3] + 3
        if not (alike and rows[a + 2] == j + 3):
            x0 = x[unsigned(j)]
            for q in range(unsigned(a), unsigned(ends[j])):
                x[unsigned(rows[q])] -= values[q] * x0
            k += 1
            continue
        b, c, d, x0 = starts[j + 1], starts[j + 2], starts[j + 3], x[j]
        x[j + 1] = x1 = x[j + 1] - values[a] * x0
        x[j + 2] = x2 = x[j + 2] - values[a + 1] * x0 - values[b] * x1
        x[j + 3] = x3 = x[j + 3] - values[a + 2] * x0 - values[b + 1] * x1 - values[c] * x2
        for q in range(ends[j + 3] - d):
            one = values[unsigned(a + 3 + q)] * x0 + values[unsigned(b + 2 + q)] * x1
            two = values[unsigned(c + 1 + q)] * x2 + values[unsigned(d + q)] * x3
            x[unsigned(rows[unsigned(d + q)])] -= one + two
        k += 4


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
