"""Multigrid as a linear solver: when it is chosen, how long it may take, and its use in a box."""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.types import Mask, Vector
from sparsebox.linalg.backend import MESH_ROW, Singular
from sparsebox.linalg.iterative.multigrid import Level
from sparsebox.sparse.matrices import times
from sparsebox.sparse.patterns import pattern_of
from sparsebox_kernels.aggregation import unlike_diffusion
from sparsebox_kernels.cycles import penalise
from sparsebox_kernels.sparse import mark_neighbours

_LEAST_SIZE = 5000  # below it any factorisation takes a few milliseconds
# A mesh's factor takes about this times the cube of its separator in operations, which run some
# thirty times as fast as a cycle's ten passes over the entries.
_FACTOR_OPERATIONS, _CYCLE_OPERATIONS = 10, 300
_WORTH_CYCLES = 0.3  # that the operations alone must outweigh; ordering and set-up cost many more
_FEW_ODD_ROWS = 0.05  # of all: boundaries and interfaces are rarely like a diffusion
_TRIAL_STEPS = 10  # the residual often rises at first, so its rate shows only after these
_LEAST_ALLOWANCE, _MOST_ALLOWANCE = 60, 1000  # of steps in one solve
_DRIFT = 10  # by which the true residual may exceed its recurrence
# A spring of stiffness s, as a share of its row's diagonal, blurs the edge of an active set over
# 1 / sqrt(s) cells. A step moves the edge about that far, so s may little more than double.
_STIFFENING, _STIFFEST = 2.2, 20.0
_SOFTEST = 30.0  # over the mesh's diameter squared, for a blur of a fifth of it
_SOFTNESS = 0.1  # over the square of the cells that the edge last moved, for a blur of thrice that
_EDGE_AT_REST = 0.25  # cells moved, on average: Newton steps do the rest sooner
_ALWAYS_ENOUGH = 1e-6  # of b: a Newton step needs no more, whatever was asked


class Multigrid:
    """Solves with the matrices of one pattern, while it converges fast enough to beat a factor."""

    def __init__(self, matrix: sp.csr_array, check_time: Callable[[], None]) -> None:
        self._level, self._check_time = Level(matrix), check_time
        self._has_lone_rows = bool(_lone_rows(matrix).any())
        self._allowance = min(max(3 * _factor_in_cycles(matrix), _LEAST_ALLOWANCE), _MOST_ALLOWANCE)

    @staticmethod
    def promises(matrix: sp.csr_array) -> bool:
        """Whether the matrix is like that of a diffusion, on a mesh that is costly to factor."""
        pattern, n = pattern_of(matrix), matrix.shape[0]
        if n < _LEAST_SIZE or matrix.nnz < MESH_ROW * n:
            return False
        if max(pattern.bandwidths) ** 2 < _LEAST_SIZE:
            return False
        if unlike_diffusion(pattern.indptr, pattern.diagonal, matrix.data) > _FEW_ODD_ROWS * n:
            return False
        return pattern.dense_border() is None and _factor_in_cycles(matrix) > _WORTH_CYCLES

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
        x, peak = np.empty_like(b), 1.0
        for steps, left in enumerate(self._level.iterate(b, x), 1):
            self._check_time()
            if left <= rtol:
                break
            peak = max(peak, left)
            gained, needed = math.log(peak / left), math.log(peak / rtol)
            if steps >= _TRIAL_STEPS and not gained * self._allowance > needed * steps:
                raise Singular
        if not self._level.share_left(b, x) <= max(_DRIFT * rtol, _ALWAYS_ENOUGH):
            raise Singular
        return x

    def approach(self, matrix: sp.csr_array, f: Vector, room: Box, changes: int) -> Vector | None:
        """A step d in `room` near that at which f + A d is zero or pushes against a bound, or None.

        Springs stand in for the bounds (Hintermueller and Kunisch 2006). Soft ones let the edge of
        the active set cross many cells in a step, as on a coarse mesh; they stiffen after each
        cycle. `changes` says how many bounds are in doubt, and so how soft the first must be.
        """
        level, pattern = self._level, pattern_of(matrix)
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


def _factor_in_cycles(matrix: sp.csr_array) -> float:
    operations = _FACTOR_OPERATIONS * float(pattern_of(matrix).separator) ** 3
    return operations / (_CYCLE_OPERATIONS * matrix.nnz)
