"""Aggregation multigrid with K-cycles (Notay 2010), inside flexible conjugate gradients.

The system is (A + diag(shift)) x = b, where an infinite shift pins its unknown at zero. Unknowns
are merged into groups (aggregates), and P interpolates from each group to its members. One cycle
approximates the solution for a residual r in three steps:

1. A forward Gauss-Seidel sweep from z = 0.
2. The correction z <- z + P e, where e approximately solves the coarse system, whose matrix is
   P^T (A + diag(shift)) P and whose right side is P^T times the remaining residual.
3. A backward Gauss-Seidel sweep.

In a K-cycle, e comes from up to two steps of flexible conjugate gradients, preconditioned by the
next level's cycle. Their lengths mean nothing if A is far from symmetric, so a W-cycle takes two
steps of fixed length. The coarsest level is factored.
"""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from sparsebox.core.threads import ThreadPool
from sparsebox.core.types import Solve, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.costs import CALL_WORK
from sparsebox.linalg.direct.equilibrated import Equilibrated
from sparsebox.linalg.direct.simplicial import Simplicial
from sparsebox.linalg.direct.symbolic import eliminate
from sparsebox.linalg.iterative.coarsening import coarsen
from sparsebox.linalg.iterative.smoother import Smoother
from sparsebox.sparse.patterns import Pattern, pattern_of
from sparsebox_kernels.iterative import cycles
from sparsebox_kernels.vectors import dot, norm

_COARSEST_SIZE = 40  # A level may be factored once it has this * n^(1/3) of the n unknowns.
_COARSEST_OPERATIONS = 40  # Its factor may take so many for each entry of the finest level.
# If no unknown follows more of a change in its neighbours, errors stay local.
_MAX_WEIGHT_FOR_SMOOTHING_ONLY = 0.9
_K_CYCLE_RTOL = 0.25  # A first step that leaves less needs no second. The value is Notay's.
# Piecewise constant interpolation falls short (Braess 1995). A larger factor risks divergence.
_OVER_CORRECTION = 1.3
_SYMMETRY_RTOL = 1e-4  # Far above the errors of assembly and of differences.


def sweep_work(pattern: Pattern) -> float:
    """The work of one step of conjugate gradients, with a sweep each way."""
    return 2.0 * pattern.nnz + 10 * pattern.shape[0] + 6 * CALL_WORK


class Conjugate:
    """Flexible conjugate gradients for A + diag(shift)."""

    def __init__(self, pool: ThreadPool, n: int) -> None:
        self.pool, self._unshifted = pool, np.zeros(n)
        self._residual, self._image, self._direction, self._direction_image = np.zeros((4, n))

    def load(self, matrix: sp.csr_array, shift: Vector | None) -> None:
        self.shift = self._unshifted if shift is None else shift
        self.matrix = matrix.indptr, matrix.indices, matrix.data, self.shift

    def iterate(self, precondition: Solve, b: Vector, x: Vector) -> Iterator[float]:
        """Iterate from x = 0, yielding the relative residual after each step.

        Each direction is made conjugate to the one before (Notay 2000), which also serves a mildly
        unsymmetric matrix. Raises `Singular` on finding that the matrix is not definite.
        """
        if (first := cycles.begin(b, self.shift, x, self._residual)) == 0:
            yield 0.0
            return
        curvature = None
        while True:
            z = precondition(self._residual)
            slope, own, ahead, behind = self._products(z)
            overlap = 0.0 if curvature is None else ahead / curvature
            before, curvature = curvature, own - overlap * behind
            # A definite matrix may be negative, but all its curvatures have one sign.
            if not 0 < curvature / (before or curvature or 1.0) < math.inf:
                raise Singular
            yield math.sqrt(self._advance(slope / curvature, overlap, z, x) / first)

    def product(self, z: Vector) -> Vector:
        """(A + diag(shift)) z, and zero where pinned. It is overwritten by the next product."""
        self._products(z)
        return self._image

    def is_symmetric(self) -> bool:
        """Whether the free part is, but for errors that conjugate gradients do not mind."""
        u, v = (self.free(r) for r in np.random.default_rng(0).normal(size=(2, self.shift.size)))
        there = v * self.product(u)
        return abs(there.sum() - dot(u, self.product(v))) <= _SYMMETRY_RTOL * norm(there)

    def free(self, b: Vector) -> Vector:
        return np.where(np.abs(self.shift) < np.inf, b, 0.0)

    def share_left(self, b: Vector, x: Vector, sizes: Vector) -> float:
        """Recompute the relative residual, with the rows as they are or over `sizes` if more."""
        return math.sqrt(cycles.misfit(b, self.shift, self.product(x), sizes))

    def _products(self, z: Vector) -> list[float]:
        """Store A z, and return z.r, z.A z, d.A z and z.A d, for the last direction d."""
        vectors = z, self._residual, self._direction, self._direction_image, self._image
        parts = self.pool.share(cycles.image_and_products, *self.matrix, *vectors)
        return [sum(values) for values in zip(*parts, strict=True)]

    def _advance(self, step: float, overlap: float, z: Vector, x: Vector) -> float:
        vectors = z, self._image, self._direction, self._direction_image, x, self._residual
        return sum(self.pool.run(lambda k: cycles.advance(step, overlap, *(v[k] for v in vectors))))


class Level:
    """A + diag(shift) for the matrices of one pattern, and the coarser levels beneath it.

    The groups come from one matrix, unshifted, so they serve for any active set.
    """

    def __init__(self, pattern: Pattern, finest: Pattern | None = None) -> None:
        n = pattern.shape[0]
        self._pattern, self._finest, self.pool = pattern, finest or pattern, ThreadPool(n)
        self._smoother, self.steps = Smoother(pattern, self.pool), Conjugate(self.pool, n)
        self._group: np.ndarray = np.zeros(n, np.int32)
        self.is_deep = self._descends = False
        self.is_linear = False  # true for a W-cycle
        self.reaches_far = True  # false if smoothing alone will do for the last matrix

    @property
    def work(self) -> float:
        """That of one step. A K-cycle takes one or two on the next level."""
        return sweep_work(self._pattern) + (1.8 * self._next.work if self._descends else 0.0)

    def deepen(self, matrix: sp.csr_array) -> None:
        if self.is_deep:
            return
        self._groups, merged = coarsen(matrix, self.pool)
        coarse, finest = pattern_of(merged), self._finest
        self._next: Level | _Bottom
        if coarse.shape[0] <= _COARSEST_SIZE * finest.shape[0] ** (1 / 3) and (
            not coarse.nnz or eliminate(coarse).operations <= _COARSEST_OPERATIONS * finest.nnz
        ):
            self._next = _Bottom(coarse)
        else:
            self._next = Level(coarse, finest)
            self._next.deepen(merged)
        self._group, self.is_deep = self._groups.group, True

    def load(self, matrix: sp.csr_array, shift: Vector | None = None, flat: bool = False) -> None:
        """Refresh the values. If `flat`, the smoother alone is the preconditioner."""
        if not flat:
            self.deepen(matrix)
        self.steps.load(matrix, shift)
        weight = self._smoother.load(matrix, self.steps.shift, self._group)
        self.reaches_far = weight > _MAX_WEIGHT_FOR_SMOOTHING_ONLY
        self._descends = not flat and self.reaches_far and self._groups.size > 0
        if self._descends:
            weights = self._smoother.weights
            self._next.load(self._groups.galerkin(self.steps.matrix, weights, self.pool))

    def iterate(self, b: Vector, x: Vector) -> Iterator[float]:
        return self.steps.iterate(self.cycle, b, x)

    def approximate(self, b: Vector) -> Vector:
        """Solve roughly by up to two steps, which keeps the rate from worsening with each level."""
        if self.is_linear:
            x = _OVER_CORRECTION * self.cycle(b)
            return x + _OVER_CORRECTION * self.cycle(b - self.steps.product(x))
        steps = self.iterate(b, x := np.empty_like(b))
        if next(steps) > _K_CYCLE_RTOL:
            next(steps)
        return x

    def cycle(self, b: Vector) -> Vector:
        """Apply one multigrid cycle to b. The result is overwritten by the next cycle."""
        smoother = self._smoother
        smoother.sweep_down(b)
        if self._descends:
            left = smoother.restricted_residual(self._group, self._groups.size)
            self._next.is_linear = self.is_linear
            smoother.correct(self._group, self._next.approximate(left))
        smoother.sweep_up(b)
        return smoother.x[: b.size]


class _Bottom:
    """The coarsest level, which is factored."""

    is_linear = True

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern
        if pattern.nnz:
            self._backend = Equilibrated(Simplicial(eliminate(pattern)))
            self.work = 2.0 * eliminate(pattern).fill + 3 * CALL_WORK

    def load(self, matrix: sp.csr_array) -> None:
        diagonal = self._pattern.diagonal
        # A group whose members are all pinned has a zero diagonal entry.
        matrix.data[diagonal[matrix.data[diagonal] == 0]] = 1.0
        self._backend.prepare(matrix)
        self._backend.factor(matrix)

    def approximate(self, b: Vector) -> Vector:
        return self._backend.solve(b)
