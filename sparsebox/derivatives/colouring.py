"""Groups of columns that one difference can estimate together."""

from typing import Any, NamedTuple

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.parts import OfFunction
from sparsebox.core.types import Indices, Mask
from sparsebox.sparse.patterns import MAX_BORDER, Pattern
from sparsebox_kernels.probing.colouring import colour_columns


class Group(NamedTuple):
    """Columns that share no row. Entry k lies in `rows[k]` and `columns[owners[k]]`."""

    columns: Indices
    rows: Indices
    owners: Indices


class Colouring:
    """The free columns of a pattern in groups, each with the positions of its entries.

    A dense row would give every column its own group. With `skips_border` such rows are left out,
    at the positions `skipped`. In a symmetric matrix they can be copied from their columns.
    """

    def __init__(self, pattern: Pattern, box: Box, skips_border: bool = False) -> None:
        self.pattern = pattern
        if skips_border and pattern.border.size:
            colours, count, self.skipped = _colour_around(pattern)
        else:
            (colours, count), self.skipped = colour(pattern), np.empty(0, np.intp)
        colours[box.fixed] = count
        labels = colours.take(pattern.indices)
        labels[self.skipped] = count
        owner = np.empty(box.size, np.int32)
        self.groups: list[tuple[Group, Indices]] = []
        entries = members(labels, count)
        for columns, positions in zip(members(colours, count), entries, strict=True):
            if positions.size:
                owner[columns] = np.arange(columns.size)
                rows = pattern.rows.take(positions)
                owners = owner.take(pattern.indices.take(positions))
                self.groups.append((Group(columns, rows, owners), positions))


class KnownColouring(OfFunction):
    """The last colouring of one function's derivative, which spares the next solve its search."""

    def __init__(self) -> None:
        self._last: tuple[Colouring, Mask, bool] | None = None

    def of(self, pattern: Pattern, box: Box, skips_border: bool) -> Colouring:
        known = self.recall(pattern.shape, box, skips_border)
        if known is None or not known.pattern.equals(pattern):
            known = Colouring(pattern, box, skips_border)
            self._last = known, box.fixed, skips_border
        return known

    def recall(self, shape: tuple[int, int], box: Box, skips_border: bool) -> Colouring | None:
        if self._last is None:
            return None
        colouring, fixed, skipped = self._last
        fits = (colouring.pattern.shape, skipped) == (shape, skips_border)
        return colouring if fits and np.array_equal(fixed, box.fixed) else None


def colour(pattern: Pattern) -> tuple[Indices, int]:
    """Colour the columns so that no two of a colour share a row; also count the colours."""
    n = pattern.shape[1]
    colours = np.arange(n, dtype=np.int32)
    if np.diff(pattern.indptr).max() == n:  # With a full row, every column needs its own colour.
        return colours, n
    by_column = pattern if pattern.is_symmetric else pattern.matrix(np.ones(pattern.nnz)).tocsc()
    arrays = pattern.indptr, pattern.indices, by_column.indptr, by_column.indices
    return colours, colour_columns(*arrays, colours)


def _colour_around(pattern: Pattern) -> tuple[Indices, int, Indices]:
    """Colour the columns, ignoring the border's long rows; each of its columns gets its own colour.

    Also return the number of colours, and the positions of the ignored entries.
    """
    border = pattern.border
    rows = border[np.diff(pattern.indptr)[border] > MAX_BORDER]
    in_row, in_column = np.isin(pattern.rows, rows), np.isin(pattern.indices, border)
    core = ~(in_row | in_column)
    blocks = [(pattern.rows[core], pattern.indices[core])]
    colours, count = colour(Pattern.from_blocks(blocks, pattern.shape))
    colours[border] = count + np.arange(border.size)
    return colours, count + border.size, np.flatnonzero(in_row & ~in_column)


def members(labels: Indices, count: int) -> list[Any]:
    """For each label below `count`, the indices that carry it."""
    order = np.argsort(labels.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(labels, minlength=count)[:count]))[:count]
