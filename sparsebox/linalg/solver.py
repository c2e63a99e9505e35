"""The user's choice of linear solver."""

from collections.abc import Callable
from typing import Any

from sparsebox.core.options import check_choice
from sparsebox.core.parts import Parts, Store

METHODS = ("auto", "dense", "banded", "pardiso", "superlu", "krylov", "multigrid")


class LinearSolver:
    """A choice of linear solver that keeps its analysis from one call to the next.

    Pass the same object as `linear_solver` to a sequence of solves with one sparsity pattern, and
    the index maps, the ordering, the symbolic factorisation and the multigrid hierarchy are made
    once. If the pattern or the size changes they are made again. It holds the last factor until it
    is deleted. Solves that share it at the same time are safe, but only one gets the analysis.

    Parameters
    ----------
    method : {"auto", "dense", "banded", "pardiso", "superlu", "krylov", "multigrid"}
        "auto" picks by predicted cost. "multigrid" gives way to factoring if it converges badly.
    preconditioner : LinearOperator, matrix or callable, optional
        An approximate inverse of the Jacobian or Hessian, for Krylov solves. Or a function
        ``make(matrix)`` that returns one for each matrix that the method solves with.
    factor : callable, optional
        Your own solver: ``factor(matrix)`` returns a function ``b -> x``. Its answers are checked,
        and improved by Krylov steps if need be. For a singular matrix it may raise
        `numpy.linalg.LinAlgError`. For the matrix it gets, see docs/linear_solvers.md.

    Examples
    --------
    >>> import sparsebox
    >>> solver = sparsebox.LinearSolver("superlu")
    >>> [sparsebox.root(lambda x: x**3 - c, [1.0], linear_solver=solver).success for c in (2, 3)]
    [True, True]

    >>> import numpy as np
    >>> own = sparsebox.LinearSolver(factor=lambda matrix: np.linalg.inv(matrix.toarray()).dot)
    >>> sparsebox.root(lambda x: x**3 - 8, [0.0], linear_solver=own).x.round(6)
    array([2.])
    """

    _factor: Any = None  # for solvers that were pickled before this argument existed

    def __init__(
        self,
        method: str = "auto",
        *,
        preconditioner: Any = None,
        factor: Callable[[Any], Any] | None = None,
    ) -> None:
        self._method = check_choice("linear_solver", method, METHODS)
        if preconditioner is not None and method not in ("auto", "krylov"):
            raise ValueError(f"A preconditioner needs the method 'krylov', not {method!r}.")
        if not (
            preconditioner is None or hasattr(preconditioner, "shape") or callable(preconditioner)
        ):
            raise TypeError("preconditioner must be a LinearOperator, a matrix or a function.")
        if factor is not None and (hasattr(factor, "shape") or not callable(factor)):
            raise TypeError("factor must be a function that takes a matrix and returns b -> x.")
        if factor is not None and (method != "auto" or preconditioner is not None):
            raise ValueError("factor replaces the method and the preconditioner; give it alone.")
        self._preconditioner, self._factor = preconditioner, factor
        self._kept: Store = {}

    @classmethod
    def _of(cls, choice: "str | LinearSolver") -> "LinearSolver":
        return choice if isinstance(choice, LinearSolver) else cls(choice)

    @property
    def _is_plain(self) -> bool:
        """Whether the user left all choices to the library."""
        return self._method == "auto" and self._preconditioner is None and self._factor is None

    def _lend(self) -> Parts:
        """Hand over all that is kept, in one atomic step, so that no two solves share a part."""
        return Parts(vars(self).pop("_kept", None))

    def _take_back(self, parts: Parts) -> None:
        self._kept = parts.store

    def _forget(self, kind: type) -> None:
        (parts := self._lend()).forget(kind)
        self._take_back(parts)

    def __repr__(self) -> str:
        return f"LinearSolver({self._method!r})"

    def __getstate__(self) -> dict[str, Any]:
        # Factors cannot be passed to another process, so they are not pickled.
        return self.__dict__ | {"_kept": {}}
