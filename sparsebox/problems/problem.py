"""The form of a test problem, and helpers for writing one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint

from sparsebox.core.types import Dense, Vector


@dataclass(frozen=True)
class Problem:
    """A test problem, whose attributes are named as the solvers' arguments.

    Attributes
    ----------
    fun, jac : callable
        The function and its derivative.
    x0 : ndarray
        The standard start.
    bounds : Bounds
        With `lb` and `ub` as long as `x0`.
    other_starts : tuple of ndarray
        Further starts from the literature.
    hess : callable or None
        The Hessian, for a minimisation.
    constraints : tuple of NonlinearConstraint
        The constraints other than bounds, for a minimisation.
    """

    fun: Callable[[Vector], Any]
    jac: Callable[[Vector], Any]
    x0: Vector
    bounds: Bounds
    other_starts: tuple[Vector, ...] = ()
    hess: Callable[[Vector], Any] | None = None
    constraints: tuple[NonlinearConstraint, ...] = ()


def problem(fun: Any, jac: Any, x0: Any, lb: Any, ub: Any, other_starts: Any = ()) -> Problem:
    x0 = np.array(x0, float)
    bounds = Bounds(np.full(x0.size, lb, float), np.full(x0.size, ub, float))
    return Problem(fun, jac, x0, bounds, tuple(np.array(start, float) for start in other_starts))


def small_problem(formula: Any, x0: Any, lb: Any, ub: Any, other_starts: Any = ()) -> Problem:
    """Differentiate an analytic formula by complex steps, which is exact to rounding."""

    def fun(x: Any) -> Any:
        return np.array(formula(np.asarray(x)))

    def jac(x: Vector) -> Dense:
        return np.array([fun(x + 1e-100j * unit).imag for unit in np.eye(len(x))]).T * 1e100

    return problem(fun, jac, x0, lb, ub, other_starts)


def affine_problem(matrix: Any, constant: Any, *start_and_bounds: Any) -> Problem:
    stored = sp.csr_array(matrix)
    stored.eliminate_zeros()
    return problem(lambda x: stored @ x + constant, lambda x: stored.copy(), *start_and_bounds)


def band_matrix(n: int, diagonals: dict[int, Any]) -> sp.csr_array:
    """Return the matrix with ``diagonals[k][i]`` at (i, i + k). A scalar fills its diagonal."""
    cut = [np.broadcast_to(d, n)[max(0, -k) : n - max(0, k)] for k, d in diagonals.items()]
    return sp.diags_array(cut, offsets=list(diagonals), shape=(n, n), format="csr", dtype=float)


def require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)
