"""What iterating may cost before factoring is the better choice, in multigrid cycles."""

import math

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Mask
from sparsebox.linalg.backend import MESH_ROW, Singular
from sparsebox.linalg.direct.symbolic import eliminate
from sparsebox.sparse.matrices import term_sizes
from sparsebox.sparse.patterns import pattern_of

LEAST_SIZE = 5000  # below it any factorisation takes a few milliseconds
# A mesh's factor takes about this times the cube of its separator in operations, which run some
# thirty times as fast as a cycle's ten passes over the entries.
_FACTOR_OPERATIONS, _CYCLE_OPERATIONS = 10, 300
_WORTH_CYCLES = 0.3  # that the operations alone must outweigh; ordering and set-up cost many more
_TRIAL_STEPS = 10  # the residual often rises at first, so its rate shows only after these
_LEAST_ALLOWANCE, _MOST_ALLOWANCE = 60, 1000  # of steps in one solve
_WEAK_DIAGONAL = 0.02  # of its row: smoothing would divide by next to nothing


def is_worth_a_trial(matrix: sp.csr_array) -> bool:
    """Whether a few cycles cost little beside ordering and factoring this matrix."""
    pattern, n = pattern_of(matrix), matrix.shape[0]
    if n < LEAST_SIZE or matrix.nnz < MESH_ROW * n or max(pattern.bandwidths) ** 2 < LEAST_SIZE:
        return False
    if pattern.elimination is not None and ordered_factor_cost(matrix) <= _WORTH_CYCLES:
        return False
    return pattern.dense_border() is None and mesh_factor_cost(matrix) > _WORTH_CYCLES


def mesh_factor_cost(matrix: sp.csr_array) -> float:
    """From a separator, which is quickly found. On a network it can be far too high."""
    operations = _FACTOR_OPERATIONS * float(pattern_of(matrix).separator) ** 3
    return operations / (_CYCLE_OPERATIONS * matrix.nnz)


def ordered_factor_cost(matrix: sp.csr_array) -> float:
    """From a minimum-degree order, which takes as long as some ten cycles."""
    return eliminate(pattern_of(matrix)).operations / (_CYCLE_OPERATIONS * matrix.nnz)


def allowance(factor_cost: float) -> float:
    """The steps for one solve. A factor's set-up and its solves cost more than its operations."""
    return min(max(3 * factor_cost, _LEAST_ALLOWANCE), _MOST_ALLOWANCE)


def weak_rows(matrix: sp.csr_array) -> Mask:
    """Those with next to no diagonal, such as constraints."""
    diagonal = matrix.data.take(pattern_of(matrix).diagonal)
    return np.abs(diagonal) <= _WEAK_DIAGONAL * term_sizes(matrix, np.ones(diagonal.size))


class Pace:
    """Watches one iterative solve, and gives it up once its rate predicts too many steps."""

    def __init__(self, rtol: float, most_steps: float, trial_steps: float = _TRIAL_STEPS) -> None:
        self.rtol, self._most_steps, self._trial_steps = rtol, most_steps, trial_steps
        self.steps, self._peak = 0, 1.0

    def goes_on(self, left: float) -> bool:
        """Count a step that left this share of b. False at the goal; may raise `Singular`."""
        self.steps, self._peak = self.steps + 1, max(self._peak, left)
        if left <= self.rtol:
            return False
        gained, needed = math.log(self._peak / left), math.log(self._peak / self.rtol)
        if self.steps >= self._trial_steps and not gained * self._most_steps > needed * self.steps:
            raise Singular
        return True
