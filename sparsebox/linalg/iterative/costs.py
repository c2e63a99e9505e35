"""What iterating may cost before factoring is the better choice, in multigrid cycles."""

import math

import scipy.sparse as sp

from sparsebox.linalg.backend import MESH_ROW, Singular
from sparsebox.linalg.direct.symbolic import eliminate
from sparsebox.sparse.patterns import pattern_of

LEAST_SIZE = 5000  # below it any factorisation takes a few milliseconds
# A mesh's factor takes about this times the cube of its separator in operations, which run some
# thirty times as fast as a cycle's ten passes over the entries.
_FACTOR_OPERATIONS, _CYCLE_OPERATIONS = 10, 300
_WORTH_CYCLES = 0.3  # that the operations alone must outweigh; ordering and set-up cost many more
_TRIAL_STEPS = 10  # the residual often rises at first, so its rate shows only after these
_LEAST_ALLOWANCE, _MOST_ALLOWANCE = 60, 1000  # of steps in one solve
_DRIFT = 10  # the true residual may exceed its recurrence by this factor
_ALWAYS_ENOUGH = 1e-6  # a Newton step may leave this share of b, whatever was asked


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


class Pace:
    """Watches one iterative solve, and gives it up once its rate predicts too many steps."""

    def __init__(self, rtol: float, most_steps: float, trial_steps: float = _TRIAL_STEPS) -> None:
        self._rtol, self._most_steps, self._trial_steps = rtol, most_steps, trial_steps
        self.steps, self._peak = 0, 1.0

    def goes_on(self, left: float) -> bool:
        """Count a step that left this share of b. False at the goal; may raise `Singular`."""
        self.steps, self._peak = self.steps + 1, max(self._peak, left)
        if left <= self._rtol:
            return False
        gained, needed = math.log(self._peak / left), math.log(self._peak / self._rtol)
        if self.steps >= self._trial_steps and not gained * self._most_steps > needed * self.steps:
            raise Singular
        return True

    def confirm(self, left: float) -> None:
        """Raise `Singular` unless the share of b that is left, computed afresh, is small enough."""
        if not left <= max(_DRIFT * self._rtol, _ALWAYS_ENOUGH):
            raise Singular
