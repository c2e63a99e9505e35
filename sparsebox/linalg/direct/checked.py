"""Direct solves that are checked, refined, and retried with another backend if need be."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import EPS, Vector
from sparsebox.linalg.backend import Backend, Singular, WrongInertia
from sparsebox.linalg.direct.choice import Candidate, candidates, symmetric_candidates
from sparsebox.sparse.patterns import GrowingPattern, Pattern, pattern_of
from sparsebox_kernels.sparse import scaled_residual
from sparsebox_kernels.vectors import max_abs

_REFINEMENTS = 8


class Residual(NamedTuple):
    """b - A x, and max-norms taken with each row of A scaled to unit 1-norm."""

    vector: Vector
    error: float
    terms: float  # of |A| |x|
    size: float  # of b

    def within_rounding(self, units: float) -> bool:
        return self.error <= units * EPS * (self.terms + self.size) < math.inf

    def below(self, fraction: float) -> bool:
        """Whether the residual, and the uncertainty in it, are below this fraction of b."""
        return max(self.error, 0.01 * EPS * self.terms) <= fraction * self.size < math.inf


class DirectSolver:
    """Factors a sequence of matrices, choosing and analysing anew only if the pattern changes."""

    def __init__(self, wish: str) -> None:
        self._wish = wish
        self._negatives: int | None = None
        self._structure: Pattern | tuple[int, ...] | None = None
        self._from_dense = GrowingPattern()
        self._candidates: list[Candidate] = []  # the first is the one that last worked
        self._backends: list[Backend] = []
        self._trying = 0

    @property
    def name(self) -> str | None:
        return getattr(self._backends[self._trying], "name", None) if self._backends else None

    def factor(self, matrix: Any, negatives: int | None = None) -> Callable[[Vector], Vector]:
        """Return the solve. It alone holds the matrix, which is so freed as early as can be.

        Given `negatives`, the matrix is symmetric and must have so many negative eigenvalues.
        """
        self._negatives = negatives
        if isinstance(matrix, np.ndarray) and self._wish not in ("auto", "dense"):
            matrix = self._from_dense.adopt(sp.csr_array(matrix))
        if not self._has_structure_of(matrix):
            self._candidates, self._backends = self._choose(matrix), []
        self._structure = matrix.shape if isinstance(matrix, np.ndarray) else pattern_of(matrix)
        self._trying = 0
        if isinstance(matrix, np.ndarray):
            self._magnitudes = np.abs(matrix)
            self._row_sums = self._magnitudes.sum(axis=1)
        self._factor_with_next_that_can(matrix)
        return partial(self._solve, matrix)

    def _solve(self, matrix: Any, b: Vector) -> Vector:
        while True:
            backend = self._backends[self._trying]
            x, residual = self._refined_solve(backend, matrix, b)
            # If even a backward-stable solve leaves much of b, the matrix is singular.
            stable = residual.within_rounding(500)
            if residual.below(1e-3 if stable else 1e-10):
                del self._candidates[: self._trying], self._backends[: self._trying]
                self._trying = 0
                return x
            if not backend.forget_old_values():
                if stable:
                    raise Singular
                self._move_on()
            self._factor_with_next_that_can(matrix)

    def _choose(self, matrix: Any) -> list[Candidate]:
        if self._negatives is None:
            return candidates(matrix, self._wish)
        return symmetric_candidates(matrix, self._wish, definite=self._negatives == 0)

    def _has_structure_of(self, matrix: Any) -> bool:
        if isinstance(matrix, np.ndarray):
            return self._structure == matrix.shape
        return isinstance(self._structure, Pattern) and self._structure.equals(pattern_of(matrix))

    def _factor_with_next_that_can(self, matrix: Any) -> None:
        while True:
            if self._trying == len(self._backends):
                self._backends.append(self._candidates[self._trying]())
            try:
                self._backends[self._trying].factor(matrix)
                break
            except Singular:
                self._move_on()
        if self._negatives is not None:
            excess = self._backends[self._trying].negatives - self._negatives
            if excess:
                raise WrongInertia if excess > 0 else Singular

    def _move_on(self) -> None:
        if self._backends[self._trying].conclusive or self._trying + 1 == len(self._candidates):
            raise Singular
        self._trying += 1

    def _refined_solve(self, backend: Backend, a: Any, b: Vector) -> tuple[Vector, Residual]:
        x = backend.solve(b)
        residual = self._residual(a, x, b)
        for _ in range(_REFINEMENTS):
            if residual.within_rounding(10) or not residual.error < math.inf:
                break
            refined = x + backend.solve(residual.vector)
            improved = self._residual(a, refined, b)
            if not improved.error < 0.5 * residual.error:
                break
            x, residual = refined, improved
        return x, residual

    def _residual(self, a: Any, x: Vector, b: Vector) -> Residual:
        if isinstance(a, np.ndarray):
            vector = b - a @ x
            parts = vector, self._magnitudes @ np.abs(x), b
            return Residual(vector, *(max_abs(part / self._row_sums) for part in parts))
        vector = np.empty_like(b)
        return Residual(vector, *scaled_residual(a.indptr, a.indices, a.data, x, b, vector))
