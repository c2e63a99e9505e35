"""The Dulmage-Mendelsohn decomposition of a pattern, after Pothen and Fan (1990).

A maximum matching pairs rows with columns through stored entries. If it covers a square matrix,
the strongly connected components of the matched graph are the diagonal blocks of a block lower
triangular form. Otherwise, alternating paths from the unmatched rows reach the overdetermined
part, and those from the unmatched columns reach the underdetermined part.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from sparsebox.core.types import Indices
from sparsebox_kernels.sparse.matching import match


class TriangularForm(NamedTuple):
    """Row `rows[j]` is matched with column j, and has entries in blocks up to `block_of[j]`."""

    rows: Indices
    block_of: Indices


class Part(NamedTuple):
    rows: Indices
    columns: Indices


def maximum_matching(links: sp.csr_array) -> tuple[Indices, Indices]:
    """Return each row's column and each column's row, or -1 where there is none.

    SciPy's routine takes minutes on a grid of 10^4 equations that are out of order.
    """
    column_of, row_of = (np.full(size, -1, np.int32) for size in links.shape)
    match(links.indptr.astype(np.int32), links.indices.astype(np.int32), column_of, row_of)
    return column_of, row_of


def triangular_form(links: sp.csr_array) -> TriangularForm | None:
    """Return the block triangular form of a square pattern; None if it is structurally singular."""
    rows = np.arange(links.shape[0], dtype=np.int32)
    if not links.diagonal().all():
        if (rows := maximum_matching(links)[1]).min() < 0:
            return None
        links = links[rows]
    # SciPy's labels are in this order: Pearce's algorithm numbers a block after all it reaches.
    return TriangularForm(rows, connected_components(links, connection="strong")[1])


def unbalanced_parts(links: sp.csr_array) -> tuple[Part, Part]:
    """Return the overdetermined part (more rows than columns) and the underdetermined part."""
    column_of, row_of = maximum_matching(links)
    columns, rows = _reached_from_unmatched(sp.csr_array(links.T), row_of, column_of)
    return _reached_from_unmatched(links, column_of, row_of), Part(rows, columns)


def _reached_from_unmatched(links: sp.csr_array, column_of: Indices, row_of: Indices) -> Part:
    """Return the rows and columns that alternating paths reach from the unmatched rows.

    A path goes from a row to any of its columns, and on to that column's matched row.
    """
    m, entries = links.shape[0], links.tocoo()
    unmatched = np.flatnonzero(column_of < 0)
    matched = row_of[entries.col] >= 0
    # An extra node, m, links to every unmatched row, so that one search finds all the paths.
    tails = np.append(entries.row[matched], np.full(unmatched.size, m))
    heads = np.append(row_of[entries.col[matched]], unmatched)
    graph = sp.csr_array((np.ones(tails.size), (tails, heads)), shape=(m + 1, m + 1))
    rows = np.sort(breadth_first_order(graph, m, return_predecessors=False)[1:])
    return Part(rows, np.sort(column_of[rows][column_of[rows] >= 0]))
