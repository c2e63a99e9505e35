"""Multigrid as a linear solver: when it is chosen, how long it may take, and its use in a box.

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
from sparsebox.core.types import Mask, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.iterative.costs import (
    RateMonitor,
    allowance,
    is_worth_a_trial,
    mesh_factor_cost,
)
from sparsebox.linalg.iterative.fields import within_fields
from sparsebox.linalg.iterative.gmres import SHORT_CYCLE, gmres
from sparsebox.linalg.iterative.multigrid import Level
from sparsebox.sparse.matrices import diagonal_of, times
from sparsebox.sparse.patterns import pattern_of
from sparsebox_kernels.iterative.cycles import penalise
from sparsebox_kernels.sparse.csr import mark_neighbours
from sparsebox_kernels.vectors import are_close

# A later nonlinear solve reuses the multigrid aggregates if no matrix entry has changed by more
# than this fraction of its first magnitude, since the strong connections then stay strong.
# Aggregates of a multithreaded solver are never kept. Within one solve, they last as long as the
# pattern.
_MAX_CHANGE_FOR_REUSE = 0.5
# After conjugate gradients fail, GMRES is tried only if a factorisation would cost at least this
# many multigrid cycles.
_MIN_FACTOR_COST_FOR_GMRES = 20
# Multigrid predicts an active set by replacing the bounds with a penalty of stiffness s, which is
# multiplied by this factor after each cycle. A step moves the edge of the active set only about
# 1 / sqrt(s) cells, so s may little more than double.
_PENALTY_GROWTH = 2.2
# The prediction of an active set ends when the growing penalty that replaces the bounds reaches
# this multiple of each row's diagonal.
_MAX_PENALTY = 20.0
# In predicting an active set, the penalty that replaces the bounds starts at no less than
# this / (mesh diameter in cells)^2, which blurs the set's edge over at most about a fifth of the
# mesh.
_MIN_PENALTY_FACTOR = 30.0
# In predicting an active set whose edge last moved k cells, the penalty that replaces the bounds
# starts at no less than this / k^2, which blurs the edge over about 3 k cells.
_INITIAL_PENALTY_FACTOR = 0.1
# Multigrid does not predict the active set if the set's edge last moved at most this many cells on
# average, since Newton steps then finish sooner.
_MIN_EDGE_MOVEMENT = 0.25


class Multigrid:
    """Solves with the matrices of one pattern, while it converges fast enough to beat a factor."""

    def __init__(self, matrix: sp.csr_array, check_time: Callable[[], None]) -> None:
        self._level, self._check_time = Level(within_fields(matrix)), check_time
        self._has_lone_rows = bool(_lone_rows(matrix).any())
        self._factor_cost, self._by_gmres = mesh_factor_cost(matrix), False
        self._first_values = None if self.has_threads else matrix.data.copy()

    @property
    def has_threads(self) -> bool:
        return len(self._level.pool.parts) > 1

    def suits(self, matrix: sp.csr_array) -> bool:
        """Whether a later solve's matrix is so like the first that the same groups will serve."""
        first = self._first_values
        return first is not None and are_close(matrix.data, first, _MAX_CHANGE_FOR_REUSE)

    def watched_by(self, check_time: Callable[[], None]) -> "Multigrid":
        self._check_time = check_time
        return self

    @staticmethod
    def is_worth_trying(matrix: sp.csr_array) -> bool:
        """Whether a factor is costly, and every row has a diagonal to smooth with."""
        return is_worth_a_trial(matrix) and bool(matrix.diagonal().all())

    def inverse(
        self, matrix: sp.csr_array, shift: Vector | None
    ) -> Callable[[Vector, float], Vector]:
        """Return a function of (b, rtol) that solves (A + diag(shift)) x = b.

        That function raises `Singular` if the iteration would take too long.
        """
        if not self._has_lone_rows:
            self._level.load(matrix, shift)
            return self._solve
        # Rows with only a diagonal entry, such as u = g on a boundary, often differ from the rest
        # in sign and size. They are solved first, and pinned in the iteration.
        lone, shift = _lone_rows(matrix), np.zeros(matrix.shape[0]) if shift is None else shift
        gains = np.where(lone, 1 / (matrix.diagonal() + shift), 0.0)
        self._level.load(matrix, np.where(lone, np.inf, shift))
        return lambda b, rtol: gains * b + self._solve(b - times(matrix, gains * b), rtol)

    def _solve(self, b: Vector, rtol: float) -> Vector:
        """Solve by flexible conjugate gradients, or by GMRES once those have failed."""
        if not self._by_gmres:
            try:
                return self._iterate(b, RateMonitor(rtol, allowance(self._factor_cost)))
            except Singular:
                if self._factor_cost < _MIN_FACTOR_COST_FOR_GMRES:
                    raise
                self._by_gmres = True
        return self._iterate(b, RateMonitor(rtol, allowance(self._factor_cost)))

    def _iterate(self, b: Vector, rate: RateMonitor) -> Vector:
        level, x = self._level, np.empty_like(b)

        def goes_on(left: float) -> bool:
            self._check_time()
            return rate.goes_on(left)

        if self._by_gmres:
            x, _ = gmres(level.product, level.cycle, level.unpinned(b), goes_on, SHORT_CYCLE)
        else:
            all(map(goes_on, level.iterate(b, x)))
        # After one conjugate gradient step, the updated residual is b - A x itself.
        if self._by_gmres or rate.steps > 1:
            rate.confirm(level.share_left(b, x))
        return x

    def predict_active_set(
        self, matrix: sp.csr_array, f: Vector, step_box: Box, changes: int
    ) -> Vector | None:
        """Return a step d in the box `step_box` that roughly solves the linear problem, or None.

        At the solution, each entry of f + A d is zero or pushes d against a bound. Weak penalties
        let the edge of the active set cross many cells in a step, as on a coarse mesh. `changes` is
        the number of bounds whose activity is in doubt; more of them make the first penalty weaker.
        """
        level, pattern = self._level, pattern_of(matrix)
        # Without coarse levels each unknown affects only its neighbours, so the edge of the active
        # set would move little.
        if not level.descends:
            return None
        if changes <= _MIN_EDGE_MOVEMENT * pattern.separator or matrix.diagonal().min() <= 0:
            return None
        d, shift, b, step = np.zeros((4, f.size))
        rows = (
            pattern.indptr,
            pattern.indices,
            matrix.data,
            pattern.diagonal,
            f,
            step_box.lb,
            step_box.ub,
        )
        stiffness = (
            max(_MIN_PENALTY_FACTOR / f.size**2, _INITIAL_PENALTY_FACTOR / changes**2)
            * pattern.separator**2
        )
        while stiffness < _MAX_PENALTY:
            self._check_time()
            level.pool.share(penalise, *rows, stiffness, d, shift, b)
            level.load(matrix, shift)
            next(level.iterate(b, step))
            d += step
            stiffness *= _PENALTY_GROWTH
        return step_box.project(d)


def _lone_rows(matrix: sp.csr_array) -> Mask:
    linked = np.zeros((2, matrix.shape[0]), bool)
    mark_neighbours(matrix.indptr, matrix.indices, matrix.data, linked[0], linked[1])
    return ~linked[0] & (diagonal_of(matrix) != 0)
