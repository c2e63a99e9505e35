"""Groups of columns that one difference can estimate together."""

import numpy as np

from .jit import Indices, kernel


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
