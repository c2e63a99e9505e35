"""Factorisation with diagonal pivots on dense blocks, for large factors where there is no MKL."""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Vector
from sparsebox.linalg import costs
from sparsebox.linalg.backend import PIVOT_FLOOR, Backend
from sparsebox.linalg.direct.memory import check_fits
from sparsebox.linalg.direct.symbolic import Elimination, dissect
from sparsebox.sparse.matrices import is_symmetric
from sparsebox.sparse.patterns import pattern_of
from sparsebox_kernels.direct import supernodal as kernels
from sparsebox_kernels.direct.elimination import entry_positions

_DISSECTION_OPERATIONS = 2000  # With fewer for each entry, a better order would not repay its cost.


class Supernodal(Backend):
    """L D L^T of an equilibrated matrix if it is symmetric, and else L D U."""

    name, label = "supernodal", ""

    def __init__(self, elimination: Elimination) -> None:
        self._elimination, self._is_built = elimination, False

    def cost(self, matrix: sp.csr_array) -> costs.Cost:
        return self._elimination.cost(costs.SUPERNODAL, pattern_of(matrix))

    def prepare(self, matrix: sp.csr_array) -> float | None:
        if self._is_built:
            return None
        pattern, found = pattern_of(matrix), self._elimination
        check_fits(found.fill)
        if found.operations > _DISSECTION_OPERATIONS * pattern.nnz:
            found = min(found, dissect(pattern), key=lambda e: e.operations)
        starts, neighbours, *self._sources = entry_positions(
            pattern.indptr, pattern.indices, found.rank
        )
        first = kernels.partition(found.parent, found.counts)
        self._structure = first, *kernels.panels(first, found.parent, starts, neighbours)
        self._places = kernels.places(*self._structure, starts, neighbours)
        self._lower = self._upper = np.empty(self._structure[-1][-1])
        self._elimination, self._diagonal = found, pattern.diagonal[found.order]
        self._is_built = True
        return found.operations * (1 if pattern.is_symmetric else 2)

    def factor(self, matrix: sp.csr_array) -> None:
        if symmetric := is_symmetric(matrix):
            self._upper = self._lower
        elif self._upper is self._lower:
            self._upper = np.empty_like(self._lower)
        values = np.append(matrix.data, 0.0)  # An entry that is not stored has the position -1.
        halves = [self._lower] if symmetric else [self._lower, self._upper]
        for panels, sources in zip(halves, self._sources, strict=False):
            panels.fill(0.0)
            panels[self._places] = values[sources]
        self._pivots = matrix.data.take(self._diagonal)
        factors = self._pivots, self._lower, self._upper
        kernels.factor(*self._structure, PIVOT_FLOOR, symmetric, *factors)
        self.negatives = int(np.count_nonzero(self._pivots < 0))

    def solve(self, b: Vector) -> Vector:
        x = b.take(self._elimination.order)
        kernels.solve(*self._structure, self._pivots, self._lower, self._upper, x)
        return x.take(self._elimination.rank)
