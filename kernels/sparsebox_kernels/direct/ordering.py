"""The approximate minimum degree ordering of Amestoy, Davis and Duff 1996.

Eliminating a variable (the pivot) joins its neighbours in a clique. The clique is called an
*element*, and is stored as one list in `pool`. A variable's own list, in `lists`, names its
elements first and then its remaining neighbours; it never grows.

Variables with equal lists merge into a supervariable, whose *weight* is the number of variables in
it, and `rings` links its members in a circular list. A weight of zero marks a variable as merged,
eliminated or left out. `by_degree[d]` heads a doubly linked list of the variables of approximate
degree d.
"""

import numpy as np

from ..jit import Indices, Longs, Table, borrowing_kernel, kernel, unsigned

# The columns of `variables`, whose rows fit a cache line. ELEMENTS counts those in the list, NEXT
# and PREVIOUS link the degree list, and IN_PIVOT is the last pivot whose clique held the variable.
START, ELEMENTS, LENGTH, WEIGHT, DEGREE, NEXT, PREVIOUS, IN_PIVOT = range(8)
# The columns of `elements`, with a row for each pivot: the start in `pool`, the number of
# variables, their weight, their weight outside the clique of the pivot SEEN, and that pivot.
FIRST, COUNT, SIZE, OUTSIDE, SEEN = range(5)
ABSORBED = -1  # The COUNT of an element that a newer one covers.
NONE = -1


@kernel
def begin(
    indptr: Indices,
    longest: int,
    lists: Indices,
    variables: Table,
    elements: Table,
    by_degree: Indices,
    order: Indices,
) -> int:
    """Set up the tables for a symmetric graph without loops; return how many variables to order.

    Variables with more than `longest` neighbours go last, since each pivot would scan their lists.
    """
    n = remaining = order.size
    for i in range(n - 1, -1, -1):
        length = indptr[i + 1] - indptr[i]
        variables[i, START], variables[i, LENGTH], variables[i, IN_PIVOT] = indptr[i], length, NONE
        elements[i, SEEN] = NONE
        if length > longest:
            remaining -= 1
            order[remaining] = i
        else:
            variables[i, WEIGHT] = 1
    for i in range(n - 1, -1, -1):
        if variables[i, WEIGHT]:
            degree = 0
            for k in range(indptr[i], indptr[i + 1]):
                degree += variables[lists[k], WEIGHT]
            _enqueue(variables, by_degree, i, degree)
    return remaining


@kernel
def minimum_degree(
    lists: Indices,
    variables: Table,
    elements: Table,
    by_degree: Indices,
    order: Indices,
    by_hash: Indices,
    rings: Indices,
    marks: Longs,
    pool: Indices,
    counts: Longs,
    allowance: int,
) -> Indices:
    """Go on ordering until about `allowance` entries of lists are scanned. Return the new pool.

    `counts` holds the variables left to order, those placed, the used length of the pool and the
    last mark.
    """
    n, least = order.size, 0
    remaining, placed, used, mark = counts[0], counts[1], counts[2], counts[3]
    while remaining and allowance > 0:
        while by_degree[least] == NONE:
            least += 1
        pivot = by_degree[least]
        _dequeue(variables, by_degree, pivot)
        if used + n > pool.size:
            pool = np.concatenate((pool, pool))
        end = _form_element(variables, elements, lists, by_degree, pool, used, pivot)
        clique = pool[used:end]
        _measure_elements(variables, elements, lists, clique, pivot)
        allowance -= _prune_lists(variables, elements, lists, by_hash, rings, clique, pivot)
        mark = _merge_twins(variables, lists, by_hash, rings, clique, marks, mark)
        member = pivot
        while True:
            order[placed] = member
            placed, remaining, member = placed + 1, remaining - 1, rings[member]
            if member == pivot:
                break
        least = _requeue(variables, elements, by_degree, clique, pivot, remaining, least)
        elements[pivot, FIRST] = used
        used += elements[pivot, COUNT]
    counts[0], counts[1], counts[2], counts[3] = remaining, placed, used, mark
    return pool


@borrowing_kernel
def _enqueue(variables: Table, by_degree: Indices, i: int, degree: int) -> None:
    following = by_degree[degree]
    variables[i, DEGREE], variables[i, NEXT], variables[i, PREVIOUS] = degree, following, NONE
    if following != NONE:
        variables[following, PREVIOUS] = i
    by_degree[degree] = i


@borrowing_kernel
def _dequeue(variables: Table, by_degree: Indices, i: int) -> None:
    before, after = variables[i, PREVIOUS], variables[i, NEXT]
    if after != NONE:
        variables[after, PREVIOUS] = before
    if before != NONE:
        variables[before, NEXT] = after
    else:
        by_degree[variables[i, DEGREE]] = after


@borrowing_kernel
def _form_element(
    variables: Table,
    elements: Table,
    lists: Indices,
    by_degree: Indices,
    pool: Indices,
    end: int,
    pivot: int,
) -> int:
    """Append all the pivot's neighbours to the pool, absorb its elements, and return the end."""
    variables[pivot, WEIGHT] = 0
    start, split = variables[pivot, START], variables[pivot, ELEMENTS]
    for k in range(start, start + variables[pivot, LENGTH]):
        first, count, through_element = 0, 1, k < start + split
        if through_element:
            first, count = elements[lists[k], FIRST], elements[lists[k], COUNT]
            elements[lists[k], COUNT] = ABSORBED
        for q in range(first, first + count):
            i = unsigned(pool[unsigned(q)] if through_element else lists[k])
            if variables[i, WEIGHT] and variables[i, IN_PIVOT] != pivot:
                variables[i, IN_PIVOT], pool[end] = pivot, i
                end += 1
                _dequeue(variables, by_degree, i)
    return end


@borrowing_kernel
def _measure_elements(
    variables: Table, elements: Table, lists: Indices, clique: Indices, pivot: int
) -> None:
    """Find the weight that each element touching the clique has outside it."""
    for i in clique:
        start, weight = variables[i, START], variables[i, WEIGHT]
        for k in range(unsigned(start), unsigned(start + variables[i, ELEMENTS])):
            e = unsigned(lists[k])
            if elements[e, SEEN] != pivot:
                elements[e, SEEN], elements[e, OUTSIDE] = pivot, elements[e, SIZE]
            elements[e, OUTSIDE] -= weight


@borrowing_kernel
def _prune_lists(
    variables: Table,
    elements: Table,
    lists: Indices,
    by_hash: Indices,
    rings: Indices,
    clique: Indices,
    pivot: int,
) -> int:
    """In each clique variable's list, replace the entries that the new element covers by it.

    Also bound the variable's degree outside the clique, and hash its list for `_merge_twins`.
    Return the number of entries scanned.
    """
    scanned = 0
    for i in clique:
        start = end = variables[i, START]
        split, stop = start + variables[i, ELEMENTS], start + variables[i, LENGTH]
        outside, checksum, scanned = 0, 0, scanned + 1 + stop - start
        for k in range(unsigned(start), unsigned(split)):
            e = unsigned(lists[k])
            if elements[e, OUTSIDE] == 0:
                elements[e, COUNT] = ABSORBED
            if elements[e, COUNT] != ABSORBED:
                outside, checksum = outside + elements[e, OUTSIDE], checksum + lists[k]
                lists[unsigned(end)] = e
                end += 1
        last_element = end
        for k in range(unsigned(split), unsigned(stop)):
            j = unsigned(lists[k])
            if variables[j, WEIGHT] and variables[j, IN_PIVOT] != pivot:
                outside, checksum = outside + variables[j, WEIGHT], checksum + lists[k]
                lists[unsigned(end)] = j
                end += 1
        # With no neighbour outside the clique, it is eliminated with the pivot, without fill.
        if end == start:
            variables[i, WEIGHT] = 0
            rings[i], rings[pivot] = rings[pivot], rings[i]
            continue
        lists[end] = lists[last_element]
        lists[last_element] = pivot
        variables[i, ELEMENTS], variables[i, LENGTH] = last_element + 1 - start, end + 1 - start
        variables[i, DEGREE] = min(variables[i, DEGREE], outside)
        # The variable is in no degree list now, so its links can hold the hash bucket and chain.
        bucket = checksum % by_hash.size
        variables[i, PREVIOUS], variables[i, NEXT], by_hash[bucket] = bucket, by_hash[bucket], i
    return scanned


@borrowing_kernel
def _merge_twins(
    variables: Table,
    lists: Indices,
    by_hash: Indices,
    rings: Indices,
    clique: Indices,
    marks: Longs,
    mark: int,
) -> int:
    """Merge the variables of the clique whose lists are equal; return the last mark used."""
    for member in clique:
        if not variables[member, WEIGHT]:
            continue
        bucket = variables[member, PREVIOUS]
        i, by_hash[bucket] = by_hash[bucket], NONE
        while i != NONE and variables[i, NEXT] != NONE:
            length, kept, j, mark = variables[i, LENGTH], i, variables[i, NEXT], mark + 1
            for k in range(variables[i, START], variables[i, START] + length):
                marks[lists[k]] = mark
            while j != NONE:
                same, k = variables[j, LENGTH] == length, 0
                while same and k < length:
                    same, k = marks[lists[variables[j, START] + k]] == mark, k + 1
                if same:
                    variables[i, WEIGHT] += variables[j, WEIGHT]
                    variables[j, WEIGHT], variables[kept, NEXT] = 0, variables[j, NEXT]
                    rings[i], rings[j] = rings[j], rings[i]
                else:
                    kept = j
                j = variables[j, NEXT]
            i = variables[i, NEXT]
    return mark


@borrowing_kernel
def _requeue(
    variables: Table,
    elements: Table,
    by_degree: Indices,
    clique: Indices,
    pivot: int,
    remaining: int,
    least: int,
) -> int:
    """Compact the clique and requeue its variables. Return a lower bound on the least degree."""
    count = size = 0
    for i in clique:
        if variables[i, WEIGHT]:
            clique[count] = i
            count, size = count + 1, size + variables[i, WEIGHT]
    elements[pivot, COUNT], elements[pivot, SIZE] = count, size
    for i in clique[:count]:
        degree = min(variables[i, DEGREE] + size, remaining) - variables[i, WEIGHT]
        _enqueue(variables, by_degree, i, degree)
        least = min(least, degree)
    return least
