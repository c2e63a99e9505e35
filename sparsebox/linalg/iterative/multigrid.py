"""Aggregation multigrid with K-cycles (Notay 2010), inside flexible conjugate gradients.

The system is (A + diag(shift)) x = b, where an infinite shift pins its unknown at zero. Unknowns
are merged into groups (aggregates), and P interpolates from each group to its members. One cycle
approximates the solution for a residual r in three steps:

1. A forward Gauss-Seidel sweep from z = 0.
2. The correction z <- z + P e, where e approximately solves the coarse system, whose matrix is
   P^T (A + diag(shift)) P and whose right side is P^T times the remaining residual.
3. A backward Gauss-Seidel sweep.

In a K-cycle, e comes from up to two steps of flexible conjugate gradients, preconditioned by the
next level's cycle. The coarsest level is factored.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from sparsebox.core.lazy import lazy
from sparsebox.core.threads import ThreadPool
from sparsebox.core.types import Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.direct.equilibrated import Equilibrated
from sparsebox.linalg.direct.simplicial import Simplicial
from sparsebox.linalg.direct.symbolic import eliminate
from sparsebox.linalg.iterative.coarsening import coarsen
from sparsebox.linalg.iterative.smoother import Smoother
from sparsebox.sparse.patterns import pattern_of
from sparsebox_kernels.iterative import cycles

# Coarsening stops at a level with at most this * n^(1/3) unknowns, where n is the size of the
# finest level. Factoring that level then costs no more than a cycle.
_COARSEST_SIZE_FACTOR = 40
# The coarse levels are skipped if no interpolation weight (the fraction of its neighbours' change
# that an unknown follows) exceeds this value. Errors then stay local, and smoothing removes them.
_MAX_WEIGHT_FOR_SMOOTHING_ONLY = 0.9
# A K-cycle skips the second step on a coarse level if the first has reduced the residual to this
# fraction or less. The value is Notay's. The saddle-point preconditioner applies the same rule on
# the finest level of each of its blocks.
_K_CYCLE_RTOL = 0.25


class Level:
    """A + diag(shift) for the matrices of one pattern, and the coarser levels beneath it.

    The groups come from the first matrix, unshifted, so they serve for any active set.
    """

    def __init__(
        self, matrix: sp.csr_array, coarsest: int | None = None, flat: bool = False
    ) -> None:
        """If `flat`, there are no coarser levels, and the smoother alone is the preconditioner."""
        n = matrix.shape[0]
        coarsest = int(_COARSEST_SIZE_FACTOR * n ** (1 / 3)) if coarsest is None else coarsest
        self._groups, merged = coarsen(matrix, flat)
        self._next = Level(merged, coarsest) if self._groups.size > coarsest else _Bottom(merged)
        self.pool, self._unshifted = ThreadPool(n), np.zeros(n)
        self.descends = True  # This is false while the cycle skips the coarse levels.
        self._smoother = Smoother(pattern_of(matrix), self.pool)
        self._residual, self._image, self._direction, self._direction_image = np.zeros((4, n))

    def load(self, matrix: sp.csr_array, shift: Vector | None = None) -> None:
        """Refresh the values on all levels. An infinite shift pins its unknown at zero."""
        self._shift = self._unshifted if shift is None else shift
        self._matrix = matrix.indptr, matrix.indices, matrix.data, self._shift
        weight = self._smoother.load(matrix, self._shift, self._groups.group)
        self.descends = self._groups.size > 0 and weight > _MAX_WEIGHT_FOR_SMOOTHING_ONLY
        if self.descends:
            self._next.load(self._groups.galerkin(self._matrix, self._smoother.weights, self.pool))

    def iterate(self, b: Vector, x: Vector) -> Iterator[float]:
        """Iterate from x = 0, yielding the relative residual after each step.

        Each direction is made conjugate to the one before (Notay 2000), which also serves a mildly
        unsymmetric matrix. Raises `Singular` on finding that the matrix is not definite.
        """
        if (first := cycles.begin(b, self._shift, x, self._residual)) == 0:
            yield 0.0
            return
        curvature = None
        while True:
            z = self.cycle(self._residual)
            slope, own, ahead, behind = self._products(z)
            overlap = 0.0 if curvature is None else ahead / curvature
            before, curvature = curvature, own - overlap * behind
            if not 0 < curvature / (before or curvature or 1.0) < math.inf:
                raise Singular
            yield math.sqrt(self._advance(slope / curvature, overlap, z, x) / first)

    def approximate(self, b: Vector) -> Vector:
        """Solve roughly by up to two steps, which keeps the rate from worsening with each level."""
        steps = self.iterate(b, x := np.empty_like(b))
        if next(steps) > _K_CYCLE_RTOL:
            next(steps)
        return x

    def product(self, z: Vector) -> Vector:
        """(A + diag(shift)) z, and zero where pinned. It is overwritten by the next product."""
        self._products(z)
        return self._image

    def unpinned(self, b: Vector) -> Vector:
        return np.where(np.abs(self._shift) < np.inf, b, 0.0)

    def share_left(self, b: Vector, x: Vector) -> float:
        """Recompute the relative residual of x, over the unknowns that are not pinned."""
        self._products(x)
        left, size = cycles.misfit(b, self._shift, self._image)
        return math.sqrt(left / size) if size else 0.0

    def cycle(self, b: Vector) -> Vector:
        """Apply one multigrid cycle to b. The result is overwritten by the next cycle."""
        smoother, groups = self._smoother, self._groups
        smoother.sweep_down(b)
        if self.descends:
            coarse = self._next.approximate(smoother.restricted_residual(groups.group, groups.size))
            smoother.correct(groups.group, coarse)
        smoother.sweep_up(b)
        return smoother.x[: b.size]

    def _products(self, z: Vector) -> list[float]:
        vectors = z, self._residual, self._direction, self._direction_image, self._image
        parts = self.pool.share(cycles.image_and_products, *self._matrix, *vectors)
        return [sum(values) for values in zip(*parts, strict=True)]

    def _advance(self, step: float, overlap: float, z: Vector, x: Vector) -> float:
        vectors = z, self._image, self._direction, self._direction_image, x, self._residual
        return sum(self.pool.run(lambda k: cycles.advance(step, overlap, *(v[k] for v in vectors))))


class _Bottom:
    def __init__(self, matrix: sp.csr_array) -> None:
        self._pattern = pattern_of(matrix)

    @lazy
    def _backend(self) -> Equilibrated:
        return Equilibrated(Simplicial(eliminate(self._pattern)))

    def load(self, matrix: sp.csr_array) -> None:
        diagonal = self._pattern.diagonal
        # A group whose members are all pinned has a zero diagonal entry, which is replaced by 1.
        matrix.data[diagonal[matrix.data[diagonal] == 0]] = 1.0
        self._backend.prepare(matrix)
        self._backend.factor(matrix)

    def approximate(self, b: Vector) -> Vector:
        return self._backend.solve(b)
