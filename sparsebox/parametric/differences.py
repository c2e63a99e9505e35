"""Central differences with an adaptive step, for a Jacobian that is accurate to six digits.

A Newton step tolerates a rough Jacobian, but a sensitivity is only as accurate as its matrices.
Column j of the Jacobian of f is estimated, for a step h, by

    D(h) = (f(x + h e_j) - f(x - h e_j)) / (2 h).

Estimates are made with a geometric sequence of shorter steps, and then of longer ones, until two
successive steps h and h' give a small enough disagreement |D(h') - D(h)|_1 / |D(h)|_1. The pair
that agrees best has the least sum of truncation and rounding error, and its D(h) is kept.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.box import Box
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import EPS, Mask, Matrix, Vector
from sparsebox.derivatives.colouring import Colouring
from sparsebox.derivatives.differences import Differences, read_sparsity
from sparsebox.derivatives.estimation import EstimatedJacobian
from sparsebox.sparse.patterns import pattern_of
from sparsebox_kernels.vectors import max_abs

# For a function that is exact to rounding, these are the first relative difference step, and the
# relative disagreement between two estimates of a column at which the search for a step ends.
_EXACT_STEP_AND_RTOL = (EPS ** (1 / 3), 1e-6)
# For a function that is itself computed by central differences, these are the first relative
# difference step, and the relative disagreement between two estimates at which the search ends.
_NOISY_STEP_AND_RTOL = (2e-4, 1e-5)
# Each difference step that is tried is this many times longer or shorter than the one before.
_STEP_RATIO = 8
# The search for a shorter difference step stops at this fraction of the standard step for the
# variable, which is the first relative step times |x_j|.
_MIN_STEP_FRACTION = 1e-4
# The search for a longer difference step stops at this fraction of max(|x_j|, 1).
_MAX_RELATIVE_STEP = 1e-2
# If no two successive estimates of a Jacobian column agree to this relative error, the column is
# taken to be noise, and its first estimate is kept.
_MAX_DISAGREEMENT = 1e-2
# An entry of x below this fraction of max|x| may just be passing through zero, so its typical size
# is taken to be at least min(max|x|, 1) when the first difference step is chosen.
_NEAR_ZERO_FRACTION = 1e-4


def typical_sizes(values: Vector) -> Vector:
    """Return the sizes that scale the first steps, so that an entry near 0 gets no tiny step."""
    largest = max_abs(values) or 1.0
    return np.maximum(
        np.abs(values), min(largest, 1.0) * (np.abs(values) < _NEAR_ZERO_FRACTION * largest)
    )


def refined_jacobian(
    evaluate: Callable[[Vector], Vector], x: Vector, box: Box, noisy: bool, sparsity: Any = None
) -> Matrix:
    """Estimate the Jacobian of `evaluate` at x, with a step chosen for each column.

    It is sparse if a pattern is given or found. If it is too large to form, it is returned as an
    operator, whose steps are not refined. `noisy` says that `evaluate` itself uses differences.
    """
    (relative, wanted), f = _NOISY_STEP_AND_RTOL if noisy else _EXACT_STEP_AND_RTOL, evaluate(x)
    first_steps = relative * typical_sizes(x)

    def differences(steps: Vector) -> Differences:
        shares = steps / np.where(x == 0, 1.0, np.abs(x))
        return Differences(evaluate, box, Sizes(x, 0 * x, relative_step=shares), central=True)

    given = None if sparsity is None else read_sparsity(sparsity, (f.size, x.size), "The sparsity")
    estimator = EstimatedJacobian(evaluate, differences(first_steps), box, given, lambda _: None)
    if isinstance(first := estimator.at(x, f), LinearOperator):
        return first
    columns = _Columns(first, estimator.colouring)
    least_errors = np.where(box.fixed, 0.0, _MAX_DISAGREEMENT)
    own_steps = np.where(x == 0, first_steps, np.maximum(relative * np.abs(x), EPS * first_steps))
    for end in (_MIN_STEP_FRACTION * own_steps, _MAX_RELATIVE_STEP * np.maximum(np.abs(x), 1.0)):
        before = columns.first
        for steps, in_range in _ladder(first_steps, end):
            if not (unsettled := in_range & (least_errors > wanted)).any():
                break
            now = columns.estimate(differences(np.where(unsettled, steps, first_steps)), x, f)
            errors = columns.sums(now - before) / columns.sums(before)
            # A column of zeros is accepted only if it is also zero with a step no longer than the
            # standard one for its own |x_j|.
            errors[
                (steps <= own_steps) & (columns.sums(now) + columns.sums(columns.first) == 0)
            ] = 0.0
            better = unsettled & (errors < least_errors)
            columns.keep(better, before)
            least_errors, before = np.where(better, errors, least_errors), now
    return columns.matrix()


def _ladder(first: Vector, end: Vector | float) -> Iterator[tuple[Vector, Mask]]:
    """Yield geometric steps from `first` towards `end`, with a mask of those not yet past it."""
    factor, steps = np.where(end < first, 1 / _STEP_RATIO, _STEP_RATIO), first
    while True:
        steps = steps * factor
        yield steps, np.where(factor < 1, steps >= end, steps <= end)


class _Columns:
    """The stored entries of a dense or sparse matrix, and the best estimate of each so far."""

    def __init__(self, matrix: Any, colouring: Colouring | None) -> None:
        self._shape, self._colouring = matrix.shape, colouring
        self._pattern = pattern_of(matrix) if isinstance(matrix, sp.csr_array) else None
        m, n = matrix.shape
        self._column = np.tile(np.arange(n), m) if self._pattern is None else matrix.indices
        self.first: Vector = np.ravel(matrix if self._pattern is None else matrix.data)
        self._best = self.first

    def estimate(self, differences: Differences, x: Vector, f: Vector) -> Vector:
        if self._colouring is None:
            return differences.dense(x, f).ravel()
        return differences.sparse(x, f, self._colouring).data

    def sums(self, entries: Vector) -> Vector:
        """The sum of the magnitudes in each column."""
        return np.asarray(np.bincount(self._column, np.abs(entries), self._shape[1]), float)

    def keep(self, chosen: Mask, entries: Vector) -> None:
        self._best = np.where(chosen.take(self._column), entries, self._best)

    def matrix(self) -> Matrix:
        return (
            self._best.reshape(self._shape)
            if self._pattern is None
            else self._pattern.matrix(self._best)
        )
