"""Measuring the residual of a linear solve, and reducing it with the factor as preconditioner."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sparsebox.core.types import EPS, Vector
from sparsebox.sparse.matrices import term_sizes, times
from sparsebox_kernels.sparse.csr import scaled_residual
from sparsebox_kernels.vectors import add_multiple, dot, max_abs, norm

_MAX_STEPS = 10  # together they cost about as much as a sparse factorisation
_ROUNDING = 10 * EPS  # a backward error that no step can improve
STABLE = 500 * EPS  # and one that a stable factorisation may leave
_LEAST_DOUBT = 0.01 * EPS  # of the terms: a smaller residual is zero by chance


class Residual(NamedTuple):
    """b - A x, and max-norms taken with each row of A scaled to unit 1-norm."""

    vector: Vector
    error: float
    terms: float  # of |A| |x|
    size: float  # of b

    def backward_within(self, fraction: float) -> bool:
        """Whether x is exact for data that differ by this fraction."""
        return self.error <= fraction * (self.terms + self.size) < math.inf

    def below(self, fraction: float) -> bool:
        """Whether the residual, and the uncertainty in it, are below this fraction of b."""
        return max(self.error, _LEAST_DOUBT * self.terms) <= fraction * self.size < math.inf


class Refinement:
    """For one matrix, dense or sparse."""

    unrefined: Residual  # of the last solve, which shows how near the factor is to the matrix

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def solve(
        self, approximate: Callable[[Vector], Vector], b: Vector, goal: float
    ) -> tuple[Vector, Residual]:
        """Refine until the residual is `goal` times b, or rounding.

        The steps are those of the generalised conjugate residual method. Where plain refinement
        stalls on a raised pivot, this removes its effect in about one step.
        """
        x = approximate(b)
        residual = self._residual(x, b)
        self.unrefined, best = residual, (x, residual)
        steps: list[Vector] = []
        images: list[Vector] = []
        for _ in range(_MAX_STEPS):
            if residual.backward_within(_ROUNDING) or not goal * residual.size < residual.error:
                break
            step = approximate(residual.vector)
            image = times(self.matrix, step) / self._row_sums
            for earlier, earlier_image in zip(steps, images, strict=True):
                overlap = dot(image, earlier_image)
                add_multiple(step, -overlap, earlier)
                add_multiple(image, -overlap, earlier_image)
            if not 0 < (length := norm(image)) < math.inf:
                break
            steps.append(step / length)
            images.append(image / length)
            x = x + dot(images[-1], residual.vector / self._row_sums) * steps[-1]
            before, residual = residual, self._residual(x, b)
            if residual.error < best[1].error:
                best = x, residual
            if residual.backward_within(STABLE) and not residual.error < 0.5 * before.error:
                break
        return best

    def has_empty_row(self, b: Vector) -> bool:
        """Whether some equation reads 0 = b, for a b that is not zero."""
        return bool(b[term_sizes(self.matrix, np.ones_like(b)) == 0].any())

    @cached_property
    def _magnitudes(self) -> Any:
        return np.abs(self.matrix)

    @cached_property
    def _row_sums(self) -> Vector:
        sums = term_sizes(self.matrix, np.ones(self.matrix.shape[1]))
        return np.where(sums > 0, sums, 1.0)

    def _residual(self, x: Vector, b: Vector) -> Residual:
        a = self.matrix
        if isinstance(a, np.ndarray):
            vector = b - a @ x
            parts = vector, self._magnitudes @ np.abs(x), b
            return Residual(vector, *(max_abs(part / self._row_sums) for part in parts))
        vector = np.empty_like(b)
        return Residual(vector, *scaled_residual(a.indptr, a.indices, a.data, x, b, vector))
