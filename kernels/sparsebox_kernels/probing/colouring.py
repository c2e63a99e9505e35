"""Finite differences of a sparse Jacobian by column colouring.

Columns that share no row get the same colour, and their variables are perturbed together. With h
the vector of the steps h_j of one colour, one evaluation gives every entry of its columns:

    J_ij = (f_i(x + h) - f_i(x)) / h_j,  where j is the only column of that colour in row i.
"""

import numpy as np

from ..jit import TINY, Indices, Vector, kernel, unsigned


@kernel
def colour_columns(
    indptr: Indices, indices: Indices, column_indptr: Indices, column_indices: Indices, out: Indices
) -> int:
    """Give each column the first colour unused in its rows; return the number of colours."""
    forbidden_for = np.full(out.size + 1, -1, np.int32)
    count = 0
    for column in range(out.size):
        for k in range(column_indptr[column], column_indptr[column + 1]):
            row = column_indices[k]
            for q in range(indptr[row], indptr[row + 1]):
                if indices[q] >= column:
                    break
                forbidden_for[out[indices[q]]] = column
        colour = 0
        while forbidden_for[colour] == column:
            colour += 1
        out[column] = colour
        count = max(count, colour + 1)
    return count


@kernel
def quotients(
    moved_f: Vector,
    f: Vector,
    rows: Indices,
    owners: Indices,
    steps: Vector,
    out: Vector,
    effect: Vector,
) -> None:
    """Compute the difference quotients of one colour, for the entries (`rows[k]`, `owners[k]`).

    `effect[j]` is raised to the largest relative change in f that the step in column j caused.
    """
    for k in range(rows.size):
        row, owner = unsigned(rows[k]), unsigned(owners[k])
        change = moved_f[row] - f[row]
        out[k] = change / steps[owner]
        effect[owner] = max(effect[owner], abs(change) / (abs(f[row]) + TINY))
