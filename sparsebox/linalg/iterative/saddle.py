"""A block preconditioner for saddle-point matrices [[A, G], [B, C]], as of incompressible flow.

It is block triangular, with multigrid for A and the least-squares commutator for the Schur
complement (Elman, Howle, Shadid, Shuttleworth and Tuminaro 2006). With D the diagonal of A,

    (B A^-1 G - C)^-1  ~  L^-1 (B D^-1 A D^-1 G - C) L^-1,    L = B D^-1 G - C,

and L, which is like a Laplacian, gets multigrid too.
"""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Mask, Solve, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.costs import Cost
from sparsebox.linalg.iterative.multigrid import Level, sweep_work
from sparsebox.sparse.growing import GrowingPattern
from sparsebox.sparse.matrices import times, weak_diagonals
from sparsebox.sparse.patterns import Pattern, pattern_of

_MAX_LAPLACIAN_FILL = 3  # A costlier B D^-1 G comes from long rows, and is not like a Laplacian.
_CONSTRAINT_DIAGONAL = 0.02  # A row whose diagonal entry has a smaller share is a constraint.


def constraint_rows(matrix: sp.csr_array) -> Mask:
    return weak_diagonals(matrix, _CONSTRAINT_DIAGONAL)


class SaddlePoint:
    def __init__(self, constraints: Mask) -> None:
        self._u, self._p = np.flatnonzero(~constraints), np.flatnonzero(constraints)
        self._velocity, self._pressure = _Hierarchy(), _Hierarchy()

    @staticmethod
    def cost(pattern: Pattern) -> Cost:
        """As multiples of the work of a sweep. The last field is for one step of GMRES."""
        return Cost(*(sweeps * sweep_work(pattern) for sweeps in (70, 18, 7)))

    def preconditioner(self, matrix: sp.csr_array) -> Solve:
        upper, lower = matrix[self._u], matrix[self._p]
        a, g, b, c = upper[:, self._u], upper[:, self._p], lower[:, self._u], lower[:, self._p]
        products = np.bincount(b.indices, minlength=self._u.size) @ np.diff(g.indptr).astype(float)
        if products > _MAX_LAPLACIAN_FILL * matrix.nnz or not a.diagonal().all():
            raise Singular
        gains = 1 / a.diagonal()
        velocity = self._velocity.load(a)
        pressure = self._pressure.load(b @ sp.diags_array(gains) @ g - c)

        def apply(r: Vector) -> Vector:
            q = pressure(r[self._p])
            p = pressure(times(c, q) - times(b, gains * times(a, gains * times(g, q))))
            x = np.empty_like(r)
            x[self._p], x[self._u] = p, velocity(r[self._u] - times(g, p))
            return x

        return apply


class _Hierarchy:
    """Multigrid for a sequence of matrices, coarsened anew when their pattern grows."""

    def __init__(self) -> None:
        self._growing = GrowingPattern()
        self._pattern: Pattern | None = None

    def load(self, matrix: sp.csr_array) -> Solve:
        matrix = self._growing.adopt(matrix)
        if (pattern := pattern_of(matrix)) is not self._pattern:
            self._level, self._pattern = Level(pattern), pattern
        self._level.load(matrix)
        return self._level.approximate
