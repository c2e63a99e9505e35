"""The coarse levels of aggregation multigrid, after Notay 2010.

`group[i]` is the coarse unknown that i belongs to, or -1. The members of group g are
`members[starts[g]:starts[g + 1]]`.
"""

import numpy as np

from ..jit import Indices, Vector, kernel, unsigned

_STRONG = 0.25  # of a row's best coupling: Notay's beta
_CLEARLY = 1.2  # a later neighbour must be this much better, which keeps a grid's groups regular


@kernel
def widest_front(indptr: Indices, indices: Indices) -> int:
    """The largest level of a breadth-first search, which is a separator of the graph."""
    n = indptr.size - 1
    seen, queue = np.zeros(n, np.bool_), np.empty(n, np.int32)
    head = tail = widest = 0
    for root in range(n):
        if not seen[root]:
            queue[tail], seen[root] = root, True
            tail += 1
        while head < tail:
            widest, first, head = max(widest, tail - head), head, tail
            for q in range(unsigned(first), unsigned(head)):
                i = unsigned(queue[q])
                for k in range(unsigned(indptr[i]), unsigned(indptr[i + unsigned(1)])):
                    j = unsigned(indices[k])
                    if not seen[j]:
                        queue[tail], seen[j] = j, True
                        tail += 1
    return widest


@kernel
def pair(indptr: Indices, indices: Indices, diagonal: Indices, data: Vector, group: Indices) -> int:
    """Group each unknown with the free neighbour that it moves with most; return the groups.

    If no strong neighbour is free it joins the best one's group, and if it has none, no group.
    """
    n, count = group.size, 0
    softness = np.empty(n)
    for i in range(n):
        own = data[unsigned(diagonal[i])]
        group[i], softness[i] = -1, 1 / abs(own) if own != 0 else 0.0
    for i in range(n):
        if group[i] >= 0:
            continue
        sign, best, best_free, taken, free = -np.sign(data[unsigned(diagonal[i])]), 0.0, 0.0, -1, -1
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            j = unsigned(indices[k])
            coupling = sign * data[k] * (softness[i] + softness[j])  # negative on the diagonal
            if group[j] < 0:
                if coupling > _CLEARLY * best_free:
                    best_free, free = coupling, indices[k]
            elif coupling > best:
                best, taken = coupling, indices[k]
        if free >= 0 and best_free >= _STRONG * best:
            group[i] = group[unsigned(free)] = count
            count += 1
        elif taken >= 0:
            group[i] = group[unsigned(taken)]
    return count


@kernel
def list_members(group: Indices, starts: Indices, members: Indices) -> None:
    """`starts` must be zero on entry."""
    for i in range(group.size):
        if group[i] >= 0:
            starts[unsigned(group[i] + 1)] += 1
    for g in range(starts.size - 1):
        starts[g + 1] += starts[g]
    ends = starts[:-1].copy()
    for i in range(group.size):
        if group[i] >= 0:
            members[unsigned(ends[unsigned(group[i])])] = i
            ends[unsigned(group[i])] += 1


@kernel
def merge(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    group: Indices,
    starts: Indices,
    members: Indices,
    coarse_indptr: Indices,
    coarse_indices: Indices,
    coarse_diagonal: Indices,
    coarse_data: Vector,
) -> None:
    """Sum the rows and the columns of each group. The result's rows are not sorted."""
    where, end = np.full(starts.size - 1, -1, np.int32), 0
    for g in range(where.size):
        first = coarse_indptr[g] = end
        for q in range(unsigned(starts[g]), unsigned(starts[g + 1])):
            i = unsigned(members[q])
            for k in range(unsigned(indptr[i]), unsigned(indptr[i + unsigned(1)])):
                h = group[unsigned(indices[k])]
                if h < 0:
                    continue
                if where[unsigned(h)] < first:
                    where[unsigned(h)] = end
                    coarse_indices[unsigned(end)], coarse_data[unsigned(end)] = h, data[k]
                    end += 1
                else:
                    coarse_data[unsigned(where[unsigned(h)])] += data[k]
        coarse_diagonal[g] = where[g]
    coarse_indptr[-1] = end


@kernel
def galerkin(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    shift: Vector,
    weights: Vector,
    group: Indices,
    starts: Indices,
    members: Indices,
    coarse_indptr: Indices,
    coarse_indices: Indices,
    out: Vector,
    first: int,
    last: int,
) -> None:
    """Rows `first` to `last` of P^T (A + diag(shift)) P, where P has the weights."""
    row = np.zeros(starts.size)  # the last place is for unknowns in no group
    for g in range(first, last):
        for q in range(unsigned(starts[g]), unsigned(starts[g + 1])):
            i = unsigned(members[q])
            if weights[i] != 0:
                row[g] += weights[i] * shift[i] * weights[i]
                for k in range(unsigned(indptr[i]), unsigned(indptr[i + unsigned(1)])):
                    j = unsigned(indices[k])
                    row[group[j]] += weights[i] * data[k] * weights[j]
        for k in range(unsigned(coarse_indptr[g]), unsigned(coarse_indptr[g + 1])):
            out[k], row[unsigned(coarse_indices[k])] = row[unsigned(coarse_indices[k])], 0.0
