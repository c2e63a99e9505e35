"""Solving a sequence of matrices by the cheapest means that works.

Where a factor is costly, the rungs are: a block preconditioner if the matrix has constraints, then
the last factor as a preconditioner, and then a new factor. Multigrid on the whole matrix comes
before them all; see `LinearAlgebra.by_multigrid`.
"""

from collections.abc import Callable
from functools import cache

import scipy.sparse as sp

from sparsebox.core.monitor import Monitor
from sparsebox.core.types import Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.iterative import costs
from sparsebox.linalg.iterative.preconditioned import Preconditioned
from sparsebox.linalg.iterative.saddle import SaddlePoint
from sparsebox.sparse.matrices import weak_diagonals
from sparsebox.sparse.patterns import Pattern, pattern_of

Solve = Callable[[Vector], Vector]

# The saddle-point preconditioner needs dozens of steps, so a factor wins unless it costs as much
# as this many multigrid cycles.
_WORTH_SADDLE = 30
_SADDLE_TRIAL = 40  # its rate is judged after so many steps, since GMRES begins with a plateau
_CONSTRAINT_DIAGONAL = 0.02  # a row whose diagonal is below this share of it is a constraint
_WORTH_REUSE = 8  # a factor that costs fewer solves than this is cheaper to redo than to correct


class Ladder:
    """For one sequence of matrices of one shape, such as the Jacobians of a solve."""

    def __init__(
        self, shape: tuple[int, ...], monitor: Monitor, use: Callable[[str], None]
    ) -> None:
        """`use` is told the name of each iterative solver that runs."""
        self.shape, self._monitor, self._use = shape, monitor, use
        self._pattern: Pattern | None = None
        self._saddle: SaddlePoint | None = None
        self._saddle_failed = False
        self._old: Solve | None = None  # the last factor, unchecked
        self._solves_per_factor = self._allowance = 0.0
        self._wait, self._interval = 0, 1  # new factors until the next try at reuse

    def remember(self, solve: Solve | None, solves_per_factor: float) -> None:
        """Keep a new factor, which has cost as much as so many solves with it."""
        self._wait -= solve is not None
        self._old = solve if solves_per_factor >= _WORTH_REUSE and self._wait < 0 else None
        self._solves_per_factor = solves_per_factor

    def inverse(
        self, matrix: sp.csr_array, rtol: Callable[[], float], factor: Callable[[], Solve]
    ) -> Solve:
        """The solve with `matrix`. Only if no cheaper rung works is `factor` called."""
        if (rung := self._rung(matrix)) is None:
            return factor()
        iteration, most_steps, trial_steps = rung
        replacement, failed, spent = cache(factor), False, 0
        reuses = self._saddle is None or self._saddle_failed

        def solve(b: Vector) -> Vector:
            nonlocal failed, spent
            if not failed:
                self._use("krylov")
                # All the solves with one matrix together may cost as much as a new factor.
                pace = costs.Pace(rtol(), most_steps - reuses * spent, trial_steps)
                try:
                    x = self._monitor.clock.charge("linear_algebra", iteration.solve, b, pace)
                    if (spent := spent + pace.steps) > self._solves_per_factor / 2:
                        self._old = None  # the next matrix will be further off still
                    return x
                except Singular:
                    failed = self._saddle_failed = True
                    self._wait, self._interval = reuses * self._interval, 2 * self._interval
                    self._monitor.note("the iteration converges badly, and gives way")
            return replacement()(b)

        return solve

    def _rung(self, matrix: sp.csr_array) -> tuple[Preconditioned, float, float] | None:
        """An iteration, the steps that it may take, and those after which its rate is judged."""
        check_time = self._monitor.check_time
        if pattern_of(matrix) is not self._pattern:
            self._pattern = pattern_of(matrix)
            self._saddle = self._saddle or self._find_saddle(matrix)
        if self._saddle is not None and not self._saddle_failed:
            try:
                charge = self._monitor.clock.charge
                blocks = charge("linear_algebra", self._saddle.preconditioner, matrix)
                return Preconditioned(matrix, blocks, check_time), self._allowance, _SADDLE_TRIAL
            except Singular:
                self._saddle_failed = True
        if self._old is None:
            return None
        most = self._solves_per_factor
        return Preconditioned(matrix, self._old, check_time), most, most / 8

    def _find_saddle(self, matrix: sp.csr_array) -> SaddlePoint | None:
        if self._saddle_failed or not costs.is_worth_a_trial(matrix):
            return None
        constraints = weak_diagonals(matrix, _CONSTRAINT_DIAGONAL)
        if not 0 < constraints.mean() < 1 / 2 or costs.mesh_factor_cost(matrix) < _WORTH_SADDLE:
            return None
        if (cost := costs.ordered_factor_cost(matrix)) < _WORTH_SADDLE:
            return None
        self._allowance = costs.allowance(cost)
        return SaddlePoint(constraints)
