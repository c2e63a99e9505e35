"""Symmetric Gauss-Seidel on A + diag(shift), shared among threads."""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.threads import ThreadPool
from sparsebox.core.types import Indices, Vector
from sparsebox.sparse.patterns import Pattern
from sparsebox_kernels.iterative import cycles


class Smoother:
    """Gauss-Seidel sweeps on the vector `x`, with one range of rows for each thread.

    After its n unknowns, `x` holds copies of those that a thread reads from another's range.
    """

    def __init__(self, pattern: Pattern, pool: ThreadPool) -> None:
        self._pattern, self._pool, n = pattern, pool, pattern.shape[0]
        halves = [(np.zeros(n + 1, np.int32), np.empty(pattern.nnz, np.int32)) for _ in range(2)]
        copy_of, copies = np.zeros(n, np.int32), 0
        for part in pool.parts:
            rows = pattern.indptr, pattern.indices, part.start, part.stop
            copies = cycles.split_rows(*rows, halves[0], halves[1], copy_of, copies)
        self._early, self._late = (
            (ends, indices[: ends[-1]].copy(), np.empty(ends[-1], np.float32))
            for ends, indices in halves
        )
        (self._copied,) = copy_of.nonzero()
        self._copies = copy_of[self._copied]
        self._gains, self.weights, self.x = np.zeros(n), np.zeros(n), np.zeros(n + copies)

    def load(self, matrix: sp.csr_array, shift: Vector, group: Indices) -> float:
        """Load the matrix's values, and return the largest interpolation weight."""
        rows = matrix.indptr, matrix.indices, matrix.data, self._pattern.diagonal, shift, group
        results = self._early, self._late, self._gains, self.weights
        return max(self._pool.share(cycles.load_rows, *rows, *results))

    def sweep_down(self, b: Vector) -> None:
        self._pool.share(cycles.sweep_down, self._early, self._gains, b, self.x)

    def restricted_residual(self, group: Indices, size: int) -> Vector:
        """Return the residual that `sweep_down` left, restricted to the coarse level."""
        self._refresh_copies()
        rows = self._late, self._gains, self.weights, group
        first, *others = self._pool.share(cycles.restrict_residual, *rows, self.x, size)
        return sum(others, first)

    def correct(self, group: Indices, coarse: Vector) -> None:
        self._pool.share(cycles.prolong, group, self.weights, coarse, self.x)

    def sweep_up(self, b: Vector) -> None:
        self._refresh_copies()
        self._pool.share(cycles.sweep_up, self._early, self._late, self._gains, b, self.x)

    def _refresh_copies(self) -> None:
        if self._copies.size:
            self.x[self._copies] = self.x[self._copied]
