"""dx/dp by the implicit function theorem: K dz = -(dG/dp) dp on the face that holds z."""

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
from sparsebox.parametric.active_set import Unsettled, find_active_set
from sparsebox.parametric.conditions import Conditions
from sparsebox.sparse.matrices import is_finite, times, transposed_times
from sparsebox_kernels.vectors import max_abs

_ACCURATE = 1e-7  # a solution with a larger relative error is corrected before it is differentiated
_CONSISTENT = 1e-5  # surplus equations may leave this share of a change in p unexplained
_SINGULAR = (
    "The linearised problem is singular, so x has no derivative by p here. The solution may not be "
    "unique, or lie at a fold; or the active constraints may conflict once p moves. If the "
    "Jacobian is an operator, its Krylov solve may only need a preconditioner."
)
_UNSETTLED = "The active bounds cannot be told from this result. Solve to a tighter tol."
_SURPLUS = "There are more equations than free variables, and they disagree once p moves."


class Derivative(LinearOperator):
    """See `sparsebox.sensitivity`. `free` lists the variables in z, if it lacks some."""

    def __init__(
        self,
        conditions: Conditions,
        size: int,
        free: Indices | None,
        algebra: LinearAlgebra,
    ) -> None:
        super().__init__(np.dtype(float), (size, conditions.by_parameters.shape[1]))
        self._index = np.arange(size) if free is None else free
        for name, matrix in (("x", conditions.by_unknowns), ("p", conditions.by_parameters)):
            if not is_finite(matrix):
                raise ValueError(f"The problem's derivatives by {name} are not finite here.")
        with _explained():
            self._face, weak, z = find_active_set(conditions, algebra)
            # An interior method leaves an entry with little pressure far from its bound.
            moved = max_abs(z - conditions.z) > _ACCURATE * max_abs(z)
            if moved and conditions.at is not None:
                conditions = conditions.at(z)
                self._face, weak, _ = find_active_set(conditions, algebra)
            self._n, self._by_parameters = conditions.n, conditions.by_parameters
            if conditions.has_surplus_rows:
                self._check_consistency()
        held, n = self._face.held, self._n
        self.active, self.active_rows = np.ones(size, bool), np.zeros(0, bool)
        self.active[self._index] = held[:n]
        if conditions.has_constraints:
            self.active_rows = ~held[n:]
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
            warnings.warn(text, RuntimeWarning, stacklevel=3)

    def _matvec(self, dp: Any) -> Vector:
        dx, dp = np.zeros(self.shape[0]), finite_vector(np.ravel(dp), "The direction")
        with _explained():
            dx[self._index] = -self._face.solve(times(self._by_parameters, dp))[: self._n]
        return dx + 0.0  # which leaves no negative zero

    def _rmatvec(self, weights: Any) -> Vector:
        b = np.zeros(self._face.held.size)
        b[: self._n] = -finite_vector(np.ravel(weights), "The weights")[self._index]
        with _explained():
            return transposed_times(self._by_parameters, self._face.solve_transposed(b))

    def _check_consistency(self) -> None:
        dp = np.random.default_rng(0).standard_normal(self.shape[1])
        change = times(self._by_parameters, dp)
        if max_abs(self._face.solve(change)[self._n :]) > _CONSISTENT * max_abs(change):
            raise np.linalg.LinAlgError(_SURPLUS)


@contextmanager
def _explained() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except Singular:
        raise np.linalg.LinAlgError(_SINGULAR) from None
    except Unsettled:
        raise ValueError(_UNSETTLED) from None
