"""Central differences whose steps are chosen by their results, for a derivative to six digits.

A Newton step forgives a rough Jacobian, but a sensitivity is only as good as its matrices. So each
column is estimated with two steps, and where they disagree, with shorter and longer ones. The pair
that agrees best has the least sum of truncation and rounding error.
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

# The first relative step, and the agreement that ends the search, for a function that is exact to
# rounding, and for one that is itself made of central differences.
_EXACT, _NOISY = (EPS ** (1 / 3), 1e-6), (2e-4, 1e-5)
_RATIO = 8  # Each step is this many times the next shorter one.
_SHORTEST = 1e-4  # No step is below this share of the usual one for the entry's own size.
_LONGEST = 1e-2  # No step is above this share of its entry, or of 1.
_NO_AGREEMENT = 1e-2  # A column whose estimates never agree this well is taken to be noise.
_VANISHED = 1e-4  # An entry below this share of the largest may just be passing through zero.


def typical_sizes(values: Vector) -> Vector:
    """For first steps, which would else shrink with an entry that is nearly zero."""
    largest = max_abs(values) or 1.0
    return np.maximum(np.abs(values), min(largest, 1.0) * (np.abs(values) < _VANISHED * largest))


def refined_jacobian(
    evaluate: Callable[[Vector], Vector], x: Vector, box: Box, noisy: bool, sparsity: Any = None
) -> Matrix:
    """Sparse if a pattern is given or found. One too big to form is an operator, and is rough."""
    (relative, wanted), f = _NOISY if noisy else _EXACT, evaluate(x)
    first_steps = relative * typical_sizes(x)

    def differences(steps: Vector) -> Differences:
        shares = steps / np.where(x == 0, 1.0, np.abs(x))
        return Differences(evaluate, box, Sizes(x, 0 * x, relative_step=shares), central=True)

    given = None if sparsity is None else read_sparsity(sparsity, (f.size, x.size), "The sparsity")
    estimator = EstimatedJacobian(evaluate, differences(first_steps), box, given, lambda _: None)
    if isinstance(first := estimator.at(x, f), LinearOperator):
        return first
    columns = _Columns(first, estimator.colouring)
    least_errors = np.where(box.fixed, 0.0, _NO_AGREEMENT)
    own_steps = np.where(x == 0, first_steps, np.maximum(relative * np.abs(x), EPS * first_steps))
    for end in (_SHORTEST * own_steps, _LONGEST * np.maximum(np.abs(x), 1.0)):
        before = columns.first
        for steps, in_range in _ladder(first_steps, end):
            if not (unsettled := in_range & (least_errors > wanted)).any():
                break
            now = columns.estimate(differences(np.where(unsettled, steps, first_steps)), x, f)
            errors = columns.sums(now - before) / columns.sums(before)
            # A column of zeros is believed only once a step that suits its own entry agrees.
            errors[
                (steps <= own_steps) & (columns.sums(now) + columns.sums(columns.first) == 0)
            ] = 0.0
            better = unsettled & (errors < least_errors)
            columns.keep(better, before)
            least_errors, before = np.where(better, errors, least_errors), now
    return columns.matrix()


def _ladder(first: Vector, end: Vector | float) -> Iterator[tuple[Vector, Mask]]:
    """Steps from `first` towards `end`, and for each entry whether it has not yet passed that."""
    factor, steps = np.where(end < first, 1 / _RATIO, _RATIO), first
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
