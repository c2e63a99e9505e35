"""Patterns, assembly and residuals of CSR matrices."""

import numpy as np

from ..jit import SYMMETRY_RTOL, Indices, Mask, Vector, kernel, unsigned


@kernel
def is_canonical(indptr: Indices, indices: Indices, with_diagonal: bool) -> bool:
    """Whether every row is strictly increasing and, if asked, stores its diagonal entry."""
    for i in range(indptr.size - 1):
        previous, on_diagonal = -1, False
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            if indices[k] <= previous:
                return False
            previous = indices[k]
            on_diagonal |= previous == i
        if with_diagonal and not on_diagonal:
            return False
    return True


@kernel
def count_indices(indices: Indices, counts: Indices) -> None:
    """Add `np.bincount(indices)` to `counts`, without making a 64-bit copy of the indices."""
    for k in range(indices.size):
        counts[unsigned(indices[k])] += 1


@kernel
def locate(indptr: Indices, indices: Indices, rows: Indices, columns: Indices, out: Indices) -> int:
    """Find where each (row, column) is stored, -1 if nowhere; return how many are missing."""
    missing = 0
    for k in range(rows.size):
        low, end = indptr[rows[k]], indptr[rows[k] + 1]
        high = end
        while low < high:
            middle = (low + high) >> 1
            if indices[unsigned(middle)] < columns[k]:
                low = middle + 1
            else:
                high = middle
        if low < end and indices[low] == columns[k]:
            out[k] = low
        else:
            out[k] = -1
            missing += 1
    return missing


@kernel
def compress(
    rows: Indices, columns: Indices, width: int, indptr: Indices, indices: Indices, places: Indices
) -> int:
    """Build the CSR pattern of the entries (`rows[k]`, `columns[k]`), merging duplicates.

    `places[k]` gets the position of entry k in that pattern. Return the number of distinct entries.
    """
    ends = np.zeros(width + 1, np.int32)
    for k in range(columns.size):
        ends[unsigned(columns[k] + 1)] += 1
    for j in range(width):
        ends[j + 1] += ends[j]
    by_column = np.empty(rows.size, np.int32)
    for k in range(columns.size):
        by_column[unsigned(ends[unsigned(columns[k])])] = k
        ends[unsigned(columns[k])] += 1
    last = np.full(indptr.size - 1, -1, np.int32)
    # Visiting the entries by column sorts each row and brings duplicates together. `places` first
    # gets each entry's offset within its row, since the row starts are not yet known.
    for q in range(by_column.size):
        k = unsigned(by_column[q])
        i = unsigned(rows[k])
        indptr[i + unsigned(1)] += last[i] != columns[k]
        last[i], places[k] = columns[k], indptr[i + unsigned(1)] - 1
    for i in range(last.size):
        indptr[i + 1] += indptr[i]
    for k in range(rows.size):
        places[k] += indptr[unsigned(rows[k])]
        indices[unsigned(places[k])] = columns[k]
    return indptr[-1]


@kernel
def same_pattern(
    indptr: Indices, indices: Indices, other_indptr: Indices, other_indices: Indices
) -> bool:
    if indptr.size != other_indptr.size or indices.size != other_indices.size:
        return False
    differing = 0
    for i in range(indptr.size):
        differing |= indptr[i] ^ other_indptr[i]
    for k in range(indices.size):
        differing |= indices[k] ^ other_indices[k]
    return differing == 0


@kernel
def multiply(indptr: Indices, indices: Indices, data: Vector, x: Vector, out: Vector) -> None:
    """out = A x."""
    for i in range(out.size):
        total = 0.0
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            total += data[k] * x[unsigned(indices[k])]
        out[i] = total


@kernel
def add_transposed(indptr: Indices, indices: Indices, data: Vector, y: Vector, out: Vector) -> None:
    """out += A^T y."""
    for i in range(y.size):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            out[unsigned(indices[k])] += data[k] * y[i]


@kernel
def scatter_add(out: Vector, positions: Indices, factor: float, values: Vector) -> None:
    """out[positions] += factor * values, with repeated positions summed."""
    for k in range(positions.size):
        out[unsigned(positions[k])] += factor * values[k]


@kernel
def gather(values: Vector, positions: Indices, factor: float, out: Vector) -> None:
    """out = factor * values[positions]."""
    for k in range(positions.size):
        out[k] = factor * values[unsigned(positions[k])]


@kernel
def mirror_positions(indptr: Indices, indices: Indices, out: Indices) -> bool:
    """For each entry (i, j) find where (j, i) is stored; False if the pattern is unsymmetric."""
    n = indptr.size - 1
    cursor = np.empty(n, np.int32)
    for i in range(n):
        cursor[i] = indptr[i]
    for i in range(n):
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            if cursor[j] == indptr[j + 1] or indices[cursor[j]] != i:
                return False
            out[k] = cursor[j]
            cursor[j] += 1
    return True


@kernel
def is_symmetric(data: Vector, mirror: Indices) -> bool:
    k, nnz = 0, data.size
    while k < nnz and abs(data[k] - data[unsigned(mirror[k])]) <= SYMMETRY_RTOL * abs(data[k]):
        k += 1
    return k == nnz


@kernel
def symmetrise(indptr: Indices, indices: Indices, mirror: Indices, data: Vector) -> None:
    """Average A with its transpose in place; but if one triangle is zero, copy the other."""
    above = below = False
    for i in range(indptr.size - 1):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            above |= data[k] != 0 and indices[k] > i
            below |= data[k] != 0 and indices[k] < i
    share = 0.5 if above and below else 1.0
    for k in range(mirror.size):
        if mirror[k] > k:
            data[k] = data[unsigned(mirror[k])] = share * (data[k] + data[unsigned(mirror[k])])


@kernel
def scaled_residual(
    indptr: Indices, indices: Indices, data: Vector, x: Vector, b: Vector, out: Vector
) -> tuple[float, float, float]:
    """Set out = b - A x. Return the max-norms of out, |A| |x| and b, each row over its 1-norm."""
    error = terms = size = 0.0
    for i in range(b.size):
        residual, magnitude, weight = b[i], 0.0, 0.0
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            term = data[k] * x[unsigned(indices[k])]
            residual -= term
            magnitude += abs(term)
            weight += abs(data[k])
        out[i] = residual
        unit = 1.0 / weight if weight > 0 else 1.0
        error = max(error, abs(residual) * unit) if residual == residual else np.inf
        terms, size = max(terms, magnitude * unit), max(size, abs(b[i]) * unit)
    return error, terms, size


@kernel
def absolute_product(
    indptr: Indices, indices: Indices, data: Vector, x: Vector, out: Vector
) -> None:
    """out = |A| |x|."""
    for i in range(out.size):
        total = 0.0
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            total += abs(data[k] * x[unsigned(indices[k])])
        out[i] = total


@kernel
def row_maxima(indptr: Indices, data: Vector, out: Vector) -> None:
    """out_i = max_j |a_ij|."""
    for i in range(out.size):
        largest = 0.0
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            largest = max(largest, abs(data[k]))
        out[i] = largest


@kernel
def add_absolute_transposed(
    indptr: Indices, indices: Indices, data: Vector, y: Vector, out: Vector
) -> None:
    """out += |A|^T |y|."""
    for i in range(y.size):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            out[unsigned(indices[k])] += abs(data[k] * y[i])


@kernel
def gram(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    column_indptr: Indices,
    column_rows: Indices,
    column_positions: Indices,
    gram_indptr: Indices,
    gram_indices: Indices,
    out: Vector,
) -> None:
    """The values of A^T A in a known pattern, given where each column's entries are stored."""
    work = np.zeros(gram_indptr.size - 1)
    for j in range(work.size):
        for q in range(unsigned(column_indptr[j]), unsigned(column_indptr[j + 1])):
            row, value = column_rows[q], data[unsigned(column_positions[q])]
            for k in range(unsigned(indptr[row]), unsigned(indptr[row + 1])):
                work[unsigned(indices[k])] += value * data[k]
        for k in range(unsigned(gram_indptr[j]), unsigned(gram_indptr[j + 1])):
            out[k], work[unsigned(gram_indices[k])] = work[unsigned(gram_indices[k])], 0.0


@kernel
def scale(
    indptr: Indices, indices: Indices, data: Vector, left: Vector, right: Vector, out: Vector
) -> None:
    """The values of diag(left) A diag(right)."""
    for i in range(left.size):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            out[k] = left[i] * data[k] * right[unsigned(indices[k])]


@kernel
def add_column_squares(
    indptr: Indices, indices: Indices, data: Vector, weights: Vector, out: Vector
) -> None:
    """Add the squared column norms of diag(weights) A to out."""
    for i in range(weights.size):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            out[unsigned(indices[k])] += (weights[i] * data[k]) ** 2


@kernel
def mark_neighbours(
    indptr: Indices, indices: Indices, data: Vector, in_row: Mask, in_column: Mask
) -> None:
    """Mark the rows, and the columns, that have a nonzero entry off the diagonal."""
    for i in range(in_row.size):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            if data[k] != 0 and indices[k] != i:
                in_row[i] = in_column[unsigned(indices[k])] = True
