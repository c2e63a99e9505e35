"""The coarse levels of aggregation multigrid, after Notay 2010.

`group[i]` is the coarse unknown (aggregate) that unknown i belongs to, or -1 for none. The members
of group g are `members[starts[g]:starts[g + 1]]`. The prolongation P has one entry in each grouped
row, P[i, group[i]] = weights[i], and the coarse matrix is P^T (A + diag(shift)) P.

Unknowns are paired by the strength of their coupling,

    c_ij = -sign(a_ii) a_ij (1 / |a_ii| + 1 / |a_jj|).

A is in CSR form, and `diagonal[i]` is the position of a_ii in its data.
"""

import numpy as np

from ..jit import Indices, SingleRows, Vector, kernel, summing_kernel, unsigned

_STRONG_COUPLING_THRESHOLD = 0.25  # Notay's beta: a share of the strongest coupling to a group.
# A later neighbour must be this much stronger to win, which keeps the groups on a grid regular.
_TIE_BREAK_FACTOR = 1.2
PROBES = 16  # Random errors, to fill a cache line. With 8, unrelated unknowns often seem close.
_SMOOTHING_SWEEPS = 8  # Gauss-Seidel then leaves neighbours of one field at a distance near 0.1.
# A link fades to zero as the distance |e_i - e_j|^2 / (|e_i|^2 + |e_j|^2), which is 1 by chance,
# rises to this. A sharp cut doubles the steps on quadratic elements.
_MAX_DISTANCE = 0.5


@kernel
def widest_front(indptr: Indices, indices: Indices, queue: Indices) -> int:
    """Fill `queue` in breadth-first order. Return the size of the largest level, a separator."""
    n = indptr.size - 1
    seen = np.zeros(n, np.bool_)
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


@summing_kernel
def weaken_distant(
    indptr: Indices, indices: Indices, diagonal: Indices, data: Vector, errors: SingleRows
) -> None:
    """Smooth the columns of `errors`, and weaken a_ij where their rows i and j then differ."""
    n, probes = errors.shape
    total = np.empty(probes, np.float32)
    for _ in range(_SMOOTHING_SWEEPS):
        for i in range(n):
            gain = 1 / data[diagonal[i]] if data[diagonal[i]] != 0 else 0.0
            for p in range(probes):
                total[p] = errors[i, p]
            for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
                j, share = unsigned(indices[k]), np.float32(gain * data[k])
                for p in range(probes):
                    total[p] -= share * errors[j, p]
            for p in range(probes):
                errors[i, p] = total[p]
    for i in range(n):
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            j, gap, size = unsigned(indices[k]), np.float32(0), np.float32(0)
            for p in range(probes):
                own, other = errors[i, p], errors[j, p]
                gap += (own - other) * (own - other)
                size += own * own + other * other
            if indices[k] != i:
                data[k] *= 1 - gap / (_MAX_DISTANCE * size) if gap < _MAX_DISTANCE * size else 0.0


@kernel
def pair(indptr: Indices, indices: Indices, diagonal: Indices, data: Vector, group: Indices) -> int:
    """Pair each unknown with its most strongly coupled ungrouped neighbour; count the groups.

    Failing a strong one, it joins its strongest neighbour's group, if any coupling is positive.
    """
    n, count = group.size, 0
    inverse_size = np.empty(n)
    for i in range(n):
        own = data[unsigned(diagonal[i])]
        group[i], inverse_size[i] = -1, 1 / abs(own) if own != 0 else 0.0
    for i in range(n):
        if group[i] >= 0:
            continue
        sign = -np.sign(data[unsigned(diagonal[i])])
        best_free, free = 0.0, -1
        best_taken, taken = 0.0, -1
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            j = unsigned(indices[k])
            # The coupling is negative for j = i, so an unknown never pairs with itself.
            coupling = sign * data[k] * (inverse_size[i] + inverse_size[j])
            if group[j] < 0:
                if coupling > _TIE_BREAK_FACTOR * best_free:
                    best_free, free = coupling, indices[k]
            elif coupling > best_taken:
                best_taken, taken = coupling, indices[k]
        if free >= 0 and best_free >= _STRONG_COUPLING_THRESHOLD * best_taken:
            group[i] = group[unsigned(free)] = count
            count += 1
        elif taken >= 0:
            group[i] = group[unsigned(taken)]
    return count


@kernel
def list_members(group: Indices, starts: Indices, members: Indices) -> None:
    """Fill `starts` and `members` from `group`. `starts` must be zero on entry."""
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
    """Compute rows `first` to `last - 1` of the coarse matrix P^T (A + diag(shift)) P."""
    # The extra last entry absorbs the terms of the unknowns in no group, whose index is -1.
    row = np.zeros(starts.size)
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
