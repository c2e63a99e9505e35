"""cyipopt's function `minimize_ipopt`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from sparsebox.adapters.cyipopt_problem import final_info, infinite_beyond
from sparsebox.adapters.ipopt import SHARPENED, ReturnCode, as_text, read_options, solve_as_ipopt
from sparsebox.core.arrays import finite_vector
from sparsebox.core.box import Box
from sparsebox.core.interrupts import public
from sparsebox.core.monitor import Limits, Monitor
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Mask, Vector
from sparsebox.inputs.bounds import parse_bounds
from sparsebox.inputs.constraints import Constraints, as_list, dict_type
from sparsebox.inputs.objective import Objective
from sparsebox.reformulation.statement import Statement
from sparsebox.sparse.patterns import Stack
from sparsebox.sparse.sparsifier import Sparsifier

_RENAMED = {"disp": "print_level", "maxiter": "max_iter"}


@public
def minimize_ipopt(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    method: str | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Any = None,
    options: dict[Any, Any] | None = None,
) -> OptimizeResult:
    """Stand in for `cyipopt.minimize_ipopt`, with the stopping test and sources of `minimize`.

    Parameters
    ----------
    fun : callable
        The objective, ``fun(x, *args, **kwargs)``.
    x0 : array_like
        The start.
    args : tuple, optional
        Further arguments of `fun`, `jac` and `hess`.
    kwargs : dict, optional
        Their keyword arguments.
    method : str, optional
        One of SciPy's methods. If it is given, SciPy solves, as in cyipopt.
    jac : callable or bool, optional
        The gradient, or True if `fun` returns it with the value. By default, differences.
    hess : callable, optional
        The Hessian. Limited memory is used unless each nonlinear constraint has one too.
    hessp, callback : callable, optional
        Allowed only with a `method`.
    bounds : Bounds or sequence of (min, max), optional
        As in SciPy.
    constraints : dict, constraint object or a list of them, optional
        As in SciPy. A dict may also have "kwargs" and "hess".
    tol : float, optional
        Ipopt's option of that name, unless `options` has it.
    options : dict, optional
        Ipopt's options. "disp" and "maxiter" stand for "print_level" and "max_iter".

    Returns
    -------
    OptimizeResult
        With Ipopt's return code as `status`, and the dictionary of `Problem.solve` as `info`.

    Examples
    --------
    >>> from sparsebox.cyipopt import minimize_ipopt
    >>> row = {"type": "ineq", "fun": lambda x: x[0] + x[1] - 2}
    >>> minimize_ipopt(lambda x: x @ x, [3.0, 0.0], constraints=row).x.round(5)
    array([1., 1.])
    """
    if not all(isinstance(given, Mapping | None) for given in (kwargs, options)):
        raise ValueError("kwargs and options must be dictionaries.")
    fun, jac, hess, hessp = (_bound(f, (), kwargs) for f in (fun, jac, hess, hessp))
    if method is not None:
        rows = [_with_own_kwargs(c) for c in as_list(constraints)]
        rest = hessp, bounds, rows, tol, callback, options
        return scipy.optimize.minimize(fun, x0, args, method, jac, hess, *rest)
    if hessp is not None or callback is not None:
        raise NotImplementedError("Ipopt takes no hessp or callback. sparsebox.minimize does.")
    start = finite_vector(x0, "x0")
    box = _infinite_beyond(parse_bounds(bounds, start.size, "pairs"))
    functions = _Functions(fun, jac, hess, args, as_list(constraints), box, start)
    given = _ipopt_options(tol, options or {})
    is_exact = functions.has_hessian and "limited" not in str(given.get("hessian_approximation"))
    sides = _infinite_beyond(functions.sides)
    statement = Statement(functions, start, box, sides, has_hessian=is_exact)
    result = solve_as_ipopt(statement, read_options(given) | SHARPENED)
    info = final_info(result, functions)
    counts = {"nit": result.nit, "nfev": functions.monitor.nfev, "njev": functions.monitor.njev}
    success = info["status"] == ReturnCode.Solve_Succeeded
    ended = {"success": success, "status": info["status"], "message": info["status_msg"]}
    return OptimizeResult(x=result.x, fun=result.fun, info=info, **counts, **ended)


def _ipopt_options(tol: float | None, options: Mapping[Any, Any]) -> dict[str, Any]:
    given: dict[str, Any] = {} if tol is None else {"tol": tol}
    for key, value in options.items():
        if (name := as_text(key)) != "eps":  # Differences choose their own steps.
            is_flag = isinstance(value, bool | np.bool_)
            given[_RENAMED.get(name, name)] = int(value) if is_flag else value
    return given


class _Functions:
    """SciPy's arguments as a model, with differences for any first derivative that is missing."""

    has_objective = True

    def __init__(
        self, fun: Any, jac: Any, hess: Any, args: Any, rows: list[Any], box: Box, x0: Vector
    ) -> None:
        self.monitor, sizes = Monitor(Limits()), Sizes(x0)
        args = tuple(args) if isinstance(args, list) else args
        self._objective = Objective(fun, jac, (hess, None, None), args, box, sizes, self.monitor)
        self._rows = Constraints([_as_object(c) for c in rows], box, sizes, self.monitor)
        self.is_linear = np.zeros(self.rows(box.project(x0)).size, bool)
        self.sides, self._n = self._rows.box, x0.size
        self.has_hessian = self._objective.second.exact and self._rows.has_hessian
        self._sparse_objective, self._sum = Sparsifier(True), Stack()
        self._sparse_rows = [Sparsifier(True) for _ in rows]

    def objective(self, x: Vector) -> float:
        return self._objective.value(x)[0]

    def gradient(self, x: Vector) -> Vector:
        return self._objective.gradient_at(x)

    def objective_hessian(self, x: Vector) -> sp.csr_array:
        return self._sparse_objective.of(self._objective.hessian(x, x))

    def rows(self, x: Vector) -> Vector:
        return self._rows.value(x)

    def jacobian(self, x: Vector) -> sp.csr_array:
        return self._rows.jacobian(x, self.rows(x))

    def rows_hessian(self, x: Vector, weights: Vector) -> sp.csr_array:
        parts = zip(self._sparse_rows, self._rows.hessians(x, weights), strict=False)
        return self._sum.of([(sparse.of(part), 0, 0) for sparse, part in parts], (self._n,) * 2)

    def nonlinear_variables(self) -> Mask:
        return np.ones(self._n, bool)


def _as_object(given: Any) -> LinearConstraint | NonlinearConstraint:
    if not isinstance(given, Mapping):
        return given
    upper = 0.0 if dict_type({"type": given.get("type")}, "A constraint") == "eq" else np.inf
    extra = given.get("args", ()), given.get("kwargs")
    fun, jac, hess = (_bound(given.get(name), *extra) for name in ("fun", "jac", "hess"))
    if jac is True:
        both = fun
        fun, jac = (lambda x: both(x)[0]), (lambda x: both(x)[1])
    return NonlinearConstraint(fun, 0.0, upper, jac or "3-point", hess)


def _with_own_kwargs(given: Any) -> Any:
    if not isinstance(given, Mapping):
        return given
    rest = dict(given)
    kwargs = rest.pop("kwargs", None)
    return rest | {key: _bound(rest[key], (), kwargs) for key in ("fun", "jac") if key in rest}


def _bound(function: Any, args: Any, kwargs: Mapping[str, Any] | None) -> Any:
    """Bind the trailing arguments. What is not callable, such as "3-point", stays as it is."""
    if not callable(function):
        return function
    call = partial(function, **kwargs) if kwargs else function
    return (lambda *first: call(*first, *args)) if len(args) else call


def _infinite_beyond(box: Box | Bounds) -> Box:
    return Box(infinite_beyond(box.lb, -np.inf), infinite_beyond(box.ub, np.inf))
