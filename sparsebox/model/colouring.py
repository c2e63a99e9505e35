"""Groups of columns that one difference can estimate together."""

from typing import Any, NamedTuple

import numpy as np

from sparsebox.core.types import Indices
from sparsebox.model.box import Box
from sparsebox.model.patterns import Pattern
from sparsebox_kernels.colouring import colour_columns


class Group(NamedTuple):
    """Columns that share no row. Entry k lies in `rows[k]` and `columns[owners[k]]`."""

    columns: Indices
    rows: Indices
    owners: Indices


class Colouring:
    """The free columns of a pattern in groups, each with the positions of its entries."""

    def __init__(self, pattern: Pattern, box: Box) -> None:
        self.pattern = pattern
        colours, count = colour(pattern)
        colours[box.fixed] = count
        owner = np.empty(box.size, np.int32)
        self.groups: list[tuple[Group, Indices]] = []
        entries = _members(colours.take(pattern.indices), count)
        for columns, positions in zip(_members(colours, count), entries, strict=True):
            if positions.size:
                owner[columns] = np.arange(columns.size)
                rows, owners = (
                    pattern.rows.take(positions),
                    owner.take(pattern.indices.take(positions)),
                )
                self.groups.append((Group(columns, rows, owners), positions))


def colour(pattern: Pattern) -> tuple[Indices, int]:
    """A colour for each column, and their number."""
    n = pattern.shape[1]
    colours = np.arange(n, dtype=np.int32)
    if np.diff(pattern.indptr).max() == n:  # a full row leaves nothing to share
        return colours, n
    by_column = pattern if pattern.is_symmetric else pattern.matrix(np.ones(pattern.nnz)).tocsc()
    arrays = pattern.indptr, pattern.indices, by_column.indptr, by_column.indices
    return colours, colour_columns(*arrays, colours)


def _members(labels: Indices, count: int) -> list[Any]:
    """For each label below `count`, the indices that carry it."""
    order = np.argsort(labels.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(labels, minlength=count)[:count]))[:count]
