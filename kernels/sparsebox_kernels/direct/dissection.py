"""Nested dissection by level structures, after George and Liu 1978.

A breadth-first search from a far node sorts a connected part of the graph into levels. Any level
separates those before it from those after. A small one is ordered last, and each side is dissected
in turn. The neighbours of node i are `lists[indptr[i]:indptr[i + 1]]`.
"""

import numpy as np

from ..jit import Indices, Table, kernel, unsigned

_LEAF_SIZE = 8  # Parts this small are not dissected.
_SEARCHES = 4  # For each part. Each starts at the far end, or in the middle, of the one before.
_UNSEEN, _OUTSIDE = -1, -2  # The `level` of a node not yet reached, and of one in another part.


@kernel
def dissect(indptr: Indices, lists: Indices, order: Indices) -> None:
    """Rearrange the nodes in `order`. Any others of the graph are ignored."""
    n = order.size
    level, queue = np.full(indptr.size - 1, _OUTSIDE, np.int32), np.empty(n, np.int32)
    ends = np.empty(n + 1, np.int32)
    parts = np.empty((n + 1, 2), np.int32)  # A stack of the ranges of `order` still to dissect.
    parts[0, 0], parts[0, 1] = 0, n
    waiting = 1
    while waiting:
        waiting -= 1
        start, stop = parts[waiting, 0], parts[waiting, 1]
        if stop - start <= _LEAF_SIZE:
            continue
        nodes = order[start:stop]
        if _search(indptr, lists, nodes, nodes[0], level, queue, ends) == 0:
            waiting = _components(indptr, lists, nodes, start, level, queue, parts, waiting)
        else:
            before, after = _bisect(indptr, lists, nodes, level, queue, ends)
            parts[waiting, 1] = parts[waiting + 1, 0] = start + before
            parts[waiting + 1, 1] = start + before + after
            waiting += 2
        for i in nodes:
            level[i] = _OUTSIDE


@kernel
def _spread(
    indptr: Indices, lists: Indices, level: Indices, queue: Indices, root: int, tail: int
) -> int:
    """Append the unseen nodes that `root` reaches to `queue`, by levels. Return the new tail."""
    head, queue[tail], level[root] = tail, root, 0
    tail += 1
    while head < tail:
        i = queue[head]
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            if level[unsigned(lists[k])] == _UNSEEN:
                level[unsigned(lists[k])], queue[tail] = level[i] + 1, lists[k]
                tail += 1
        head += 1
    return tail


@kernel
def _search(
    indptr: Indices,
    lists: Indices,
    nodes: Indices,
    root: int,
    level: Indices,
    queue: Indices,
    ends: Indices,
) -> int:
    """Count the levels, or return 0 if disconnected. Level k is `queue[ends[k]:ends[k + 1]]`."""
    for i in nodes:
        level[i] = _UNSEEN
    if _spread(indptr, lists, level, queue, root, 0) < nodes.size:
        return 0
    ends[0] = 0
    for q in range(nodes.size):
        ends[level[queue[q]] + 1] = q + 1
    return level[queue[nodes.size - 1]] + 1


@kernel
def _components(
    indptr: Indices,
    lists: Indices,
    nodes: Indices,
    start: int,
    level: Indices,
    queue: Indices,
    parts: Table,
    waiting: int,
) -> int:
    """Make each connected component a part of its own. Return the number of waiting parts."""
    for i in nodes:
        level[i] = _UNSEEN
    tail = 0
    for i in nodes:
        if level[i] == _UNSEEN:
            parts[waiting, 0] = start + tail
            tail = _spread(indptr, lists, level, queue, i, tail)
            parts[waiting, 1], waiting = start + tail, waiting + 1
    for q in range(tail):
        nodes[q] = queue[q]
    return waiting


@kernel
def _bisect(
    indptr: Indices, lists: Indices, nodes: Indices, level: Indices, queue: Indices, ends: Indices
) -> tuple[int, int]:
    """Arrange the nodes as one side, the other and the separator; return the sides' sizes.

    The best level has the least size for the product of the sizes of its sides.
    """
    n = nodes.size
    least, best_root, cut = np.inf, nodes[0], -1
    root = queue[n - 1]
    for search in range(_SEARCHES):
        levels = _search(indptr, lists, nodes, root, level, queue, ends)
        for k in range(1, levels - 1):
            ratio = (ends[k + 1] - ends[k]) / (float(ends[k]) * (n - ends[k + 1]))
            if ratio < least:
                least, best_root, cut = ratio, root, k
        root = queue[ends[levels // 2 + 1] - 1] if search % 2 else queue[n - 1]
    if cut < 0:
        return 0, 0
    _search(indptr, lists, nodes, best_root, level, queue, ends)
    before, after, last = ends[cut], n - ends[cut + 1], n
    for q in range(before):
        nodes[q] = queue[q]
    # A node of the level with no neighbour beyond it separates nothing.
    for i in queue[ends[cut] : ends[cut + 1]]:
        separates = False
        for k in range(unsigned(indptr[i]), unsigned(indptr[i + 1])):
            separates |= level[unsigned(lists[k])] > cut
        if separates:
            last -= 1
            nodes[last] = i
        else:
            nodes[before], before = i, before + 1
    for q in range(after):
        nodes[before + q] = queue[n - after + q]
    return before, after
