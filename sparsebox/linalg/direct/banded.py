"""Band factorisations, in the given order or after reverse Cuthill-McKee."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sparsebox.core.types import Indices, Vector
from sparsebox.linalg import costs
from sparsebox.linalg.backend import Backend, Singular
from sparsebox.sparse.patterns import Pattern
from sparsebox_kernels.direct import band, band_ldl

_PIVOT_SHIFT = 1e-10  # Moves the diagonal from zero, so that rounding cannot change the inertia.
# For a recount. The larger shift relaxes nearly dependent constraints, such as second differences,
# so that they seem to allow negative curvature.
_SMALL_PIVOT_SHIFT = 1e-15
_MAX_WIDTH_WITHOUT_REORDERING = 16  # So narrow a band takes less time to factor than to reorder.
_MAX_REORDERED_WIDTH_RATIO = 0.8  # A smaller gain is lost in permuting each right side.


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

    @property
    def cost(self) -> costs.Cost:
        return costs.band(self.order.size, self.lower, self.upper)


def narrowest_band(pattern: Pattern, useful_width: int) -> Band:
    """The better of the given order and RCM, which is skipped if it cannot reach `useful_width`."""
    n = pattern.shape[0]
    given = np.arange(n, dtype=np.int32)
    natural = Band(given, given, *pattern.bandwidths, reordered=False)
    if natural.width <= _MAX_WIDTH_WITHOUT_REORDERING + 3 * pattern.nnz // n:
        return natural
    if np.diff(pattern.indptr).max() > 2 * useful_width + 1:
        return natural
    if useful_width < n and band.spreads_too_fast(pattern.indptr, pattern.indices, useful_width):
        return natural
    graph = sp.csr_array((np.ones(pattern.nnz, bool), pattern.indices, pattern.indptr), (n, n))
    order = reverse_cuthill_mckee(graph, pattern.is_symmetric).astype(np.int32, order="C")
    rank = np.empty_like(order)
    rank[order] = given
    reordered = Band(order, rank, *band.bandwidths(pattern.indptr, pattern.indices, rank), True)
    return reordered if reordered.width < _MAX_REORDERED_WIDTH_RATIO * natural.width else natural


class BandLU(Backend):
    name = "banded"
    conclusive = True

    def __init__(self, layout: Band) -> None:
        n = layout.order.size
        self._layout = layout
        # The arrays allow for the worst fill; pages that are never written take no memory.
        self._l, self._u = np.empty(n * layout.lower), np.empty(n * (layout.width - layout.lower))
        self._row_scale, self._steps = np.empty(n), np.empty((n, 3), np.int32)
        self._operations: float | None = n * (1.0 + layout.lower) * (1 + layout.upper)

    def cost(self, matrix: sp.csr_array) -> costs.Cost:
        return self._layout.cost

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
        layout, x = self._layout, np.empty(b.size)
        if layout.reordered:
            b = b.take(layout.order)
        band.solve(self._l, self._u[: self._u_size], self._row_scale, self._steps, b, x)
        return x.take(layout.rank) if layout.reordered else x

    def determinant_sign(self) -> int:
        rows, lengths = self._steps[:, 0], self._steps[:, 2]
        swaps = np.count_nonzero(rows != np.arange(rows.size))
        return (-1) ** int(swaps + np.count_nonzero(self._u[np.cumsum(lengths) - lengths] < 0))


class BandLDL(Backend):
    """Band LDL^T for definite matrices, which need no pivoting."""

    name, label = "banded", "LDL"
    conclusive = True

    def __init__(self, layout: Band) -> None:
        self._layout = layout
        self._factors = np.empty((layout.order.size, layout.lower + 1))

    def cost(self, matrix: sp.csr_array) -> costs.Cost:
        return self._layout.cost

    def factor(self, matrix: sp.csr_array) -> None:
        self.negatives = self.count(matrix, 0.0)
        if self.negatives < 0:
            raise Singular

    def count(self, matrix: sp.csr_array, nudge: float) -> int:
        """The negative pivots, with the diagonal `nudge`d from zero; -1 if rounding loses one."""
        arrays = matrix.indptr, matrix.indices, matrix.data, self._layout.order, self._layout.rank
        return band_ldl.factor(*arrays, nudge, self._factors)

    def solve(self, b: Vector) -> Vector:
        x = b.take(self._layout.order)
        band_ldl.solve(self._factors, x)
        return x.take(self._layout.rank)


class BandSaddle(BandLU):
    """For an equilibrated KKT matrix. LDL^T gives the inertia, but only LU solves accurately."""

    conclusive = False

    def __init__(self, layout: Band, wanted: int) -> None:
        """`wanted` is the number of negative eigenvalues that the matrix should have."""
        super().__init__(layout)
        self._wanted, self._counter = wanted, BandLDL(layout)

    def factor(self, matrix: sp.csr_array) -> None:
        self.negatives = self._counter.count(matrix, _PIVOT_SHIFT)
        too_many = self.negatives > self._wanted
        if too_many and self._counter.count(matrix, _SMALL_PIVOT_SHIFT) == self._wanted:
            self.negatives = self._wanted
        if self.negatives < 0:
            raise Singular
        if self.negatives == self._wanted:
            super().factor(matrix)
