"""Sparse L D L^T and L D U with diagonal pivots, right-looking, on BLAS (Ng and Peyton 1993).

Supernode s has the columns `first[s]` to `first[s + 1] - 1` of L, and `owner` maps a column to its
supernode. Its rows are `rows[row_starts[s]:row_starts[s + 1]]`, sorted, and begin with its own
columns. Its values are a dense *panel*, stored by rows in `lower` from `offsets[s]` on. `upper`
holds U^T in the same way. Both have unit diagonals, which are not read.
`elimination.entry_positions` describes `starts` and `neighbours`.
"""

import numpy as np

from ..jit import Indices, Longs, Rows, Vector, kernel, summing_kernel, unsigned
from .simplicial import RELATIVE_PIVOT_TOLERANCE

_MAX_WIDTH = 96  # Wider panels gain little in BLAS, and cost more to factor.
_ZERO_SHARE, _FEW_ZEROS = 0.1, 64  # A panel may store this share of zeros, or this many.
_MIN_BLAS_WORK = 1000  # Fewer multiplications are not worth a call of BLAS.


@kernel
def partition(parent: Indices, counts: Indices) -> Indices:
    """Return `first`, from the postordered elimination tree and the column counts."""
    first = np.zeros(parent.size + 1, np.int32)
    count, entries = 0, counts[0] + 1
    for j in range(1, parent.size):
        width, entries = j + 1 - first[count], entries + counts[j] + 1
        zeros = width * counts[j] + width * (width + 1) // 2 - entries
        if (
            parent[j - 1] != j
            or width > _MAX_WIDTH
            or zeros > max(_ZERO_SHARE * entries, _FEW_ZEROS)
        ):
            count, entries = count + 1, counts[j] + 1
            first[count] = j
    first[count + 1] = parent.size
    return first[: count + 2].copy()


@kernel
def panels(
    first: Indices, parent: Indices, starts: Indices, neighbours: Indices
) -> tuple[Indices, Longs, Indices, Longs]:
    """Return `owner`, `row_starts`, `rows` and `offsets`.

    Row i of L lies on the tree paths from its entries to i. One walk counts, and a second fills.
    """
    count = first.size - 1
    owner, rows = np.empty(parent.size, np.int32), np.empty(0, np.int32)
    row_starts, offsets = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    for s in range(count):
        owner[first[s] : first[s + 1]] = s
    for fills in range(2):
        seen, cursor = np.full(count, -1, np.int32), row_starts[:count].copy()
        for i in range(parent.size):
            for k in range(starts[i] - 1, starts[i + 1]):
                s = owner[i if k < starts[i] else neighbours[k]]
                while seen[s] != i:
                    if fills:
                        rows[cursor[s]] = i
                    seen[s], cursor[s] = i, cursor[s] + 1
                    s = s if s == owner[i] else owner[parent[first[s + 1] - 1]]
        if not fills:
            for s in range(count):
                row_starts[s + 1] = row_starts[s] + cursor[s]
                offsets[s + 1] = offsets[s] + cursor[s] * (first[s + 1] - first[s])
            rows = np.empty(row_starts[count], np.int32)
    return owner, row_starts, rows, offsets


@kernel
def places(
    first: Indices,
    owner: Indices,
    row_starts: Longs,
    rows: Indices,
    offsets: Longs,
    starts: Indices,
    neighbours: Indices,
) -> Longs:
    """The position in the panels of each entry of the matrix."""
    found, cursor = np.empty(neighbours.size, np.int64), row_starts.copy()
    for i in range(owner.size):
        for k in range(starts[i], starts[i + 1]):
            j, s = neighbours[k], owner[neighbours[k]]
            while rows[cursor[s]] != i:
                cursor[s] += 1
            width = first[s + 1] - first[s]
            found[k] = offsets[s] + (cursor[s] - row_starts[s]) * width + j - first[s]
    return found


@kernel
def factor(
    first: Indices,
    owner: Indices,
    row_starts: Longs,
    rows: Indices,
    offsets: Longs,
    floor: float,
    symmetric: bool,
    pivots: Vector,
    lower: Vector,
    upper: Vector,
) -> None:
    """Factor in place. `pivots` holds the diagonal on entry, and D on return.

    A pivot below `floor`, or lost in rounding, is raised and takes the sign of the diagonal entry.
    If the matrix is `symmetric`, `upper` must be the same array as `lower`.
    """
    tallest = 0
    for s in range(first.size - 1):
        tallest = max(tallest, row_starts[s + 1] - row_starts[s])
    space, targets = np.empty((3, tallest * _MAX_WIDTH)), np.empty(tallest, np.int64)
    signs, terms = pivots.copy(), np.zeros(pivots.size)
    for s in range(first.size - 1):
        own, width = rows[row_starts[s] : row_starts[s + 1]], first[s + 1] - first[s]
        shape, size = (own.size, np.int64(width)), own.size * width
        left = lower[offsets[s] : offsets[s + 1]].reshape(shape)
        right = upper[offsets[s] : offsets[s + 1]].reshape(shape)
        scaled_left = space[0, :size].reshape(shape)
        scaled_right = scaled_left if symmetric else space[1, :size].reshape(shape)
        scaled = scaled_left, scaled_right
        _factor_panel(left, right, scaled, own, floor, symmetric, signs, terms, pivots)
        begin = np.int64(width)
        while begin < own.size:  # Update each later supernode t that owns some of these rows.
            t, end = owner[own[begin]], begin
            while end < own.size and own[end] < first[t + 1]:
                end += 1
            place, span = row_starts[t], first[t + 1] - first[t]
            for q in range(begin, own.size):
                while rows[place] != own[q]:
                    place += 1
                targets[q] = offsets[t] + (place - row_starts[t]) * span - first[t]
            run = own[begin:end], targets[begin : own.size], space[2]
            _subtract_product(left[begin:], scaled_right[begin:end], *run, lower)
            if not symmetric:
                _subtract_product(right[begin:], scaled_left[begin:end], *run, upper)
            begin = end


@summing_kernel
def _factor_panel(
    left: Rows,
    right: Rows,
    scaled: tuple[Rows, Rows],
    own: Indices,
    floor: float,
    symmetric: bool,
    signs: Vector,
    terms: Vector,
    pivots: Vector,
) -> None:
    """Turn the panels into L and U^T, put L D and U^T D in `scaled`, and update later pivots."""
    width = left.shape[1]
    gains = np.empty(width)
    for q in range(width):
        _substitute(left, right, scaled[0], q, q + 1, q)
        if not symmetric:
            _substitute(right, left, scaled[1], q, q + 1, q)
        _finish_rows(left, right, scaled, own, gains[:q], q, q + 1, terms, pivots)
        i = own[q]
        least = max(floor, RELATIVE_PIVOT_TOLERANCE * terms[i])
        pivots[i] = pivots[i] if abs(pivots[i]) >= least else np.copysign(least, signs[i])
        gains[q] = 1 / pivots[i]
    _substitute(left, right, scaled[0], width, own.size, width)
    if not symmetric:
        _substitute(right, left, scaled[1], width, own.size, width)
    _finish_rows(left, right, scaled, own, gains, width, own.size, terms, pivots)


@summing_kernel
def _substitute(panel: Rows, other: Rows, out: Rows, begin: int, end: int, width: int) -> None:
    """Solve out U = panel for these rows, where U^T is the top of `other`. Four share each pass."""
    last = end - 1
    for q in range(begin, end, 4):
        a, b, c, d = q, min(q + 1, last), min(q + 2, last), min(q + 3, last)
        for j in range(width):
            w = x = y = z = 0.0
            for k in range(unsigned(j)):
                u = other[j, k]
                w, x = w + out[a, k] * u, x + out[b, k] * u
                y, z = y + out[c, k] * u, z + out[d, k] * u
            out[a, j], out[b, j] = panel[a, j] - w, panel[b, j] - x
            out[c, j], out[d, j] = panel[c, j] - y, panel[d, j] - z


@summing_kernel
def _finish_rows(
    left: Rows,
    right: Rows,
    scaled: tuple[Rows, Rows],
    own: Indices,
    gains: Vector,
    begin: int,
    end: int,
    terms: Vector,
    pivots: Vector,
) -> None:
    """Divide these rows by D, and subtract their part from their own pivots."""
    by_left, by_right = scaled
    for q in range(begin, end):
        total = size = 0.0
        for j in range(gains.size):
            term = by_left[q, j] * gains[j] * by_right[q, j]
            total, size = total + term, size + abs(term)
        for j in range(gains.size):
            left[q, j] = by_left[q, j] * gains[j]
        for j in range(gains.size):
            right[q, j] = by_right[q, j] * gains[j]
        pivots[own[q]] -= total
        terms[own[q]] += size


@summing_kernel
def _subtract_product(
    a: Rows, b: Rows, columns: Indices, targets: Longs, space: Vector, out: Vector
) -> None:
    """Subtract entry (q, p) of a b^T from `out[targets[q] + columns[p]]`."""
    height, count, width = a.shape[0], b.shape[0], a.shape[1]
    product = space[: height * count].reshape((height, count))
    if height * count * width >= _MIN_BLAS_WORK:
        np.dot(a, b.T, product)
    else:
        for q in range(height):
            for p in range(count):
                total = 0.0
                for j in range(width):
                    total += a[q, j] * b[p, j]
                product[q, p] = total
    for q in range(height):
        if columns[count - 1] - columns[0] == count - 1:
            row = out[targets[q] + columns[0] :]
            for p in range(count):
                row[p] -= product[q, p]
        else:
            for p in range(count):
                out[unsigned(targets[q] + columns[p])] -= product[q, p]


@summing_kernel
def solve(
    first: Indices,
    owner: Indices,
    row_starts: Longs,
    rows: Indices,
    offsets: Longs,
    pivots: Vector,
    lower: Vector,
    upper: Vector,
    x: Vector,
) -> None:
    """Overwrite the reordered right side x with the solution."""
    for s in range(first.size - 1):
        part, width = x[first[s] : first[s + 1]], first[s + 1] - first[s]
        for q in range(row_starts[s + 1] - row_starts[s]):
            row, total = lower[offsets[s] + q * width :], 0.0
            for j in range(unsigned(min(q, width))):
                total += row[j] * part[j]
            x[rows[row_starts[s] + q]] -= total
    for i in range(x.size):
        x[i] /= pivots[i]
    for s in range(first.size - 2, -1, -1):
        part, width = x[first[s] : first[s + 1]], first[s + 1] - first[s]
        for q in range(row_starts[s + 1] - row_starts[s] - 1, -1, -1):
            row, known = upper[offsets[s] + q * width :], x[rows[row_starts[s] + q]]
            for j in range(unsigned(min(q, width))):
                part[j] -= row[j] * known
