"""A maximum matching of rows with columns, by the searches of Pothen and Fan 1990.

In each phase, every unmatched row looks depth first for an augmenting path, and no two searches
share a row. Phases alternate in the direction in which they scan a row (Duff, Kaya and Ucar 2011).
"""

import numpy as np

from ..jit import Indices, kernel


@kernel
def match(indptr: Indices, indices: Indices, column_of: Indices, row_of: Indices) -> None:
    """Fill the partners, which are -1 on entry. A row prefers its entries in stored order."""
    m = column_of.size
    ahead, scanned = indptr[:m].copy(), np.empty(m, np.int32)
    visited, path = np.full(m, -1, np.int32), np.empty(m + 1, np.int32)
    phase, has_grown = 0, True
    while has_grown:
        has_grown = phase == 0
        for root in range(m):
            depth, path[0] = 0 if column_of[root] < 0 else -1, root
            while depth >= 0:
                i = path[depth]
                if visited[i] != phase:
                    visited[i], scanned[i] = phase, 0
                # Look ahead for a free column. One that is taken stays so, and is passed only once.
                while ahead[i] < indptr[i + 1] and row_of[indices[ahead[i]]] >= 0:
                    ahead[i] += 1
                if ahead[i] < indptr[i + 1]:
                    free, has_grown = indices[ahead[i]], True
                    while depth >= 0:  # Augment: each row hands its column to the row before.
                        i, depth = path[depth], depth - 1
                        row_of[free], column_of[i], free = i, free, column_of[i]
                elif phase and scanned[i] < indptr[i + 1] - indptr[i]:  # Phase 0 is greedy.
                    k = indptr[i] + scanned[i] if phase % 2 else indptr[i + 1] - 1 - scanned[i]
                    scanned[i] += 1
                    if visited[row_of[indices[k]]] != phase:
                        depth += 1
                        path[depth] = row_of[indices[k]]
                else:
                    depth -= 1
        phase += 1
