"""The derivative dx/dp of a solution, by the implicit function theorem (Fiacco 1976).

A solution z = (x, y), with y any multipliers, satisfies G(z, p) = 0 in its free entries, and has
the others on their bounds; `conditions` defines G. While that active set does not change,

    K dz = -(dG/dp) dp    in the free entries,    dz = 0    in the others,

where K = dG/dz. A product with dx/dp takes one solve with K, and a product with its transpose
takes one solve with K^T.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.arrays import finite_vector
from sparsebox.core.status import listed
from sparsebox.core.types import Indices, Vector
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import Singular
from sparsebox.sensitivities.active_set import (
    ActiveSet,
    Unsettled,
    check_regularity,
    find_active_set,
)
from sparsebox.sensitivities.conditions import Conditions
from sparsebox.sparse.matrices import is_finite, times, transposed_times
from sparsebox_kernels.vectors import max_abs

_REFINEMENT_RTOL = 1e-7  # Each entry of x is refined to a digit more than the derivative's six.
_MAX_REFINEMENT_STEPS = 6  # Newton's method needs fewer from so near, unless K is singular.
_STEP_ROUNDING_RTOL = 1e-13  # A step below this * max|x| is rounding error, even in a tiny entry.
_CONSISTENCY_RTOL = 1e-5  # Surplus equations disagree if J dx = -(dF/dp) dp leaves more residual.
_SINGULAR = (
    "The linearised problem is singular, so x has no derivative by p here. The solution may not be "
    "unique, or lie at a fold; or the active constraints may conflict once p moves. Or the "
    "result may only need a tighter tol, or an operator Jacobian a preconditioner."
)
_NOT_FINITE = "The derivatives by x or p are not finite at the solution. A tighter tol may help."
_UNSETTLED = "The active bounds cannot be told from this result. Solve to a tighter tol."
_SURPLUS = (
    "There are more equations than free variables, and they disagree once p moves. "
    "For the derivative of their best fit, use least_squares."
)


class Derivative(LinearOperator):
    """The operator dx/dp that `sparsebox.sensitivity` returns.

    If z leaves out the fixed variables, `free` lists the variables that it has.
    """

    def __init__(
        self, conditions: Conditions, size: int, free: Indices | None, algebra: LinearAlgebra
    ) -> None:
        super().__init__(np.dtype(float), (size, conditions.by_parameters.shape[1]))
        self._index = np.arange(size) if free is None else free
        with _explained():
            conditions, found = _polished(conditions, algebra)
            check_regularity(conditions, found)
            self._face = found.face
            self._n, self._by_parameters = conditions.n, conditions.by_parameters
            if conditions.has_surplus_rows:
                self._check_consistency()
        held, weak, n = found.face.held, found.weak, self._n
        self.active = np.ones(size, bool)
        self.active[self._index] = held[:n]
        self.active_rows = np.zeros(0, bool)
        if conditions.has_constraints:
            self.active_rows = ~held[n : held.size - conditions.residuals]
        self.weakly_active = self._index[weak[:n]]
        self.weakly_active_rows = np.flatnonzero(weak[n:])

    def warn_if_one_sided(self) -> None:
        parts = [
            f"{listed(entries[active[entries] == side], name.format)} taken as {word}"
            for name, entries, active in (
                ("x[{}]", self.weakly_active, self.active),
                ("row {}", self.weakly_active_rows, self.active_rows),
            )
            for side, word in ((True, "staying on the bound"), (False, "leaving the bound"))
            if (active[entries] == side).any()
        ]
        if parts:
            text = f"A bound is weakly active, so the derivative is one-sided: {'; '.join(parts)}."
            warnings.warn(text, RuntimeWarning, stacklevel=4)

    def _matvec(self, dp: Any) -> Vector:
        dp = finite_vector(np.ravel(dp), "The direction")
        dx = np.zeros(self.shape[0])
        with _explained():
            dx[self._index] = -self._face.solve(times(self._by_parameters, dp))[: self._n]
        return dx + 0.0  # Adding zero turns -0.0 into 0.0.

    def _rmatvec(self, weights: Any) -> Vector:
        b = np.zeros(self._face.held.size)
        b[: self._n] = -finite_vector(np.ravel(weights), "The weights")[self._index]
        with _explained():
            return transposed_times(self._by_parameters, self._face.solve_transposed(b))

    def _check_consistency(self) -> None:
        dp = np.random.default_rng(0).standard_normal(self.shape[1])
        change = times(self._by_parameters, dp)
        if max_abs(self._face.solve(change)[self._n :]) > _CONSISTENCY_RTOL * max_abs(change):
            raise np.linalg.LinAlgError(_SURPLUS)


def _polished(conditions: Conditions, algebra: LinearAlgebra) -> tuple[Conditions, ActiveSet]:
    """Refine the solution by Newton steps, as an interior method leaves small entries inexact."""
    last_error, n = np.inf, conditions.n
    for steps_left in reversed(range(_MAX_REFINEMENT_STEPS)):
        if not (is_finite(conditions.by_unknowns) and is_finite(conditions.by_parameters)):
            raise ValueError(_NOT_FINITE)
        found, z = find_active_set(conditions, algebra), conditions.z
        floor = _STEP_ROUNDING_RTOL / _REFINEMENT_RTOL * (max_abs(z[:n]) or 1.0)
        error = max_abs(found.step[:n] / (np.abs(z[:n]) + floor))
        if conditions.at is None or not (steps_left and _REFINEMENT_RTOL < error < last_error):
            break
        conditions = conditions.at(conditions.box.project(z + found.step))
        last_error = error
    return conditions, found


@contextmanager
def _explained() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except Singular:
        raise np.linalg.LinAlgError(_SINGULAR) from None
    except Unsettled:
        raise ValueError(_UNSETTLED) from None
