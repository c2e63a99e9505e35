"""Iterative solves, for operators and for matrices too costly to factor."""

from collections.abc import Callable
from contextlib import suppress
from itertools import count, islice

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.types import EPS, Matrix, Solve, Vector
from sparsebox.linalg.backend import KRYLOV_STEPS_PER_UNKNOWN, Singular
from sparsebox.linalg.iterative.gmres import SHORT_CYCLE, gmres
from sparsebox.linalg.iterative.multigrid import Level
from sparsebox.sparse.matrices import is_symmetric, term_sizes, times
from sparsebox.sparse.patterns import pattern_of
from sparsebox_kernels.vectors import norm

_MAX_PRODUCTS = 3000  # What a grid of a million points needs without a preconditioner.
_MIN_CG_ROWS = 1000  # A smaller matrix is left to GMRES, even if it is symmetric.
_ACCEPTABLE_RESIDUAL = 1e-3  # Accepted whatever tolerance was requested.
_MAX_INEXACT_RESIDUAL = 0.7  # So inexact a Newton step is still a descent direction.
# If EPS |A| |x| is a larger share of b, x has run along a null space.
_MAX_ROUNDING_RESIDUAL = 1e-6


class KrylovSolver:
    """GMRES, preconditioned on the right so that it reduces the true residual.

    A large symmetric matrix gets conjugate gradients instead, until it proves indefinite.
    """

    def __init__(
        self, matrix: Matrix, preconditioner: Solve | None, check_time: Callable[[], None]
    ) -> None:
        self._matrix, self._check_time = matrix, check_time
        self._conjugate: Level | None = None
        if preconditioner is None and not isinstance(matrix, LinearOperator):
            if _may_be_definite(matrix):
                self._conjugate = Level(pattern_of(matrix))
                self._conjugate.load(matrix, flat=True)
            diagonal = matrix.diagonal()
            preconditioner = (lambda v: v / diagonal) if diagonal.all() else None
        self._preconditioner = preconditioner

    def solve(self, b: Vector, rtol: float) -> Vector:
        """Aim for a relative residual `rtol`, and settle for any that is clearly below 1."""
        n, size = b.size, norm(b)
        if size == 0:
            return np.zeros(n)
        if (found := self._by_conjugate_gradients(b, rtol)) is not None:
            return found
        steps, limit = count(), min(_MAX_PRODUCTS, KRYLOV_STEPS_PER_UNKNOWN * n)

        def goes_on(left: float) -> bool:
            return left > rtol and next(steps) < limit

        precondition = self._preconditioner or (lambda v: v)
        x, left = gmres(self._product, precondition, b, goes_on, SHORT_CYCLE)
        if left <= max(rtol, _ACCEPTABLE_RESIDUAL):
            return x
        # If b is outside a singular matrix's range, x grows along the null space to about 1 / EPS.
        if left <= _MAX_INEXACT_RESIDUAL:
            rounding = EPS * norm(term_sizes(self._matrix, x))
            if rounding <= _MAX_ROUNDING_RESIDUAL * size:
                return x
        raise Singular

    def _by_conjugate_gradients(self, b: Vector, rtol: float) -> Vector | None:
        if (level := self._conjugate) is None:
            return None
        with suppress(Singular):
            for left in islice(level.iterate(b, x := np.empty_like(b)), _MAX_PRODUCTS):
                self._check_time()
                if left <= rtol:
                    break
            if norm(b - times(self._matrix, x)) / norm(b) <= max(2 * rtol, _ACCEPTABLE_RESIDUAL):
                return x
        self._conjugate = None
        return None

    def _product(self, v: Vector) -> Vector:
        self._check_time()
        return times(self._matrix, v)


def _may_be_definite(matrix: Matrix) -> bool:
    if not isinstance(matrix, csr_array) or matrix.shape[0] < _MIN_CG_ROWS:
        return False
    diagonal = matrix.diagonal()
    return not diagonal.min() <= 0 <= diagonal.max() and is_symmetric(matrix)
