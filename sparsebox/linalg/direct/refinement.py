"""Measuring the residual of a linear solve, and reducing it with the factor as preconditioner.

With each row of A x = b scaled to unit 1-norm, and r = b - A x, two errors are measured:

    relative residual = max|r| / max|b|,    backward error = max|r| / (max(|A| |x|) + max|b|).

Refinement is the generalised conjugate residual method. Each direction is the factor's solution for
r, and its image under A is orthogonalised against those of the earlier directions. Where plain
refinement stalls on a raised pivot, this removes its effect in about one step.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsebox.core.lazy import lazy
from sparsebox.core.types import EPS, Solve, Vector
from sparsebox.sparse.matrices import term_sizes, times
from sparsebox_kernels.sparse.csr import scaled_residual
from sparsebox_kernels.vectors import add_multiple, dot, max_abs, norm

_MAX_STEPS = 10  # Together they cost about as much as a sparse factorisation.
_ROUNDOFF_LEVEL = 10 * EPS  # No step can improve on this backward error.
STABLE_BACKWARD_ERROR = 500 * EPS  # What a stable factorisation may leave.
_RESIDUAL_FLOOR = 0.01 * EPS  # A residual below this share of |A| |x| is chance cancellation.


@dataclass(slots=True)
class Residual:
    """The residual b - A x, and max-norms taken with each row of A scaled to unit 1-norm."""

    vector: Vector
    error: float
    terms: float  # of |A| |x|
    size: float  # of b

    def backward_within(self, fraction: float) -> bool:
        return self.error <= fraction * (self.terms + self.size) < math.inf

    def below(self, fraction: float) -> bool:
        """Whether the residual, and the uncertainty in it, are below this fraction of b."""
        return max(self.error, _RESIDUAL_FLOOR * self.terms) <= fraction * self.size < math.inf


class Refinement:
    """Iterative refinement of solves with one matrix, dense or sparse."""

    unrefined: Residual  # of the last solve, which shows how well the factor matches A

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def solve(self, approximate: Solve, b: Vector, goal: float) -> tuple[Vector, Residual]:
        """Refine until the residual is `goal` times b, or rounding."""
        x = approximate(b)
        residual = self._residual(x, b)
        self.unrefined, best = residual, (x, residual)
        steps: list[Vector] = []
        images: list[Vector] = []
        for _ in range(_MAX_STEPS):
            misses_goal = residual.error > goal * residual.size
            if not misses_goal or residual.backward_within(_ROUNDOFF_LEVEL):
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
            has_halved = residual.error < 0.5 * before.error
            if not has_halved and residual.backward_within(STABLE_BACKWARD_ERROR):
                break
        return best

    def has_empty_row(self, b: Vector) -> bool:
        """Whether some equation reads 0 = b, for a b that is not zero."""
        return bool(b[term_sizes(self.matrix, np.ones_like(b)) == 0].any())

    @lazy
    def _magnitudes(self) -> Any:
        return np.abs(self.matrix)

    @lazy
    def _row_sums(self) -> Vector:
        sums = term_sizes(self.matrix, np.ones(self.matrix.shape[1]))
        return np.where(sums > 0, sums, 1.0)

    def _residual(self, x: Vector, b: Vector) -> Residual:
        a = self.matrix
        if isinstance(a, np.ndarray):
            vector = b - a @ x
            parts = vector, self._magnitudes @ np.abs(x), b
            return Residual(vector, *(max_abs(part / self._row_sums) for part in parts))
        vector = np.empty(b.size)
        return Residual(vector, *scaled_residual(a.indptr, a.indices, a.data, x, b, vector))
