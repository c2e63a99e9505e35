"""Direct solves that are checked, refined, and retried with another backend if need be."""

import math
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsebox.core.stages import Stages
from sparsebox.core.types import Solve, Vector
from sparsebox.linalg.backend import PIVOT_FLOOR, Backend, Singular, WrongInertia
from sparsebox.linalg.costs import SUPERNODAL, TOP_SPEED, Cost
from sparsebox.linalg.direct.choice import candidates, symmetric_candidates
from sparsebox.linalg.direct.refinement import STABLE_BACKWARD_ERROR, Refinement
from sparsebox.sparse.growing import GrowingPattern
from sparsebox.sparse.patterns import Pattern, pattern_of

_FALLBACK_RATIO = 30  # Regularising beats a fallback this many times dearer than the first choice.
_ALWAYS_AFFORDABLE = 3e9  # The operations of about a second, which any fallback may take.
_PIVOT_FLOOR_BACKWARD_ERROR = 100 * PIVOT_FLOOR  # The most that raised pivots can explain.
_MAX_STABLE_RESIDUAL = 1e-3  # If a backward-stable solve leaves more, the matrix is singular.


class Accuracy(NamedTuple):
    """Relative residuals |b - A x| / |b|: refinement aims at `goal`, and `acceptable` suffices.

    A method that `regularises` for itself wants no slower backend tried on a near-singular matrix.
    One that `knows_inertia` needs no factorisation that serves only to count it.
    """

    goal: float = 0.0
    acceptable: float = 1e-10
    regularises: bool = False
    knows_inertia: bool = False


FULL_ACCURACY = Accuracy()
PRECONDITIONER = Accuracy(math.inf, math.inf, True)  # Unchecked, for an iteration that checks.
# Enough for an earlier problem's matrix, which is itself further from the present one.
_CHORD_ACCURACY = Accuracy(goal=1e-6, acceptable=1e-6, regularises=True)


class DirectSolver:
    """Factors a sequence of matrices, choosing and analysing anew only if the pattern changes.

    After a backend has failed, the first choice gets another turn at intervals that double.
    """

    def __init__(self, requested: str, users: Backend | None = None) -> None:
        self._requested, self._users = requested, users
        self._analysed: set[Backend] = set()
        self._structure: Pattern | tuple[int, ...] | None = None
        self._from_dense = GrowingPattern()
        self._backends: list[Backend] = []
        self._untried: Iterator[Backend] = iter(())
        self._too_costly: list[Backend] = []
        self._trying = 0  # the index of the backend in use
        self._wait = self._interval = 0  # in matrices, until the first choice is tried again
        self._budget = 0.0  # the most operations that a fallback may take
        self._factored = False
        self._negatives: int | None = None
        self._last_matrix: Callable[[], Any] = lambda: None

    @property
    def name(self) -> str | None:
        return self._backend.name if self._backends else None

    @property
    def _backend(self) -> Backend:
        return self._backends[self._trying]

    @property
    def knows_inertia(self) -> bool:
        return self._users is None or self._users.negatives is not None

    def cost(self, matrix: Any, negatives: int | None, accuracy: Accuracy) -> Cost:
        """Choose the backend for this matrix, and return what it would cost."""
        if not matrix.shape[0]:
            return Cost(0.0, 0.0, 0.0)
        matrix = self._adopt(matrix, negatives, accuracy)
        cost = self._backend.cost(matrix)
        return cost._replace(set_up=0.0) if self._backend in self._analysed else cost

    def solve_unchecked(self, b: Vector) -> Vector:
        """Solve with the last factor, which may be of an earlier matrix."""
        if not self._factored:
            raise Singular
        return self._backend.solve(b)

    def determinant_sign(self) -> int:
        return self._backend.determinant_sign() if self._factored else 0

    def holds(self, matrix: Any) -> bool:
        """Whether the factor is that of this very object."""
        return self._factored and self._last_matrix() is matrix

    def reuse(self, matrix: Any, stages: Stages) -> Solve:
        """Return the checked solve with a matrix that this solver `holds`."""
        stages.use(self._backend.name)
        return partial(self._solve, Refinement(matrix), stages, _CHORD_ACCURACY)

    @property
    def can_be_kept(self) -> bool:
        """SuperLU has no analysis to reuse, and leaks memory if another thread frees it."""
        return self._users is None and all(backend.name != "superlu" for backend in self._backends)

    def factor(
        self,
        matrix: Any,
        stages: Stages,
        negatives: int | None = None,
        accuracy: Accuracy = FULL_ACCURACY,
    ) -> Solve:
        """Return the checked solve. Only that refers to the matrix, which is thus freed early.

        Given `negatives`, the matrix is symmetric and must have that many negative eigenvalues.
        """
        matrix = self._adopt(matrix, negatives, accuracy)
        self._wait -= 1
        if self._trying and self._wait < 0:
            self._trying, self._interval = 0, 2 * self._interval
            self._wait = self._interval
            stages.note(f"back to {_title(self._backends[0])}")
        self._factor_with_next_that_can(matrix, stages)
        if accuracy is PRECONDITIONER:
            return self._backend.solve
        return partial(self._solve, Refinement(matrix), stages, accuracy)

    def _solve(
        self, refinement: Refinement, stages: Stages, accuracy: Accuracy, b: Vector
    ) -> Vector:
        while self._factored:
            backend = self._backend
            x, residual = refinement.solve(backend.solve, b, accuracy.goal)
            if residual.below(accuracy.acceptable):
                return x
            if not np.isfinite(b).all():  # No other backend would do better.
                raise Singular
            stable = residual.backward_within(STABLE_BACKWARD_ERROR)
            if stable and residual.below(_MAX_STABLE_RESIDUAL):
                return x
            if not backend.forget_old_values():
                nearby = refinement.unrefined.backward_within(_PIVOT_FLOOR_BACKWARD_ERROR)
                if stable or (nearby and accuracy.regularises) or refinement.has_empty_row(b):
                    raise Singular
                left = residual.error / residual.size
                self._move_on(stages, f"its residual is {left:.0e} of the right side")
            self._factor_with_next_that_can(refinement.matrix, stages)
        raise Singular

    def _adopt(self, matrix: Any, negatives: int | None, accuracy: Accuracy) -> Any:
        """Return the matrix in the form that is factored, and choose anew if its pattern is new."""
        if isinstance(matrix, np.ndarray) and self._requested not in ("auto", "dense"):
            matrix = self._from_dense.adopt(sp.csr_array(matrix))
        if negatives == self._negatives and self.has_structure_of(matrix):
            return matrix
        # The old factors are freed first.
        self._backends, self._structure, self._factored, self._analysed = [], None, False, set()
        if self._users is not None:
            self._untried = iter([self._users])
        elif negatives is None:
            self._untried = candidates(matrix, self._requested, paired=accuracy.regularises)
        else:
            self._untried = symmetric_candidates(
                matrix, self._requested, negatives, accuracy.knows_inertia
            )
        self._trying = self._wait = 0
        self._backends.append(next(self._untried))
        self._interval, self._budget, self._too_costly, self._negatives = 1, 0.0, [], negatives
        self._structure = matrix.shape if isinstance(matrix, np.ndarray) else pattern_of(matrix)
        return matrix

    def has_structure_of(self, matrix: Any) -> bool:
        if isinstance(matrix, np.ndarray):
            return self._structure == matrix.shape
        return isinstance(self._structure, Pattern) and self._structure.equals(pattern_of(matrix))

    def _factor_with_next_that_can(self, matrix: Any, stages: Stages) -> None:
        self._factored = False
        while True:
            backend = self._backend
            if not self._trying and backend not in self._analysed:
                # No analysis by MKL can be interrupted, so none begins unless its factor will fit.
                stages.expect(backend.cost(matrix).matrix / TOP_SPEED / 2)
                self._analysed.add(backend)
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
        self._factored, self._last_matrix = True, weakref.ref(matrix)
        found, wanted = backend.negatives, self._negatives
        if found is not None and wanted is not None and found != wanted:
            raise WrongInertia if found > wanted else Singular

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
            stages.expect(SUPERNODAL.operation * operations / TOP_SPEED)

    def _move_on(self, stages: Stages, reason: str) -> None:
        failed = self._backend
        if failed.conclusive and failed not in self._too_costly:
            raise Singular
        if self._trying + 1 == len(self._backends):
            if (following := next(self._untried, None)) is None:
                # No fallback did better, so the next matrix returns to the first choice.
                self._wait = 0
                raise Singular
            self._backends.append(following)
        stages.expect(0.0)
        self._trying += 1
        stages.note(f"from {_title(failed)} to {_title(self._backend)}: {reason}")


def _title(backend: Backend) -> str:
    return f"{backend.name} {backend.label}".strip()
