"""A^T A for a sparse A of fixed pattern."""

import numpy as np
import scipy.sparse as sp

from sparsebox.sparse.growing import GrowingPattern
from sparsebox.sparse.patterns import Pattern, pattern_of
from sparsebox_kernels.sparse.csr import gram

_MAX_MEAN_ROW_LENGTH = 40  # Longer rows make A^T A many times bigger than A.


class Gram:
    def __init__(self, source: Pattern) -> None:
        positions = np.arange(source.nnz, dtype=np.int32)
        by_column = sp.csr_array((positions, source.indices, source.indptr), source.shape).tocsc()
        self._columns = by_column.indptr, by_column.indices, by_column.data
        ones = source.matrix(np.ones(source.nnz))
        product = (ones.T @ ones).T
        product.sort_indices()
        self.pattern = pattern_of(GrowingPattern().adopt(product))

    @staticmethod
    def stays_sparse(source: Pattern) -> bool:
        return Gram.products(source) <= _MAX_MEAN_ROW_LENGTH * source.nnz

    @staticmethod
    def products(source: Pattern) -> float:
        """The multiplications that forming A^T A takes."""
        return float(np.square(np.diff(source.indptr), dtype=float).sum())

    def of(self, a: sp.csr_array) -> sp.csr_array:
        pattern, data = self.pattern, np.empty(self.pattern.nnz)
        gram(a.indptr, a.indices, a.data, *self._columns, pattern.indptr, pattern.indices, data)
        return pattern.matrix(data)
