"""Symbolic analysis of a sparse factorisation whose pivots stay on the diagonal.

The graph is that of A + A^T: the neighbours of node i are `lists[indptr[i]:indptr[i + 1]]`.
`order[k]` is the node that is eliminated k-th, and `rank` is the inverse permutation. L is the
lower-triangular factor in that order. In the elimination tree, `parent[j]` is the row of the first
entry below the diagonal in column j of L.
"""

import numpy as np

from ..jit import Indices, kernel, unsigned

ROOT = -1  # The parent of a root. In work arrays it means "no node yet".


@kernel
def symmetric_graph(indptr: Indices, indices: Indices) -> tuple[Indices, Indices]:
    """The lists of neighbours in A + A^T, without the diagonal."""
    n = indptr.size - 1
    starts = np.zeros(n + 1, np.int64)
    for i in range(n):
        starts[i + 1] += indptr[i + 1] - indptr[i]
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            starts[unsigned(indices[k] + 1)] += 1
    for i in range(n):
        starts[i + 1] += starts[i]
    lists, cursor = np.empty(starts[n], np.int32), starts[:n].copy()
    for i in range(n):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            j = unsigned(indices[k])
            lists[cursor[i]] = j
            cursor[i] += 1
            lists[cursor[j]] = i
            cursor[j] += 1
    ends, seen, used = np.zeros(n + 1, np.int32), np.full(n, ROOT, np.int32), 0
    for i in range(n):
        seen[i] = i
        for k in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            if seen[unsigned(lists[k])] != i:
                seen[unsigned(lists[k])], lists[used] = i, lists[k]
                used += 1
        ends[i + 1] = used
    return ends, lists[:used]


@kernel
def elimination_tree(indptr: Indices, lists: Indices, order: Indices, rank: Indices) -> Indices:
    """Return `parent`, the elimination tree of the graph in the given order, by Liu's algorithm."""
    parent, ancestor = np.full(order.size, ROOT, np.int32), np.full(order.size, ROOT, np.int32)
    for i in range(order.size):
        for k in range(unsigned(indptr[order[i]]), unsigned(indptr[order[i] + 1])):
            j = rank[unsigned(lists[k])]
            while j < i:
                above, ancestor[j] = ancestor[j], i
                if above == ROOT:
                    parent[j], above = i, i
                j = above
    return parent


@kernel
def postorder(parent: Indices, order: Indices, rank: Indices) -> None:
    """Renumber the three arrays so that each subtree is contiguous, which does not change fill."""
    n = parent.size
    sizes, place, free = np.ones(n, np.int32), np.empty(n, np.int32), np.empty(n, np.int32)
    for j in range(n):
        if parent[j] != ROOT:
            sizes[parent[j]] += sizes[j]
    # Each node takes the highest number that is still free in its parent's range.
    top = n
    for j in range(n - 1, -1, -1):
        if parent[j] == ROOT:
            place[j], top = top - 1, top - sizes[j]
        else:
            place[j] = free[parent[j]] - 1
            free[parent[j]] -= sizes[j]
        free[j] = place[j]
    for j in range(n):
        rank[order[j]] = place[j]
        free[place[j]] = ROOT if parent[j] == ROOT else place[parent[j]]
    for j in range(n):
        order[rank[j]], parent[j] = j, free[j]


@kernel
def column_counts(
    indptr: Indices, lists: Indices, order: Indices, rank: Indices, parent: Indices
) -> Indices:
    """Count the entries below the diagonal in each column of L (Gilbert, Ng and Peyton 1994).

    Row i of L is a union of paths up the postordered tree to i. So mark +1 where a path starts and
    -1 where it meets the previous one, and sum over subtrees, in time nearly linear in nnz(A).
    """
    n = order.size
    counts, last, merged = np.zeros(n, np.int32), np.full(n, ROOT, np.int32), np.arange(n)
    for j in range(n):
        if last[j] != ROOT:
            counts[j] -= 1
        for k in range(unsigned(indptr[order[j]]), unsigned(indptr[order[j] + 1])):
            i = rank[unsigned(lists[k])]
            if i > j:
                counts[j] += 1
                meeting, last[i] = last[i], j
                if meeting != ROOT:
                    while merged[meeting] != meeting:
                        merged[meeting] = merged[merged[meeting]]
                        meeting = merged[meeting]
                    counts[meeting] -= 1
        if parent[j] != ROOT:
            merged[j] = parent[j]
    for j in range(n):
        if parent[j] != ROOT:
            counts[parent[j]] += counts[j]
    return counts


@kernel
def factor_pattern(
    starts: Indices, neighbours: Indices, parent: Indices, column_starts: Indices
) -> tuple[Indices, Indices, Indices]:
    """Return L's row indices by column, its row starts, and its column indices by row, sorted."""
    n, size = parent.size, column_starts[parent.size]
    rows, columns = np.empty(size, np.int32), np.empty(size, np.int32)
    row_starts, seen = np.zeros(n + 1, np.int32), np.full(n, ROOT, np.int32)
    cursor = column_starts[:n].copy()
    for i in range(n):
        seen[i], count = i, 0
        for k in range(unsigned(starts[i]), unsigned(starts[i + 1])):
            j = neighbours[k]
            while seen[j] != i:
                seen[j], rows[cursor[j]] = i, i
                cursor[j] += 1
                j, count = parent[j], count + 1
        row_starts[i + 1] = row_starts[i] + count
    cursor = row_starts[:n].copy()
    for j in range(n):
        for q in range(unsigned(column_starts[j]), unsigned(column_starts[j + 1])):
            columns[unsigned(cursor[unsigned(rows[q])])] = j
            cursor[unsigned(rows[q])] += 1
    return rows, row_starts, columns


@kernel
def entry_positions(
    indptr: Indices, indices: Indices, rank: Indices
) -> tuple[Indices, Indices, Indices, Indices]:
    """Return (`starts`, `neighbours`, `left`, `above`), which locate A's entries in pivot order.

    For k from `starts[i]` to `starts[i + 1] - 1` and j = `neighbours[k]` < i, the entries (i, j)
    and (j, i) are at `left[k]` and `above[k]` in A's data. A position of -1 means zero.
    """
    n = rank.size
    starts = np.zeros(n + 1, np.int32)
    for i in range(n):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            starts[max(rank[i], rank[unsigned(indices[k])]) + 1] += indices[k] != i
    for i in range(n):
        starts[i + 1] += starts[i]
    cursor = starts[:n].copy()
    table = np.empty((3, starts[n]), np.int32)
    neighbours, left, above = table[0], table[1], table[2]
    for i in range(n):
        for k in range(indptr[i], indptr[i + 1]):
            row, column = rank[i], rank[unsigned(indices[k])]
            if row != column:
                q = unsigned(cursor[max(row, column)])
                neighbours[q] = min(row, column)
                left[q], above[q] = (k, -1) if row > column else (-1, k)
                cursor[max(row, column)] += 1
    place, used, begin = np.full(n, -1, np.int32), 0, 0
    for i in range(n):  # Merge the records of the entries (i, j) and (j, i).
        end, starts[i] = starts[i + 1], used
        for q in range(begin, end):
            j = unsigned(neighbours[q])
            if place[j] < starts[i]:
                place[j], neighbours[used], left[used], above[used] = used, j, left[q], above[q]
                used += 1
            else:
                left[place[j]] = max(left[place[j]], left[q])
                above[place[j]] = max(above[place[j]], above[q])
        begin = end
    starts[n] = used
    return starts, neighbours[:used].copy(), left[:used].copy(), above[:used].copy()
