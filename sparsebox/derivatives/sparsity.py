"""Finding where a Jacobian can be nonzero, from values of the function alone.

A probe moves a set S of the variables and evaluates F once. If F_i changes, row i has an entry in
a column of S; if not, it is taken to have none. There are two ways to find the pattern:

- `Prober.stencil` probes a few single columns, and assumes that their offsets j - i hold for all.
- `Prober.entries` starts from one block of all the columns, and splits each block in four until
  single columns remain. Blocks that share no row are probed together.

See docs/algorithms/differences.md.
"""

from collections.abc import Callable, Generator
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.schedule import finished
from sparsebox.core.types import Indices, Mask, Vector
from sparsebox.derivatives.colouring import colour, members
from sparsebox.sparse.patterns import MAX_BORDER, Pattern

MAX_PER_ROW = 100  # A Jacobian with many more entries in an average row counts as dense.
_BRANCHES = 4  # Takes as few evaluations of F as halving does, in half the rounds.
PERTURBATION = 1e-3  # x is first moved by this, lest a slope that vanishes there hide an entry.
_PROBE_STEP = 1e-4  # Far above rounding, but unlikely to leave the function's domain.
_SAMPLE_POSITIONS = 0.21, 0.38, 0.61, 0.79  # Simple fractions tend to fall on a grid's edges.
# Well below 1: a missing entry shows only in a row that should not change.
_TRIAL_ROW_FRACTION = 0.25

Entries = tuple[Indices, Indices]  # the row and the column of each entry
Value = TypeVar("Value")
Search = Generator[None, None, Value]  # It can pause after each round of probes.


class Prober:
    """Asks which rows change when some columns move, always inside the box."""

    def __init__(
        self, evaluate: Callable[[Vector], Vector], box: Box, x: Vector, f: Vector
    ) -> None:
        self._evaluate, self._x, self._f = evaluate, x, f
        self._moved = nudged(box, x, _PROBE_STEP, seed=1)
        self.shape = f.size, x.size
        self._too_long = np.zeros(f.size, bool)  # the rows that are left out of the search
        self.has_long_column = False  # as far as the guess of a stencil has shown

    def changed(self, columns: Indices | Mask | slice) -> Mask:
        trial = self._x.copy()
        trial[columns] = self._moved[columns]
        return self._evaluate(trial) != self._f

    def column_length(self) -> float:
        """The median length of a few columns. A symmetric matrix needs at least so many colours."""
        samples = (int(share * self.shape[1]) for share in _SAMPLE_POSITIONS)
        return float(np.median([self.changed(slice(j, j + 1)).sum() for j in samples]))

    def stencil(self) -> Pattern | None:
        """Guess that every column looks like one of a few samples, as on a line or a grid."""
        m, n = self.shape
        if m != n:
            return None
        samples = [min(int(share * n) + k, n - 1) for k, share in enumerate(_SAMPLE_POSITIONS)]
        offsets: set[int] = set()
        for j in (*samples, samples[1] + 1, samples[2] + 1):
            rows = np.flatnonzero(self.changed(slice(j, j + 1)))
            offsets.update((j - rows[:MAX_PER_ROW]).tolist())
            if len(offsets) >= MAX_PER_ROW:
                self.has_long_column = True
                return None
        columns = np.arange(n, dtype=np.int32)[:, None] + np.array(sorted(offsets | {0}), np.int32)
        inside = (columns >= 0) & (columns < n)
        indptr = np.append(0, np.cumsum(inside.sum(axis=1))).astype(np.int32)
        guess = Pattern(indptr, columns[inside], self.shape)
        # A wrong guess can need thousands of differences, so try it on scattered columns first.
        moved = np.random.default_rng(0).random(n) < _TRIAL_ROW_FRACTION / len(offsets | {0})
        expected = guess.matrix(np.ones(guess.nnz)) @ moved > 0
        return None if (self.changed(moved) & ~expected).any() else guess

    def search(
        self, budget: float, guess_symmetry: bool = False, sets_aside: bool = False
    ) -> Search[Pattern | None]:
        """If it `sets_aside`, a few rows that prove long are taken to be full."""
        longest = MAX_PER_ROW if sets_aside else np.inf
        entries = yield from self.entries(budget, guess_symmetry, longest, MAX_BORDER)
        if entries is None:
            return None
        n, full = self.shape[1], np.flatnonzero(self._too_long)
        filled = np.repeat(full, n), np.tile(np.arange(n), full.size)
        return Pattern.from_blocks([entries, filled], self.shape)

    def symmetric_search(self, budget: float, longest: int) -> Pattern | None:
        """Find a Hessian's pattern. Rows of over `longest` entries are copied from the columns."""
        if (entries := finished(self.entries(budget, longest=longest))) is None:
            return None
        dense = np.flatnonzero(self._too_long)
        if dense.size > longest:
            return None
        corner = np.repeat(dense, dense.size), np.tile(dense, dense.size)
        return Pattern.from_blocks([entries, entries[::-1], corner], self.shape)

    def entries(
        self,
        budget: float,
        guess_symmetry: bool = False,
        longest: float = np.inf,
        most: float = np.inf,
    ) -> Search[Entries | None]:
        """Return the entries; None if that takes over `budget` evaluations, or J is dense.

        A guess of symmetry can miss entries, so its result must be checked. Rows of over `longest`
        entries are left out, unless there are more than `most` of them.
        """
        m, n = self.shape
        width = 1
        while width < n:
            width *= _BRANCHES
        rows, blocks = np.arange(m, dtype=np.int32), np.zeros(m, np.int32)
        while width > 1:
            # A square `Pattern` would store a false diagonal, so it gets an empty extra column.
            count = -(-n // width)
            pattern = Pattern.from_blocks([(rows, blocks)], (m, count + 1 if count == m else count))
            colours, used = colour(pattern)
            guess = None
            if guess_symmetry and m == n and width < n:
                guess = _symmetric_entries(rows, blocks, width, n, used * _BRANCHES)
            if guess:
                guess_colours, needed = colour(guess)
                if needed <= min(budget, used * _BRANCHES):
                    return self._split(guess, guess_colours, needed, 1, branches=1)
            width //= _BRANCHES
            budget -= used * _BRANCHES
            if budget < 0 or pattern.nnz > MAX_PER_ROW * (m + n):
                return None
            rows, blocks = self._split(pattern, colours, used, width, _BRANCHES)
            too_long = self._too_long | (np.bincount(rows, minlength=m) > longest)
            if np.count_nonzero(too_long) <= most:
                self._too_long = too_long
            kept = (blocks * width < n) & ~self._too_long[rows]
            rows, blocks = rows[kept], blocks[kept]
            yield
        return rows, blocks

    def _split(
        self, pattern: Pattern, colours: Indices, used: int, width: int, branches: int
    ) -> Entries:
        """Split each block into `branches` of `width` columns; return which rows each changes."""
        child = np.arange(self.shape[1]) // width
        groups = members(colours[child // branches] * branches + child % branches, used * branches)
        found = [(pattern.rows[:0], pattern.indices[:0])]
        for c, mine in enumerate(members(colours[pattern.indices], used)):
            rows, blocks = pattern.rows[mine], pattern.indices[mine]
            for branch in range(branches):
                if mine.size and (columns := groups[c * branches + branch]).size:
                    hits = self.changed(columns).take(rows)
                    found.append((rows[hits], blocks[hits] * branches + branch))
        rows, blocks = (np.concatenate(part) for part in zip(*found, strict=True))
        return rows, blocks


def _symmetric_entries(
    rows: Indices, blocks: Indices, width: int, n: int, longest: int
) -> Pattern | None:
    """Guess the pattern from its blocks, assuming that it is symmetric as in a network or a mesh.

    The guess has (i, j) if row i has an entry in j's block and row j has one in i's block. Return
    None if the known blocks are not symmetric, or if a row would have over `longest` entries.
    """
    own, count = rows.astype(np.int64) // width, -(-n // width)
    pairs, pair_of, sizes = np.unique(own * count + blocks, return_inverse=True, return_counts=True)
    mirrored = pairs % count * count + pairs // count
    mirror = np.searchsorted(pairs, mirrored).clip(max=pairs.size - 1)
    if (pairs[mirror] != mirrored).any():
        return None
    lengths = np.bincount(rows, sizes[mirror][pair_of], n)
    if lengths.max() > longest or lengths.mean() > 2 * MAX_PER_ROW:
        return None
    marks, shape = np.ones(rows.size, bool), (n, pairs.size)
    left, right = (sp.csr_array((marks, (rows, k)), shape) for k in (pair_of, mirror[pair_of]))
    entries = (left @ right.T).tocoo()
    return Pattern.from_blocks([(entries.row, entries.col)], (n, n))


def nudged(box: Box, x: Vector, size: float, seed: int) -> Vector:
    """Move x at random by about size * max(|x|, 1), each entry towards its farther bound."""
    return x + box.random_step(x, size * np.maximum(np.abs(x), 1.0), seed=seed)
