"""What iterating may cost before factoring is the better choice, in multigrid cycles."""

import math

import scipy.sparse as sp

from sparsebox.linalg.backend import MIN_MESH_ROW_LENGTH, Singular
from sparsebox.linalg.direct.symbolic import eliminate
from sparsebox.sparse.patterns import pattern_of

# Multigrid and GMRES are not chosen automatically for a matrix with fewer rows than this, since any
# factorisation of it takes a few milliseconds. Multigrid and the saddle-point preconditioner also
# need bandwidth^2 >= this, since a narrower band is cheap to factor.
MIN_ITERATIVE_ROWS = 5000
# Factoring a mesh with a separator of s nodes takes about this * s^3 operations.
_FACTOR_OPERATIONS = 10
# A multigrid cycle takes as long, per matrix entry, as this many operations of a factorisation. It
# makes ten passes over the entries, and a factorisation's operations run some thirty times as fast.
_CYCLE_OPERATIONS = 300
# Multigrid is chosen automatically only if a factorisation's operations cost more than this many
# cycles. The value is low because the factor's ordering and set-up cost many more cycles.
_MIN_FACTOR_COST = 0.3
# The convergence rate of a multigrid solve is judged only after this many steps, since the residual
# often rises at first. The other users of `RateMonitor` give their own number.
_TRIAL_STEPS = 10
# An iteration with multigrid or the saddle-point preconditioner gets a budget of at least this many
# steps, however cheap factoring would be.
_MIN_STEP_BUDGET = 60
# An iteration with multigrid or the saddle-point preconditioner gets a budget of at most this many
# steps, however costly factoring would be.
_MAX_STEP_BUDGET = 1000
# The true residual of an iterative solve may exceed the requested tolerance by this factor, since
# it drifts from the residual that the recurrence updates.
_RESIDUAL_DRIFT = 10
# When multigrid or GMRES, used in place of a factorisation, has ended, its solution is accepted if
# |b - A x| <= this * |b|, even if it aimed lower. That is accurate enough for a Newton step.
_ACCEPTABLE_RESIDUAL = 1e-6


def is_worth_a_trial(matrix: sp.csr_array) -> bool:
    """Whether a few cycles cost little beside ordering and factoring this matrix."""
    pattern, n = pattern_of(matrix), matrix.shape[0]
    if (
        n < MIN_ITERATIVE_ROWS
        or matrix.nnz < MIN_MESH_ROW_LENGTH * n
        or max(pattern.bandwidths) ** 2 < MIN_ITERATIVE_ROWS
    ):
        return False
    if pattern.elimination is not None and ordered_factor_cost(matrix) <= _MIN_FACTOR_COST:
        return False
    return pattern.dense_border() is None and mesh_factor_cost(matrix) > _MIN_FACTOR_COST


def mesh_factor_cost(matrix: sp.csr_array) -> float:
    """Estimate a factorisation's cost, in cycles, from a graph separator.

    The separator is quickly found, but on a network the estimate can be far too high.
    """
    operations = _FACTOR_OPERATIONS * float(pattern_of(matrix).separator) ** 3
    return operations / (_CYCLE_OPERATIONS * matrix.nnz)


def ordered_factor_cost(matrix: sp.csr_array) -> float:
    """Estimate a factorisation's cost, in cycles, from a minimum-degree ordering.

    Finding the ordering takes as long as some ten cycles.
    """
    return eliminate(pattern_of(matrix)).operations / (_CYCLE_OPERATIONS * matrix.nnz)


def allowance(factor_cost: float) -> float:
    """Return the step budget of one solve, given a factorisation's cost in cycles.

    The budget exceeds that cost, which leaves out the factor's set-up and its solves.
    """
    return min(max(3 * factor_cost, _MIN_STEP_BUDGET), _MAX_STEP_BUDGET)


class RateMonitor:
    """Watches one iterative solve, and gives it up once its rate predicts too many steps."""

    def __init__(self, rtol: float, most_steps: float, trial_steps: float = _TRIAL_STEPS) -> None:
        self._rtol, self._most_steps, self._trial_steps = rtol, most_steps, trial_steps
        self.steps, self._peak = 0, 1.0

    def goes_on(self, left: float) -> bool:
        """Record a step with relative residual `left`, and return False once it meets `rtol`.

        Raise `Singular` if the rate so far predicts more steps than the budget allows.
        """
        self.steps, self._peak = self.steps + 1, max(self._peak, left)
        if left <= self._rtol:
            return False
        gained, needed = math.log(self._peak / left), math.log(self._peak / self._rtol)
        if self.steps >= self._trial_steps and not gained * self._most_steps > needed * self.steps:
            raise Singular
        return True

    def confirm(self, left: float) -> None:
        """Raise `Singular` unless `left`, the recomputed relative residual, is small enough."""
        if not left <= max(_RESIDUAL_DRIFT * self._rtol, _ACCEPTABLE_RESIDUAL):
            raise Singular
