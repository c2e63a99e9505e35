"""Multigrid as a linear solver: when it is chosen, how long it may take, and its use in a box."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.types import Mask, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.iterative.costs import Pace, allowance, is_worth_a_trial, mesh_factor_cost
from sparsebox.linalg.iterative.fields import within_fields
from sparsebox.linalg.iterative.gmres import SHORT_CYCLE, gmres
from sparsebox.linalg.iterative.multigrid import Level
from sparsebox.sparse.matrices import times
from sparsebox.sparse.patterns import pattern_of
from sparsebox_kernels.iterative.cycles import penalise
from sparsebox_kernels.sparse.csr import mark_neighbours

_ALIKE = 0.5  # of each entry: a smaller change leaves the strong links strong
_WORTH_GMRES = 20  # cycles: where a factor costs less, a second kind of iteration is not tried
# A spring of stiffness s, as a share of its row's diagonal, blurs the edge of an active set over
# 1 / sqrt(s) cells. A step moves the edge about that far, so s may little more than double.
_STIFFENING, _STIFFEST = 2.2, 20.0
_SOFTEST = 30.0  # over the mesh's diameter squared, for a blur of a fifth of it
_SOFTNESS = 0.1  # over the square of the cells that the edge last moved, for a blur of thrice that
_EDGE_AT_REST = 0.25  # cells moved, on average: Newton steps do the rest sooner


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
        return first is not None and bool(
            (np.abs(matrix.data - first) <= _ALIKE * np.abs(first)).all()
        )

    def watched_by(self, check_time: Callable[[], None]) -> "Multigrid":
        self._check_time = check_time
        return self

    @staticmethod
    def promises(matrix: sp.csr_array) -> bool:
        """Whether a factor is costly, and every row has a diagonal to smooth with."""
        return is_worth_a_trial(matrix) and bool(matrix.diagonal().all())

    def inverse(
        self, matrix: sp.csr_array, shift: Vector | None
    ) -> Callable[[Vector, float], Vector]:
        """Of A + diag(shift), given b and rtol. It raises `Singular` if it would take too long."""
        if not self._has_lone_rows:
            self._level.load(matrix, shift)
            return self._solve
        # Rows such as u = g on a boundary often differ from the rest in sign and size, so go first.
        lone, shift = _lone_rows(matrix), np.zeros(matrix.shape[0]) if shift is None else shift
        gains = np.where(lone, 1 / (matrix.diagonal() + shift), 0.0)
        self._level.load(matrix, np.where(lone, np.inf, shift))
        return lambda b, rtol: gains * b + self._solve(b - times(matrix, gains * b), rtol)

    def _solve(self, b: Vector, rtol: float) -> Vector:
        """By the short recurrence of conjugate gradients; by GMRES once that has failed."""
        if not self._by_gmres:
            try:
                return self._iterate(b, Pace(rtol, allowance(self._factor_cost)))
            except Singular:
                if self._factor_cost < _WORTH_GMRES:
                    raise
                self._by_gmres = True
        return self._iterate(b, Pace(rtol, allowance(self._factor_cost)))

    def _iterate(self, b: Vector, pace: Pace) -> Vector:
        level, x = self._level, np.empty_like(b)

        def goes_on(left: float) -> bool:
            self._check_time()
            return pace.goes_on(left)

        if self._by_gmres:
            x, _ = gmres(level.product, level.cycle, level.unpinned(b), goes_on, SHORT_CYCLE)
        else:
            all(map(goes_on, level.iterate(b, x)))
        pace.confirm(level.share_left(b, x))
        return x

    def approach(self, matrix: sp.csr_array, f: Vector, room: Box, changes: int) -> Vector | None:
        """A step d in `room` near that at which f + A d is zero or pushes against a bound, or None.

        Springs stand in for the bounds (Hintermueller and Kunisch 2006). Soft ones let the edge of
        the active set cross many cells in a step, as on a coarse mesh; they stiffen after each
        cycle. `changes` says how many bounds are in doubt, and so how soft the first must be.
        """
        level, pattern = self._level, pattern_of(matrix)
        if not level.descends:  # each unknown feels only its neighbours, so the edge moves little
            return None
        if changes <= _EDGE_AT_REST * pattern.separator or matrix.diagonal().min() <= 0:
            return None
        d, shift, b, step = np.zeros((4, f.size))
        rows = pattern.indptr, pattern.indices, matrix.data, pattern.diagonal, f, room.lb, room.ub
        stiffness = max(_SOFTEST / f.size**2, _SOFTNESS / changes**2) * pattern.separator**2
        while stiffness < _STIFFEST:
            self._check_time()
            level.pool.share(penalise, *rows, stiffness, d, shift, b)
            level.load(matrix, shift)
            next(level.iterate(b, step))
            d += step
            stiffness *= _STIFFENING
        return room.project(d)


def _lone_rows(matrix: sp.csr_array) -> Mask:
    linked = np.zeros((2, matrix.shape[0]), bool)
    mark_neighbours(matrix.indptr, matrix.indices, matrix.data, linked[0], linked[1])
    return ~linked[0] & (matrix.data.take(pattern_of(matrix).diagonal) != 0)
