"""Band LU with partial pivoting, computed directly from a CSR matrix A.

`order[i]` is the row and column of A that comes i-th, and `rank` is its inverse. `lower` and
`upper` are the bandwidths below and above the diagonal in that order. Each row is scaled to a
largest entry of 1 before it is eliminated.

The columns of L and the rows of U are packed end to end, each cut at its last nonzero, so a band
that is mostly empty costs little. Each row of U starts with the reciprocal of its pivot.
"""

import numpy as np

from ..jit import Indices, Table, Vector, kernel, unsigned

# Smaller entries count as zero, or decay along the band would reach the slow subnormal numbers.
NEGLIGIBLE = 1e-290
_MAX_UNROLLED_LENGTH = 12  # On so short a row of U, a vectorised loop costs more than it saves.
_SEARCH_DEPTH = 8  # In bandwidths. A 2-D grid outgrows the band after about one.


@kernel
def bandwidths(indptr: Indices, indices: Indices, rank: Indices) -> tuple[int, int]:
    lower = upper = 0
    for i in range(rank.size):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            offset = rank[unsigned(indices[k])] - rank[i]
            lower, upper = max(lower, -offset), max(upper, offset)
    return lower, upper


@kernel
def spreads_too_fast(indptr: Indices, indices: Indices, width: int) -> bool:
    """Whether a breadth-first search proves that no ordering has bandwidth `width`.

    In such a band, at most 2 d `width` + 1 nodes lie within distance d of any node.
    """
    n = indptr.size - 1
    seen = np.zeros(n, np.bool_)
    queue = np.empty(n, np.int32)
    queue[0], seen[n // 2] = n // 2, True
    head, tail = 0, 1
    for distance in range(1, _SEARCH_DEPTH * width):
        for _ in range(tail - head):
            for k in range(indptr[queue[head]], indptr[queue[head] + 1]):
                if not seen[indices[k]]:
                    queue[tail], seen[indices[k]] = indices[k], True
                    tail += 1
            head += 1
        if tail > 2 * distance * width + 1:
            return True
    return False


@kernel
def factor(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    order: Indices,
    rank: Indices,
    lower: int,
    upper: int,
    l_values: Vector,
    u_values: Vector,
    row_scale: Vector,
    steps: Table,
) -> int:
    """Factor A with its rows scaled to unit size; return the length of U, or 0 at a zero pivot.

    Row k of `steps` gets the pivot row, and the lengths of column k of L and of row k of U.
    """
    n, width = order.size, 2 * lower + upper + 1
    # A ring buffer keeps the active rows in the cache. Entry (i, j) is at origin[i & ring] + j.
    ring = 1
    while ring < lower:
        ring = 2 * ring + 1
    window = np.empty((ring + 1) * width)
    origin, last = np.empty(ring + 1, np.int64), np.empty(ring + 1, np.int64)
    loaded = bottom = l_size = u_size = 0
    # The last loaded row that starts in each column. No row past their running maximum is visited.
    reach = np.zeros(ring + 1, np.int64)
    for k in range(n):
        while loaded <= min(k + lower, n - 1):
            slot = unsigned(loaded & ring)
            start, stop = unsigned(indptr[order[loaded]]), unsigned(indptr[order[loaded] + 1])
            for j in range(width):
                window[unsigned((loaded & ring) * width + j)] = 0.0
            base = (loaded & ring) * width + lower - loaded
            first, end, largest = loaded, loaded, 0.0
            for q in range(start, stop):
                largest = max(largest, abs(data[q]))
            scale = 1.0 / largest if largest > NEGLIGIBLE else 1.0
            for q in range(start, stop):
                column = rank[unsigned(indices[q])]
                window[unsigned(base + column)] = scale * data[q]
                first, end = min(first, column), max(end, column)
            row_scale[loaded], origin[slot], last[slot] = scale, base, end
            reach[unsigned(first & ring)] = loaded
            loaded += 1

        slot = unsigned(k & ring)
        bottom, diagonal = max(bottom, k, reach[slot]), origin[slot] + k
        best, largest = k, abs(window[unsigned(diagonal)])
        for i in range(k + 1, bottom + 1):
            size = abs(window[unsigned(origin[unsigned(i & ring)] + k)])
            if size > largest:
                best, largest = i, size
        if not largest > NEGLIGIBLE:
            return 0

        # The pivot row moves out to U, and row k takes its place.
        other = unsigned(best & ring)
        source, end = origin[other] + k, last[other]
        short = end - k if end - k < _MAX_UNROLLED_LENGTH else 0
        for j in range(_MAX_UNROLLED_LENGTH):
            if j > short:
                break
            u_values[unsigned(u_size + j)] = window[unsigned(source + j)]
        for j in range(short + 1, end - k + 1):
            u_values[unsigned(u_size + j)] = window[unsigned(source + j)]
        if best != k:
            for j in range(max(end, last[slot]) - k + 1):
                window[unsigned(source + j)] = window[unsigned(diagonal + j)]
            last[other] = last[slot]
        inverse = 1.0 / u_values[unsigned(u_size)]
        u_values[unsigned(u_size)] = inverse

        for i in range(k + 1, bottom + 1):
            other = unsigned(i & ring)
            below = origin[other] + k
            multiplier = window[unsigned(below)] * inverse
            if abs(multiplier) < NEGLIGIBLE:
                multiplier = 0.0
            else:
                for j in range(1, _MAX_UNROLLED_LENGTH):
                    if j > short:
                        break
                    window[unsigned(below + j)] -= multiplier * u_values[unsigned(u_size + j)]
                for j in range(short + 1, end - k + 1):
                    window[unsigned(below + j)] -= multiplier * u_values[unsigned(u_size + j)]
                last[other] = max(last[other], end)
            l_values[unsigned(l_size)] = multiplier
            l_size += 1
        steps[k, 0], steps[k, 1], steps[k, 2] = best, bottom - k, end - k + 1
        u_size += end - k + 1
    return u_size


@kernel
def solve(
    l_values: Vector, u_values: Vector, row_scale: Vector, steps: Table, b: Vector, x: Vector
) -> None:
    """Solve with the output of `factor`, U cut to its length; b and x are in the factor's order."""
    for i in range(b.size):
        x[i] = row_scale[i] * b[i]
    start = 0
    for k in range(b.size):
        best, length = unsigned(steps[k, 0]), steps[k, 1]
        value = x[best]
        x[best] = x[k]
        if abs(value) < NEGLIGIBLE:
            x[k] = 0.0
        else:
            x[k] = value
            for j in range(length):
                x[unsigned(k + 1 + j)] -= value * l_values[unsigned(start + j)]
        start += length
    start = u_values.size
    for k in range(b.size - 1, -1, -1):
        value, length = x[unsigned(k)], steps[unsigned(k), 2]
        start -= length
        # Backwards, so that the newest unknown is needed last and the processor need not wait.
        for j in range(length - 1, 0, -1):
            value -= u_values[unsigned(start + j)] * x[unsigned(k + j)]
        if abs(value) < NEGLIGIBLE:
            x[unsigned(k)] = 0.0
        else:
            x[unsigned(k)] = value * u_values[unsigned(start)]
