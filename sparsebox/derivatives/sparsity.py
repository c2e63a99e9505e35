"""Finding where a Jacobian can be nonzero, from values of the function alone."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.types import Indices, Mask, Vector
from sparsebox.derivatives.colouring import colour, members
from sparsebox.sparse.patterns import Pattern

MAX_PER_ROW = 100  # on average; beyond this a Jacobian counts as dense
_BRANCHES = 4  # of a block: as few probes as halving takes, in half the rounds
OFF_SPECIAL_POINTS = 1e-3  # a relative move after which derivatives that vanish at x show
_PROBE = 1e-4  # relative: far above rounding, but unlikely to leave the function's domain
_SAMPLED = 0.21, 0.38, 0.61, 0.79  # of the columns: no simple fractions, which meet a grid's edges
_ROWS_MOVED = 0.25  # by the trial of a guess; a wrong entry shows only in the others
Entries = tuple[Indices, Indices]  # rows and columns


class Prober:
    """Asks which rows change when some columns move, always inside the box."""

    def __init__(
        self, evaluate: Callable[[Vector], Vector], box: Box, x: Vector, f: Vector
    ) -> None:
        self._evaluate, self._x, self._f = evaluate, x, f
        self._moved = nudged(box, x, _PROBE, seed=1)
        self.shape, self._too_long = (f.size, x.size), np.zeros(f.size, bool)

    def changed(self, columns: Indices | Mask | slice) -> Mask:
        trial = self._x.copy()
        trial[columns] = self._moved[columns]
        return self._evaluate(trial) != self._f

    def column_length(self) -> float:
        """The median of a few samples, which is a lower limit to the number of colours."""
        samples = (int(share * self.shape[1]) for share in _SAMPLED)
        return float(np.median([self.changed(slice(j, j + 1)).sum() for j in samples]))

    def stencil(self) -> Pattern | None:
        """Guess that every column looks like one of a few samples, as on a line or a grid."""
        m, n = self.shape
        if m != n:
            return None
        samples = [min(int(share * n) + k, n - 1) for k, share in enumerate(_SAMPLED)]
        offsets: set[int] = set()
        for j in (*samples, samples[1] + 1, samples[2] + 1):
            rows = np.flatnonzero(self.changed(slice(j, j + 1)))
            offsets.update((j - rows[:MAX_PER_ROW]).tolist())
            if len(offsets) >= MAX_PER_ROW:
                return None
        columns = np.arange(n, dtype=np.int32)[:, None] + np.array(sorted(offsets | {0}), np.int32)
        inside = (columns >= 0) & (columns < n)
        indptr = np.append(0, np.cumsum(inside.sum(axis=1))).astype(np.int32)
        guess = Pattern(indptr, columns[inside], self.shape)
        # A wrong guess can need thousands of differences, so try it on scattered columns first.
        moved = np.random.default_rng(0).random(n) < _ROWS_MOVED / len(offsets | {0})
        expected = guess.matrix(np.ones(guess.nnz)) @ moved > 0
        return None if (self.changed(moved) & ~expected).any() else guess

    def search(self, budget: float, guess_symmetry: bool = False) -> Pattern | None:
        entries = self.entries(budget, guess_symmetry)
        return None if entries is None else Pattern.from_blocks([entries], self.shape)

    def symmetric_search(self, budget: float, longest: int) -> Pattern | None:
        """For a Hessian. Rows with more than `longest` entries are copied from their columns."""
        if (entries := self.entries(budget, longest=longest)) is None:
            return None
        (dense,) = np.nonzero(self._too_long)
        if dense.size > longest:
            return None
        corner = np.repeat(dense, dense.size), np.tile(dense, dense.size)
        return Pattern.from_blocks([entries, entries[::-1], corner], self.shape)

    def entries(
        self, budget: float, guess_symmetry: bool = False, longest: float = np.inf
    ) -> Entries | None:
        """Split blocks of columns again and again, probing together those that share no row.

        None if that would take more than `budget` evaluations, or the Jacobian is dense. A guess
        of symmetry can miss entries, so its result must be checked. A row that proves to have more
        than `longest` entries is left out.
        """
        m, n = self.shape
        width = 1
        while width < n:
            width *= _BRANCHES
        rows, blocks = np.arange(m, dtype=np.int32), np.zeros(m, np.int32)
        while width > 1:
            # The extra column keeps the pattern from being square, which would add a diagonal.
            count = -(-n // width)
            pattern = Pattern.from_blocks([(rows, blocks)], (m, count + (count == m)))
            colours, used = colour(pattern)
            guess = None
            if guess_symmetry and m == n and width < n:
                guess = _symmetric_entries(rows, blocks, width, n, used * _BRANCHES)
            if guess:
                guess_colours, needed = colour(guess)
                if needed <= min(budget, used * _BRANCHES):
                    return self._split(guess, guess_colours, needed, 1, branches=1)
            width //= _BRANCHES
            if (budget := budget - used * _BRANCHES) < 0 or pattern.nnz > MAX_PER_ROW * (m + n):
                return None
            rows, blocks = self._split(pattern, colours, used, width, _BRANCHES)
            self._too_long |= np.bincount(rows, minlength=m) > longest
            kept = (blocks * width < n) & ~self._too_long[rows]
            rows, blocks = rows[kept], blocks[kept]
        return rows, blocks

    def _split(
        self, pattern: Pattern, colours: Indices, used: int, width: int, branches: int
    ) -> Entries:
        """The entries of `pattern` that matter, in blocks of `width` columns."""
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
    """Each (i, j) where row i meets j's block and row j meets i's, as in a network or a mesh.

    None if that leaves some meeting unexplained, or a row longer than `longest`.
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
    """x moved at random by about `size`, relative to itself or to 1, towards the side with room."""
    above, below = box.ub - x, x - box.lb
    reach = np.minimum(size * np.maximum(np.abs(x), 1.0), np.maximum(above, below) / 2)
    reach *= np.random.default_rng(seed).uniform(0.5, 1.0, x.size)
    return x + np.where(above >= below, reach, -reach)
