"""Aggregation multigrid with K-cycles (Notay 2010), inside flexible conjugate gradients."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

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
from sparsebox_kernels.vectors import dot

_COARSEST = 40  # times the cube root of n: its factor then costs no more than a cycle
_SMOOTHING_SUFFICES = 0.9  # where no unknown follows its neighbours more, errors stay local
_ONE_STEP_SUFFICES = 0.25  # of a coarse residual: Notay's threshold


class Level:
    """A + diag(shift) for the matrices of one pattern, and the coarser levels beneath it.

    The groups come from the first matrix, unshifted, so they serve for any active set.
    """

    def __init__(
        self, matrix: sp.csr_array, coarsest: int | None = None, flat: bool = False
    ) -> None:
        """A `flat` one has no coarser levels, which leaves conjugate gradients with smoothing."""
        n = matrix.shape[0]
        coarsest = int(_COARSEST * n ** (1 / 3)) if coarsest is None else coarsest
        self._groups, merged = coarsen(matrix, flat)
        self._next = Level(merged, coarsest) if self._groups.size > coarsest else _Bottom(merged)
        self.pool, self._unshifted = ThreadPool(n), np.zeros(n)
        self.descends = True  # false while smoothing alone serves the matrix
        self._smoother = Smoother(pattern_of(matrix), self.pool)
        self._residual, self._image, self._direction, self._direction_image = np.zeros((4, n))

    def load(self, matrix: sp.csr_array, shift: Vector | None = None) -> None:
        """Refresh the values on all levels. An infinite shift pins its unknown at zero."""
        self._shift = self._unshifted if shift is None else shift
        self._matrix = matrix.indptr, matrix.indices, matrix.data, self._shift
        weight = self._smoother.load(matrix, self._shift, self._groups.group)
        self.descends = self._groups.size > 0 and weight > _SMOOTHING_SUFFICES
        if self.descends:
            self._next.load(self._groups.galerkin(self._matrix, self._smoother.weights, self.pool))

    def iterate(self, b: Vector, x: Vector) -> Iterator[float]:
        """Improve x from zero, yielding the share of b that each step leaves.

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
        """Up to two steps, which keeps the rate from worsening with each level."""
        steps = self.iterate(b, x := np.empty_like(b))
        if next(steps) > _ONE_STEP_SUFFICES:
            next(steps)
        return x

    def product(self, z: Vector) -> Vector:
        """(A + diag(shift)) z, and zero where pinned. It is overwritten by the next product."""
        self._products(z)
        return self._image

    def unpinned(self, b: Vector) -> Vector:
        return np.where(np.abs(self._shift) < np.inf, b, 0.0)

    def share_left(self, b: Vector, x: Vector) -> float:
        """Of b by x, computed afresh."""
        self._products(x)
        size = cycles.begin(b, self._shift, self._direction, self._residual)
        self._image -= self._residual
        return math.sqrt(dot(self._image, self._image) / size) if size else 0.0

    def cycle(self, b: Vector) -> Vector:
        """The result is overwritten by the next cycle."""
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

    @cached_property
    def _backend(self) -> Equilibrated:
        return Equilibrated(Simplicial(eliminate(self._pattern)))

    def load(self, matrix: sp.csr_array) -> None:
        diagonal = self._pattern.diagonal
        matrix.data[diagonal[matrix.data[diagonal] == 0]] = 1.0  # a group that is all pinned
        self._backend.prepare(matrix)
        self._backend.factor(matrix)

    def approximate(self, b: Vector) -> Vector:
        return self._backend.solve(b)
