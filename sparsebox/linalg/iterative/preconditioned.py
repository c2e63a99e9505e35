"""GMRES in the place of a costly factorisation, with whatever preconditioner is cheaper."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Vector
from sparsebox.linalg.iterative.costs import RateMonitor
from sparsebox.linalg.iterative.gmres import LONG_CYCLE, gmres
from sparsebox.sparse.matrices import term_sizes, times


class Preconditioned:
    """GMRES with the rows scaled to unit 1-norm, so that large rows do not mask small ones."""

    def __init__(
        self,
        matrix: sp.csr_array,
        precondition: Callable[[Vector], Vector],
        check_time: Callable[[], None],
    ) -> None:
        self._matrix, self._precondition, self._check_time = matrix, precondition, check_time
        sizes = term_sizes(matrix, np.ones(matrix.shape[1]))
        self._sizes = np.where(sizes > 0, sizes, 1.0)

    def solve(self, b: Vector, rate: RateMonitor) -> Vector:
        """Solve A x = b, or raise `Singular` if `rate` predicts too many steps."""

        def product(v: Vector) -> Vector:
            self._check_time()
            return times(self._matrix, v) / self._sizes

        def precondition(r: Vector) -> Vector:
            return self._precondition(r * self._sizes)

        x, left = gmres(product, precondition, b / self._sizes, rate.goes_on, LONG_CYCLE)
        rate.confirm(left)
        return x
