"""The public function that makes a solve differentiable by JAX."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from sparsebox.api.minimize import minimize
from sparsebox.api.sensitivity import Function, check_arguments, differentiate, sizes_of
from sparsebox.api.solver import Solver
from sparsebox.autodiff.jax_layer import Layout, implicit_function, is_traceable
from sparsebox.core.arrays import finite_vector
from sparsebox.core.result import Result
from sparsebox.core.types import Vector
from sparsebox.inputs.constraints import as_list
from sparsebox.linalg.solver import LinearSolver
from sparsebox.sensitivities.dependence import Parameters
from sparsebox.sensitivities.derivative import Derivative
from sparsebox.sensitivities.family import Family

_RESULTS_KEPT = 8  # For the backward pass. An older result is solved again from its x.
_SAME_SOLUTION_RTOL = 1e-3  # A repeated solve that moves x by more has found another solution.


def differentiable(
    solver: Function, fun: Callable[..., Any], x0: ArrayLike, **arguments: Any
) -> Callable[[Any], Any]:
    """A JAX function from p to the x of ``solver(fun, x0, args=(p,), **arguments)``.

    It works under `jax.jit` and `jax.vmap`, and has first derivatives in forward and reverse mode,
    which are those of `sensitivity`. Each solve starts from the last solution, and from `x0` if
    that fails. A solve that fails from there too raises an error, as does a singular derivative.

    Parameters
    ----------
    solver : {root, mcp, least_squares, minimize}
    fun : callable
        ``fun(x, p)``, where p is any pytree of real arrays. If JAX can trace it, `jac` and
        `hess` are "jax" by default. A NumPy function will do too.
    x0 : array_like
        The first start, which also gives the shape of x.
    **arguments
        Those of `solver`. A constraint depends on p if its functions take p after x. An optional
        argument counts if it has the name ``p``, or the name that `fun` uses.

    Returns
    -------
    callable

    Examples
    --------
    >>> import jax, sparsebox
    >>> jax.config.update("jax_enable_x64", True)
    >>> cube_root = sparsebox.differentiable(sparsebox.root, lambda x, p: x**3 - p, [1.0])
    >>> round(float(jax.grad(lambda p: cube_root(p)[0])(8.0)), 6)
    0.083333
    """
    check_arguments(solver, arguments)
    with_args = any(
        isinstance(c, Mapping) and "args" in c for c in as_list(arguments.get("constraints"))
    )
    if with_args or arguments.keys() & {"args", "warm_start"}:
        raise TypeError("args and warm_start are not taken. Bind constants to the functions.")
    start = sizes_of(x0).start.reshape(np.shape(x0) or 1)
    by_layout: dict[Layout, Callable[[Any], Any]] = {}

    def solution(p: Any) -> Any:
        layout, q = Layout.of(p)
        if layout not in by_layout:
            solves = _Solves(solver, fun, start, arguments, layout)
            parts = solves.solution, solves.forward, solves.reverse
            by_layout[layout] = implicit_function(*parts, start.shape)
        return by_layout[layout](q)

    return solution


def _product(matrix: LinearOperator, vector: Vector) -> Vector:
    """Return matrix @ vector, or NaN if the vector is not finite, since NaN propagates in JAX."""
    return matrix @ vector if np.isfinite(vector).all() else np.full(matrix.shape[0], np.nan)


class _Solves:
    """The solves for one layout of p, with the latest results and the latest derivative."""

    def __init__(
        self, solver: Function, fun: Any, x0: Vector, arguments: dict[str, Any], layout: Layout
    ) -> None:
        sample, given = np.ones(layout.size), dict(arguments)
        if "jac" not in given and is_traceable(lambda x, q: fun(x, layout.to_user(q)), x0, sample):
            second = solver is minimize and not given.keys() & {"hessp", "hess_sparsity"}
            given = {"jac": "jax"} | ({"hess": "jax"} if second else {}) | given
        given["linear_solver"] = LinearSolver._of(given.get("linear_solver", "auto"))
        parameters = Parameters(sample, layout.to_user, layout.flatten)
        self._family = Family(fun, given, solver is minimize, sizes_of(x0), parameters)
        self._solver, self._x0, self._shapes = solver, x0, layout.shapes
        self._lasting: Solver | None = None
        self._results: OrderedDict[bytes, Result] = OrderedDict()
        self._derivative: tuple[bytes, Derivative] | None = None
        self._lock = threading.RLock()  # JAX may call back from several threads

    def solution(self, q: Vector) -> Vector:
        with self._lock:
            return self._result(q, next(reversed(self._results.values()), None)).x.copy()

    def forward(self, q: Vector, x: Vector, dq: Vector) -> Vector:
        with self._lock:
            return _product(self._derivative_at(q, x), dq)

    def reverse(self, q: Vector, x: Vector, weights: Vector) -> Vector:
        with self._lock:
            return _product(self._derivative_at(q, x).T, weights)

    def _result(self, q: Vector, warm_start: Result | None) -> Result:
        if (key := q.tobytes()) not in self._results:
            # Dropping the derivative hands its matrix analyses back, for this solve to reuse.
            self._derivative = None
            result = self._solve(finite_vector(q, "p"), warm_start)
            if not result.success and warm_start is not None:
                result = self._solve(q, None)
            if not result.success:
                raise RuntimeError(f"The solve failed with {result.status.name}. {result.message}")
            if not self._results:  # A later p may pass through a constant's value by chance.
                self._family.dependence.check_constant(result.x, q)
            self._results[key] = result
            if len(self._results) > _RESULTS_KEPT:
                self._results.popitem(last=False)
        return self._results[key]

    def _solve(self, q: Vector, warm_start: Result | None) -> Result:
        family = self._family
        changes: dict[str, Any] = {"args": (q,), "warm_start": warm_start}
        if family.constraints:
            changes["constraints"] = family.constraints_at(q)
        if self._lasting is None:
            self._lasting = Solver(self._solver, family.fun, self._x0, **family.arguments | changes)
        return self._lasting.solve(**changes)

    def _derivative_at(self, q: Vector, x: Vector) -> Derivative:
        if self._derivative is None or self._derivative[0] != q.tobytes() + x.tobytes():
            self._derivative, result = None, self._result(q, Result(x=x))
            if np.abs(result.x - x).max() > _SAME_SOLUTION_RTOL * np.abs([x, self._x0]).max():
                raise RuntimeError(
                    "The problem has several solutions at this p. Add bounds that leave one."
                )
            derivative = differentiate(self._solver, self._family, result, q, self._shapes)
            derivative.warn_if_one_sided()
            self._derivative = q.tobytes() + x.tobytes(), derivative
        return self._derivative[1]
