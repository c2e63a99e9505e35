"""Factorisation with diagonal pivots, for factors too sparse to gain from dense blocks."""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Vector
from sparsebox.linalg import costs
from sparsebox.linalg.backend import PIVOT_FLOOR, Backend
from sparsebox.linalg.direct.memory import check_fits, too_big
from sparsebox.linalg.direct.symbolic import Elimination
from sparsebox.sparse.matrices import is_symmetric
from sparsebox.sparse.patterns import MAX_INDEX, pattern_of
from sparsebox_kernels.direct import simplicial as kernels
from sparsebox_kernels.direct.elimination import entry_positions, factor_pattern


class Simplicial(Backend):
    """L D L^T of an equilibrated matrix if it is symmetric, and else L D U."""

    name, label = "simplicial", ""

    def __init__(self, elimination: Elimination, is_symmetric: bool = False) -> None:
        """Unless the matrices are known to be symmetric, each is tested."""
        self._elimination, self._is_built, self._is_symmetric = elimination, False, is_symmetric

    def cost(self, matrix: sp.csr_array) -> costs.Cost:
        return self._elimination.cost(costs.SIMPLICIAL, pattern_of(matrix))

    def prepare(self, matrix: sp.csr_array) -> float | None:
        if self._is_built:
            return None
        check_fits(self._elimination.fill)
        if self._elimination.fill >= MAX_INDEX:
            raise too_big(" for 32-bit indices")
        pattern, elimination = pattern_of(matrix), self._elimination
        self._order, self._diagonal = elimination.order, pattern.diagonal[elimination.order]
        starts, neighbours, self._left, self._above = entry_positions(
            pattern.indptr, pattern.indices, elimination.rank
        )
        column_starts = np.zeros_like(pattern.indptr)
        np.cumsum(elimination.counts, out=column_starts[1:])
        shape_of_l = factor_pattern(starts, neighbours, elimination.parent, column_starts)
        self._structure = column_starts, *shape_of_l, starts, neighbours
        self._lower = self._upper = np.empty(elimination.fill)
        self._is_built = True
        return elimination.operations * (1 if pattern.is_symmetric else 2)

    def factor(self, matrix: sp.csr_array) -> None:
        self._pivots = matrix.data.take(self._diagonal)
        if symmetric := self._is_symmetric or is_symmetric(matrix):
            self._upper = self._lower
        elif self._upper is self._lower:
            self._upper = np.empty_like(self._lower)
        entries = self._left, self._above, matrix.data
        factors = self._pivots, self._lower, self._upper
        kernels.factor(*self._structure, *entries, PIVOT_FLOOR, symmetric, *factors)
        self.negatives = int(np.count_nonzero(self._pivots < 0))

    def solve(self, b: Vector) -> Vector:
        x, factors = np.empty_like(b), (self._lower, self._pivots, self._upper)
        kernels.solve(self._structure[0], self._structure[1], self._order, *factors, b, x)
        return x
