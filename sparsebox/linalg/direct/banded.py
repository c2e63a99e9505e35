"""Band factorisations, in the given order or after reverse Cuthill-McKee."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sparsebox.core.types import Indices, Vector
from sparsebox.linalg.backend import Backend, Singular
from sparsebox.sparse.patterns import Pattern
from sparsebox_kernels import band, band_ldl


@dataclass(frozen=True, eq=False)
class Band:
    """An ordering of a pattern, and the bandwidths it leaves."""

    order: Indices
    rank: Indices
    lower: int
    upper: int
    reordered: bool

    @property
    def width(self) -> int:
        """The most entries stored for each row of the factor."""
        return 2 * self.lower + self.upper + 1


def natural_bandwidths(pattern: Pattern) -> tuple[int, int]:
    first, last = pattern.indices[pattern.indptr[:-1]], pattern.indices[pattern.indptr[1:] - 1]
    rows = np.arange(pattern.shape[0], dtype=np.int32)
    return int((rows - first).max()), int((last - rows).max())


def narrowest_band(pattern: Pattern, useful_width: int) -> Band:
    """The better of the given order and RCM, which is skipped if it cannot reach `useful_width`."""
    n = pattern.shape[0]
    given = np.arange(n, dtype=np.int32)
    natural = Band(given, given, *natural_bandwidths(pattern), False)
    if natural.width <= 16 + 3 * pattern.nnz // n:
        return natural
    if np.diff(pattern.indptr).max() > 2 * useful_width + 1:
        return natural
    if useful_width < n and band.spreads_too_fast(pattern.indptr, pattern.indices, useful_width):
        return natural
    graph = sp.csr_array((np.ones(pattern.nnz, bool), pattern.indices, pattern.indptr), (n, n))
    order = reverse_cuthill_mckee(graph, pattern.mirror is not None).astype(np.int32, order="C")
    rank = np.empty_like(order)
    rank[order] = given
    reordered = Band(order, rank, *band.bandwidths(pattern.indptr, pattern.indices, rank), True)
    return reordered if reordered.width < 0.8 * natural.width else natural


class BandLU(Backend):
    name = "banded"
    conclusive = True

    def __init__(self, layout: Band) -> None:
        n = layout.order.size
        self._layout = layout
        # Room for the most fill; pages that are never written take no memory.
        self._l, self._u = np.empty(n * layout.lower), np.empty(n * (layout.width - layout.lower))
        self._row_scale, self._steps = np.empty(n), np.empty((n, 3), np.int32)
        self._operations: float | None = n * (1.0 + layout.lower) * (1 + layout.upper)

    def prepare(self, matrix: sp.csr_array) -> float | None:
        operations, self._operations = self._operations, None
        return operations

    def factor(self, matrix: sp.csr_array) -> None:
        layout = self._layout
        arrays = matrix.indptr, matrix.indices, matrix.data, layout.order, layout.rank
        self._u_size = band.factor(
            *arrays, layout.lower, layout.upper, self._l, self._u, self._row_scale, self._steps
        )
        if not self._u_size:
            raise Singular

    def solve(self, b: Vector) -> Vector:
        layout, x = self._layout, np.empty_like(b)
        if layout.reordered:
            b = b.take(layout.order)
        band.solve(self._l, self._u[: self._u_size], self._row_scale, self._steps, b, x)
        return x.take(layout.rank) if layout.reordered else x


class BandLDL(Backend):
    """For definite matrices, which need no pivoting."""

    name, label = "banded", "LDL"
    conclusive = True

    def __init__(self, layout: Band, nudge: float = 0.0) -> None:
        self._layout, self._nudge = layout, nudge
        self._factors = np.empty((layout.order.size, layout.lower + 1))

    def factor(self, matrix: sp.csr_array) -> None:
        arrays = matrix.indptr, matrix.indices, matrix.data, self._layout.order, self._layout.rank
        self.negatives = band_ldl.factor(*arrays, self._nudge, self._factors)
        if self.negatives < 0:
            raise Singular

    def solve(self, b: Vector) -> Vector:
        x = b.take(self._layout.order)
        band_ldl.solve(self._factors, x)
        return x.take(self._layout.rank)


class BandSaddle(BandLU):
    """For an equilibrated KKT matrix. LU solves; LDL^T, too inexact for that, counts the signs."""

    conclusive = False

    def __init__(self, layout: Band) -> None:
        super().__init__(layout)
        self._counter = BandLDL(layout, nudge=1e-10)

    def factor(self, matrix: sp.csr_array) -> None:
        self._counter.factor(matrix)
        self.negatives = self._counter.negatives
        super().factor(matrix)
