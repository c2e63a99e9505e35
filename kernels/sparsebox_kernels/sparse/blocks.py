"""Independent blocks of a sparse matrix, and LU factors of a block-triangular one.

With its rows in the order `rows` and its columns in the order `diagonal`, A is block lower
triangular, and block b spans positions `starts[b]` to `starts[b + 1] - 1`. Only the diagonal blocks
are factored, by the method of Gilbert and Peierls (1988). A solve takes the blocks in turn:

    A_bb x_b = rhs_b - (sum over c < b of A_bc x_c).
"""

import numpy as np

from ..jit import Indices, Mask, Vector, borrowing_kernel, kernel, unsigned

_PIVOT_THRESHOLD = 1e-3  # As in KLU, a diagonal entry this share of the largest is still the pivot.


@kernel
def label_blocks(
    indptr: Indices, indices: Indices, links: Mask, of_row: Indices, of_column: Indices
) -> int:
    """Number the components that the marked entries connect, by union-find; return their count."""
    parent = np.arange(of_column.size).astype(np.int32)
    for i in range(of_row.size):
        root = -1
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            if not links[k]:
                continue
            j = indices[k]
            while parent[unsigned(j)] != j:
                parent[unsigned(j)] = parent[unsigned(parent[unsigned(j)])]
                j = parent[unsigned(j)]
            if root >= 0 and j != root:
                parent[max(j, root)] = min(j, root)
            root = j if root < 0 else min(j, root)
        of_row[i] = root
    count = 0
    # Each parent has a lower index than its children, so one pass labels every column.
    for j in range(of_column.size):
        of_column[j] = count if parent[j] == j else of_column[parent[j]]
        count += parent[j] == j
    for i in range(of_row.size):  # an empty row is a block of its own
        empty = of_row[i] < 0
        of_row[i] = count if empty else of_column[of_row[i]]
        count += empty
    return count


@kernel
def factor_blocks(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    rows: Indices,
    diagonal: Indices,
    starts: Indices,
    block_of: Indices,
    weights: Vector,
    floor: float,
    pointers: Indices,
    places: Indices,
    values: Vector,
    columns: Indices,
    pivots: Vector,
) -> bool:
    """Factor each diagonal block by rows; return False if `places` and `values` are too short.

    Step k eliminates row `rows[k]`, and prefers the pivot in column `diagonal[k]`. The chosen pivot
    has the value `pivots[k]` and the column `columns[k]`; `weights` scale the columns for that
    choice. In `places` and `values`, row k of L starts at `pointers[2 k]` and is indexed by step,
    and row k of U starts at `pointers[2 k + 1]` and is indexed by column.
    """
    n = rows.size
    step_of, seen = np.full(n, -1, np.int32), np.full(n, -1, np.int32)
    stack, cursor, reach = np.empty(n, np.int32), np.empty(n, np.int32), np.empty(n, np.int32)
    x, used, spare = np.zeros(n), 0, 0
    for k in range(n):
        block, top, pointers[2 * k] = block_of[diagonal[k]], n, used
        for entry in range(indptr[rows[k]], indptr[rows[k] + 1]):
            if block_of[indices[entry]] == block and data[entry] != 0:
                x[indices[entry]], stack[0] = data[entry], indices[entry]
                top = _reach(k, step_of, pointers, places, seen, stack, cursor, reach, top)
        if used + n - top > places.size:
            return False

        chosen, largest = -1, 0.0
        for t in range(top, n):
            j, step = reach[t], step_of[reach[t]]
            if step >= 0:
                multiplier = x[j] / pivots[step]
                places[used], values[used], x[j] = step, multiplier, 0.0
                used += 1
                for p in range(unsigned(pointers[2 * step + 1]), unsigned(pointers[2 * step + 2])):
                    x[unsigned(places[p])] -= multiplier * values[p]
            elif abs(x[j]) * weights[j] > largest:
                chosen, largest = j, abs(x[j]) * weights[j]
        j, spare = diagonal[k], max(spare, starts[block])
        if step_of[j] < 0 and abs(x[j]) * weights[j] >= _PIVOT_THRESHOLD * largest:
            chosen = j
        # If elimination has made the row zero, any unused column of its block can be the pivot.
        elif chosen < 0:
            while step_of[diagonal[spare]] >= 0:
                spare += 1
            chosen = diagonal[spare]
        pivots[k] = x[chosen] if largest > 0 else floor / weights[chosen]
        columns[k], step_of[chosen], x[chosen], pointers[2 * k + 1] = chosen, k, 0.0, used
        for t in range(top, n):
            if x[reach[t]] != 0:
                places[used], values[used], x[reach[t]] = reach[t], x[reach[t]], 0.0
                used += 1
    pointers[2 * n] = used
    return True


@borrowing_kernel
def _reach(
    k: int,
    step_of: Indices,
    pointers: Indices,
    places: Indices,
    seen: Indices,
    stack: Indices,
    cursor: Indices,
    reach: Indices,
    top: int,
) -> int:
    """Search U depth first from column `stack[0]`, and put the new columns before `reach[top]`.

    They are in topological order: each column follows all that update it. Return the new top.
    """
    depth = 0 if seen[stack[0]] != k else -1
    while depth >= 0:
        j, step = stack[depth], step_of[stack[depth]]
        if seen[j] != k:
            seen[j] = k
            cursor[depth] = pointers[2 * step + 1] if step >= 0 else 0
        position, end = cursor[depth], pointers[2 * step + 2] if step >= 0 else 0
        while position < end and seen[unsigned(places[unsigned(position)])] == k:
            position += 1
        if position < end:
            cursor[depth], stack[depth + 1] = position + 1, places[position]
            depth += 1
        else:
            top, depth = top - 1, depth - 1
            reach[top] = j
    return top


@kernel
def solve_blocks(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    rows: Indices,
    starts: Indices,
    pointers: Indices,
    places: Indices,
    values: Vector,
    columns: Indices,
    pivots: Vector,
    b: Vector,
    x: Vector,
) -> None:
    """Solve by block forward substitution. x must be zero on entry, so unsolved blocks add 0."""
    y = np.empty(b.size)
    for block in range(starts.size - 1):
        for k in range(starts[block], starts[block + 1]):
            value = b[rows[k]]
            for p in range(unsigned(indptr[rows[k]]), unsigned(indptr[rows[k] + 1])):
                value -= data[p] * x[unsigned(indices[p])]
            for p in range(unsigned(pointers[2 * k]), unsigned(pointers[2 * k + 1])):
                value -= values[p] * y[unsigned(places[p])]
            y[k] = value
        for k in range(starts[block + 1] - 1, starts[block] - 1, -1):
            value = y[k]
            for p in range(unsigned(pointers[2 * k + 1]), unsigned(pointers[2 * k + 2])):
                value -= values[p] * x[unsigned(places[p])]
            x[columns[k]] = value / pivots[k]
