"""Direct solves that are checked, refined, and retried with another backend if need be."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsebox.core.stages import Stages
from sparsebox.core.types import Vector
from sparsebox.linalg.backend import PIVOT_FLOOR, Backend, Singular, WrongInertia
from sparsebox.linalg.direct.choice import candidates, symmetric_candidates
from sparsebox.linalg.direct.memory import check_fits
from sparsebox.linalg.direct.refinement import STABLE, Refinement
from sparsebox.sparse.growing import GrowingPattern
from sparsebox.sparse.patterns import Pattern, pattern_of

# A fallback may cost this many times the first choice, or about a second. Beyond that the method
# does better to regularise its matrix.
_FALLBACK_RATIO, _ALWAYS_AFFORDABLE = 30, 3e9
_TOP_SPEED = 1e11  # operations a second; a factorisation too long even so is not begun
_NEARBY = 100 * PIVOT_FLOOR  # the backward error that raised pivots alone can explain
_MOSTLY_SOLVED = 1e-3  # a stable solve that leaves more of b shows a singular matrix


class Accuracy(NamedTuple):
    """Fractions of b: refinement aims at `goal`, and a residual up to `acceptable` will do.

    A method that `regularises` for itself wants no slower backend tried on a near-singular matrix.
    """

    goal: float = 0.0
    acceptable: float = 1e-10
    regularises: bool = False


FULL_ACCURACY = Accuracy()
PRECONDITIONER = Accuracy(math.inf, math.inf, True)  # for an iteration that checks its own answer


class DirectSolver:
    """Factors a sequence of matrices, choosing and analysing anew only if the pattern changes.

    After a backend has failed, the first choice gets another turn at intervals that double.
    """

    def __init__(self, wish: str) -> None:
        self._wish = wish
        self._structure: Pattern | tuple[int, ...] | None = None
        self._from_dense = GrowingPattern()
        self._backends: list[Backend] = []
        self._untried: Iterator[Backend] = iter(())
        self._too_costly: list[Backend] = []
        self._trying = self._wait = self._interval = 0
        self._budget = 0.0  # of operations, for a fallback
        self._factored = False
        self._negatives: int | None = None

    @property
    def name(self) -> str | None:
        return getattr(self._backends[self._trying], "name", None) if self._backends else None

    @property
    def solves_per_factor(self) -> float:
        return self._backends[self._trying].solves_per_factor if self._factored else 0.0

    def solve_unchecked(self, b: Vector) -> Vector:
        """With the last factor, whatever matrix that was of."""
        if not self._factored:
            raise Singular
        return self._backends[self._trying].solve(b)

    @property
    def has_superlu(self) -> bool:
        return any(backend.name == "superlu" for backend in self._backends)

    def factor(
        self,
        matrix: Any,
        stages: Stages,
        negatives: int | None = None,
        accuracy: Accuracy = FULL_ACCURACY,
    ) -> Callable[[Vector], Vector]:
        """Return the solve. It alone holds the matrix, which is so freed as early as can be.

        Given `negatives`, the matrix is symmetric and must have so many negative eigenvalues.
        """
        if negatives != self._negatives:
            self._negatives, self._structure = negatives, None
        if isinstance(matrix, np.ndarray) and self._wish not in ("auto", "dense"):
            matrix = self._from_dense.adopt(sp.csr_array(matrix))
        if not self._has_structure_of(matrix):
            self._begin(matrix, paired=accuracy.regularises)
        self._structure = matrix.shape if isinstance(matrix, np.ndarray) else pattern_of(matrix)
        self._wait -= 1
        if self._trying and self._wait < 0:
            self._trying, self._interval = 0, 2 * self._interval
            self._wait = self._interval
            stages.note(f"back to {_title(self._backends[0])}")
        self._factor_with_next_that_can(matrix, stages)
        if accuracy is PRECONDITIONER:
            return self._backends[self._trying].solve
        return partial(self._solve, Refinement(matrix), stages, accuracy)

    def _solve(
        self, refinement: Refinement, stages: Stages, accuracy: Accuracy, b: Vector
    ) -> Vector:
        while self._factored:
            backend = self._backends[self._trying]
            x, residual = refinement.solve(backend.solve, b, accuracy.goal)
            stable = residual.backward_within(STABLE)
            if residual.below(max(accuracy.acceptable, stable * _MOSTLY_SOLVED)):
                return x
            if not backend.forget_old_values():
                nearby = refinement.unrefined.backward_within(_NEARBY)
                if stable or (nearby and accuracy.regularises) or refinement.has_empty_row(b):
                    raise Singular
                left = residual.error / residual.size
                self._move_on(stages, f"its residual is {left:.0e} of the right side")
            self._factor_with_next_that_can(refinement.matrix, stages)
        raise Singular

    def _begin(self, matrix: Any, paired: bool) -> None:
        if not isinstance(matrix, np.ndarray):
            check_fits(pattern_of(matrix))
        if self._negatives is None:
            self._untried = candidates(matrix, self._wish, paired)
        else:
            self._untried = symmetric_candidates(matrix, self._wish, self._negatives)
        self._backends = []  # free the old factors first
        self._backends.append(next(self._untried))
        self._trying = self._wait = 0
        self._interval, self._budget, self._too_costly = 1, 0.0, []

    def _has_structure_of(self, matrix: Any) -> bool:
        if isinstance(matrix, np.ndarray):
            return self._structure == matrix.shape
        return isinstance(self._structure, Pattern) and self._structure.equals(pattern_of(matrix))

    def _factor_with_next_that_can(self, matrix: Any, stages: Stages) -> None:
        self._factored = False
        while True:
            backend = self._backends[self._trying]
            try:
                if (operations := backend.prepare(matrix)) is not None:
                    self._note_analysis(backend, matrix, operations, stages)
                if backend not in self._too_costly:
                    stages.count("factorisations")
                    stages.use(backend.name)
                    backend.factor(matrix)
                    break
                reason = "it would take too long"
            except Singular:
                reason = "it cannot factor this matrix"
            self._move_on(stages, reason)
        self._factored = True
        if self._negatives is not None and (excess := backend.negatives - self._negatives):
            raise WrongInertia if excess > 0 else Singular

    def _note_analysis(
        self, backend: Backend, matrix: Any, operations: float, stages: Stages
    ) -> None:
        stages.count("analyses")
        stages.note(
            f"analysed {matrix.shape[0]} rows with {matrix.nnz} entries for {_title(backend)}: "
            f"{operations:.0e} operations"
        )
        self._budget = self._budget or max(_FALLBACK_RATIO * operations, _ALWAYS_AFFORDABLE)
        if self._trying and operations > self._budget:
            self._too_costly.append(backend)
        else:
            stages.expect(operations / _TOP_SPEED)

    def _move_on(self, stages: Stages, reason: str) -> None:
        failed = self._backends[self._trying]
        if failed.conclusive and failed not in self._too_costly:
            raise Singular
        if self._trying + 1 == len(self._backends):
            if (following := next(self._untried, None)) is None:
                self._wait = 0  # none did better than the first
                raise Singular
            self._backends.append(following)
        stages.expect(0.0)
        self._trying += 1
        stages.note(f"from {_title(failed)} to {_title(self._backends[self._trying])}: {reason}")


def _title(backend: Backend) -> str:
    return f"{backend.name} {backend.label}".strip()
