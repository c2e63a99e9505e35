"""The user's own preconditioner or linear solver, checked like any of the user's functions."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsebox.core.arrays import real_vector
from sparsebox.core.monitor import Monitor
from sparsebox.core.options import check_integer
from sparsebox.core.types import Matrix, Solve, Vector
from sparsebox.inputs.free import FreeVariables, Submatrix
from sparsebox.linalg.backend import Backend, Singular
from sparsebox.sparse.matrices import operator
from sparsebox_kernels.vectors import all_finite


class UsersInverse:
    """Wraps `given`: a fixed operator on all variables, or a function that makes one per matrix."""

    def __init__(self, name: str, given: Any, monitor: Monitor) -> None:
        self._name, self._given, self._monitor = name, given, monitor
        self.is_fixed = hasattr(given, "shape")
        self.was_used = self._has_warned = False
        self._made: tuple[Matrix, Solve] | None = None
        self.negatives: Any = None  # as the last inverse that was made reported them

    def of(self, matrix: Matrix, free: FreeVariables | None) -> Solve:
        self.was_used = True
        if self.is_fixed:
            return self.fixed(matrix.shape[0], free)
        if self._made is None or self._made[0] is not matrix:
            self._made = None  # The old inverse is freed before the new one is built.
            inverse = self._make(matrix)
            self._made = matrix, self._checked(inverse, matrix.shape[0])
            self.negatives = getattr(inverse, "negatives", None)
        return self._made[1]

    def fixed(self, n: int, free: FreeVariables | None) -> Solve:
        index, full = (None, n) if free is None else (free.index, free.full_box.size)
        apply = self._checked(self._given, full)
        self.was_used = True
        return Submatrix(index, index).of(operator((full, full), apply, apply)).dot

    def _make(self, matrix: Matrix) -> Any:
        try:
            return self._monitor.call(self._given, _copy(matrix))
        except np.linalg.LinAlgError:
            raise Singular from None
        except (TypeError, ValueError) as error:
            error.add_note(f"{self._name} is called with a matrix, and returns a function b -> x.")
            raise

    def _checked(self, inverse: Any, n: int) -> Solve:
        if hasattr(inverse, "shape"):
            if inverse.shape != (n, n):
                raise ValueError(f"{self._name} has shape {inverse.shape}, not {(n, n)}.")
            # A factor object, such as SuperLU's, has `solve` but no `matvec`.
            is_factor = hasattr(inverse, "solve") and not hasattr(inverse, "matvec")
            inverse = inverse.solve if is_factor else aslinearoperator(inverse).matvec
        elif not callable(inverse):
            raise TypeError(
                f"{self._name}(matrix) must return a function b -> x or a LinearOperator, "
                f"not {type(inverse).__name__}."
            )

        def apply(b: Vector) -> Vector:
            x = real_vector(self._monitor.call(inverse, np.array(b)), self._name)
            if x.size != n:
                raise ValueError(f"{self._name} returned {x.size} values for a vector of {n}.")
            if not (self._has_warned or _is_usable(x)) and _is_usable(b):
                self._has_warned = True
                text = f"The LinearSolver's {self._name} returned NaN, infinity or only zeros."
                warnings.warn(
                    f"{text} Check that its matrix is not singular.", RuntimeWarning, stacklevel=2
                )
            return x

        return apply


class UsersBackend(Backend):
    """The user's `factor`, for KKT matrices. It may report how many eigenvalues are negative."""

    name, label = "factor", ""
    conclusive = True

    def __init__(self, users: UsersInverse) -> None:
        self._users = users

    def factor(self, matrix: Any) -> None:
        self._solve = self._users.of(matrix, None)
        count = self._users.negatives
        self.negatives = None if count is None else check_integer("factor's negatives", count, 0)

    def solve(self, b: Vector) -> Vector:
        return self._solve(b)


def _is_usable(v: Vector) -> bool:
    return bool(all_finite(v) and v.any())


def _copy(matrix: Matrix) -> Any:
    """Return a CSR copy that the user may keep or change. An operator is returned as it is."""
    if isinstance(matrix, LinearOperator):
        return matrix
    if isinstance(matrix, np.ndarray):
        return sp.csr_array(matrix)
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), matrix.shape, copy=True)
