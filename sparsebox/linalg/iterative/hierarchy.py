"""Multigrid on the core of a pattern: as a preconditioner, and to predict an active set.

In a box, the step d should make each entry of f + A d zero, unless d is on a bound that the entry
pushes against. Quadratic penalties replace the bounds (Hintermueller and Kunisch 2006):

    f + A d + s D (d - project(d)) = 0,

where D is the diagonal of A and s is the penalty stiffness. Each value of s gets one Newton step,
solved by one multigrid cycle, and then s grows. A stiffness s blurs the edge of the active set over
about 1 / sqrt(s) mesh cells, and a step can move the edge about that far.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.threads import ThreadPool
from sparsebox.core.types import Mask, Solve, Vector
from sparsebox.linalg.border import with_border
from sparsebox.linalg.costs import Cost
from sparsebox.linalg.iterative.coarsening import may_have_fields
from sparsebox.linalg.iterative.multigrid import Conjugate, Level, sweep_work
from sparsebox.sparse.matrices import diagonal_of, scaled
from sparsebox.sparse.patterns import Pattern, pattern_of
from sparsebox.sparse.scaling import common_units
from sparsebox.sparse.split import Split
from sparsebox_kernels.iterative.cycles import penalise
from sparsebox_kernels.sparse.csr import mark_neighbours
from sparsebox_kernels.vectors import are_close

_MAX_CHANGE_FOR_REUSE = 0.5  # If no entry changes by a larger share, strong links stay strong.
_PENALTY_GROWTH = 2.2  # A step moves the edge only as far as the blur, so s may about double.
_MAX_PENALTY = 20.0  # By then the blur is a fraction of a cell.
_MIN_PENALTY_FACTOR = 30.0  # s >= this / diameter^2 blurs at most a fifth of the mesh.
_INITIAL_PENALTY_FACTOR = 0.1  # s >= this / k^2 blurs about 3 k cells, if the edge last moved k.
_MIN_EDGE_MOVEMENT = 0.25  # If the edge moves fewer cells on average, Newton steps finish sooner.


class _Levels:
    """What is built from the first matrix of a pattern."""

    def __init__(self, matrix: sp.csr_array) -> None:
        self.split, n = Split(pattern_of(matrix)), matrix.shape[0]
        self.finest, self.steps = Level(self.split.core_pattern), Conjugate(ThreadPool(n), n)
        self.has_threads = len(self.steps.pool.parts) > 1  # Such levels are not kept.
        self.first_values = None if self.has_threads else matrix.data.copy()
        self.has_lone_rows = bool(_lone_rows(matrix).any())
        self.weights = common_units(self.split.core_of(matrix))
        if self.weights is not None:
            self.weights = self.split.extend(self.weights)
            self.weights[self.split.border] = 1.0


class Hierarchy:
    """The levels for the matrices of one pattern, built when they are first needed."""

    def __init__(self) -> None:
        self._built: _Levels | None = None
        self.is_definite, self._may_have_fields = True, False

    def release(self) -> None:
        self._built = None

    def keep_if_alike(self, matrix: sp.csr_array) -> None:
        """Release the levels of an earlier solve, unless its first matrix was much like this."""
        first = None if self._built is None else self._built.first_values
        if first is None or not are_close(matrix.data, first, _MAX_CHANGE_FOR_REUSE):
            self.release()

    @property
    def has_threads(self) -> bool:
        return self._built is not None and self._built.has_threads

    def cost(self, pattern: Pattern, flat: bool) -> Cost:
        """As multiples of the work of a sweep. The last field is for one step."""
        sweep, built = sweep_work(pattern), self._built_for(pattern)
        set_up = 0.0 if built else 2 * sweep
        if flat:
            return Cost(set_up, sweep, sweep)
        if not (built and built.finest.is_deep):
            set_up += (20 if self._may_have_fields else 7) * sweep
        return Cost(set_up, 2 * sweep, 2.2 * sweep)

    def give_up_definiteness(self) -> None:
        """From now on, neither the levels nor their user take conjugate gradients."""
        self.is_definite = False
        if self._built is not None:
            self._built.finest.is_linear = True

    def weigh_rows(self, matrix: sp.csr_array) -> tuple[sp.csr_array, Vector | None]:
        """Return the matrix in the units that the other methods take, and the rows' weights."""
        if (weights := self._levels(matrix).weights) is None:
            return matrix, None
        return scaled(matrix, weights, np.ones(weights.size)), weights

    def lone_rows(self, matrix: sp.csr_array) -> Mask | None:
        """Mark the rows with only a diagonal entry; None if the first matrix had none."""
        return _lone_rows(matrix) if self._levels(matrix).has_lone_rows else None

    def load(
        self, matrix: sp.csr_array, shift: Vector | None, flat: bool
    ) -> tuple[Conjugate, Solve, float]:
        """Return the iteration for matrix + diag(shift), its preconditioner and a step's work."""
        built = self._levels(matrix)
        split, level = built.split, built.finest
        level.load(split.core_of(matrix), None if shift is None else split.restrict(shift), flat)
        if split.core is None:
            return level.steps, level.cycle, level.work
        built.steps.load(matrix, shift)
        work = level.work + sweep_work(split.pattern) / 2
        return built.steps, with_border(split, matrix, shift, level.cycle), work

    def predict_active_set(
        self,
        matrix: sp.csr_array,
        f: Vector,
        step_box: Box,
        changes: int,
        check_time: Callable[[], None],
    ) -> Vector | None:
        """Return a step d in `step_box` that roughly solves the linear problem, or None.

        `changes` is the number of bounds whose activity is in doubt; more of them make the first
        penalty weaker. The border's variables stay where they are.
        """
        built = self._levels(matrix)
        weighted, weights = self.weigh_rows(matrix)
        split, level, pattern = built.split, built.finest, built.split.core_pattern
        # If errors stay local, the edge of the active set moves little.
        if not level.reaches_far or split.restrict(diagonal_of(matrix)).min() <= 0:
            return None
        if changes <= _MIN_EDGE_MOVEMENT * (width := pattern.separator):
            return None
        core, n = split.core_of(weighted), pattern.shape[0]
        f = f if weights is None else weights * f
        d, shift, b, step = np.zeros((4, n))
        rows = pattern.indptr, pattern.indices, core.data, pattern.diagonal
        problem = [split.restrict(vector) for vector in (f, step_box.lb, step_box.ub)]
        stiffness = max(_MIN_PENALTY_FACTOR / n**2, _INITIAL_PENALTY_FACTOR / changes**2) * width**2
        while stiffness < _MAX_PENALTY:
            check_time()
            level.pool.share(penalise, *rows, *problem, stiffness, d, shift, b)
            level.load(core, shift)
            next(level.iterate(b, step))
            d += step
            stiffness *= _PENALTY_GROWTH
        return step_box.project(split.extend(d))

    def _built_for(self, pattern: Pattern) -> _Levels | None:
        return self._built if self._built and self._built.split.pattern is pattern else None

    def _levels(self, matrix: sp.csr_array) -> _Levels:
        if (built := self._built_for(pattern_of(matrix))) is None:
            self._built = None  # The old levels are freed first.
            self._built = built = _Levels(matrix)
            self._may_have_fields = may_have_fields(matrix)
            # The core of a bordered matrix is often singular.
            built.finest.is_linear = not self.is_definite or built.split.border.size > 0
        return built


def _lone_rows(matrix: sp.csr_array) -> Mask:
    in_row, in_column = np.zeros((2, matrix.shape[0]), bool)
    mark_neighbours(matrix.indptr, matrix.indices, matrix.data, in_row, in_column)
    return ~in_row & (diagonal_of(matrix) != 0)
