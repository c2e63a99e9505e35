"""The public function for the derivative of a solution with respect to the parameters p."""

import inspect
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from sparsebox.api.least_squares import least_squares
from sparsebox.api.mcp import mcp
from sparsebox.api.minimize import minimize
from sparsebox.api.root import root
from sparsebox.api.run import Run, Settings
from sparsebox.core.arrays import finite_vector
from sparsebox.core.interrupts import public
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Indices, Vector
from sparsebox.fitting.losses import read_loss
from sparsebox.inputs.bounds import TwoByTwo, parse_bounds
from sparsebox.inputs.constraints import as_list
from sparsebox.linalg.solver import LinearSolver
from sparsebox.sensitivities.conditions import Conditions, check_is_solution
from sparsebox.sensitivities.dependence import Parameters
from sparsebox.sensitivities.derivative import Derivative
from sparsebox.sensitivities.family import Family, has_args
from sparsebox.sensitivities.linearisation import Linearisation

Function = Callable[..., Result]

# The solvers that can be differentiated, and how each reads a 2 by 2 `bounds`.
_TWO_BY_TWO: dict[Any, TwoByTwo] = {
    root: "by type",
    mcp: "by type",
    least_squares: "sides",
    minimize: "pairs",
}


@public
def sensitivity(
    solver: Function, fun: Callable[..., Any], result: Result, p: ArrayLike, **arguments: Any
) -> LinearOperator:
    """The derivative dx/dp of the solution of ``solver(fun, x0, args=(p,), **arguments)``.

    It comes from the implicit function theorem, on the bounds and constraints that are active [1]_.
    A product with it, or with its transpose, costs one linear solve, whose residual is checked.

    Parameters
    ----------
    solver : {root, mcp, least_squares, minimize}
        The function that found `result`.
    fun : callable
        ``fun(x, p)``. Any `jac`, `hess` or `hessp` takes p last too.
    result : Result
        A successful solve at this p.
    p : array_like
        The parameters, in any shape. The operator's columns are its entries in C order.
    **arguments
        Those of the solve. Derivatives by p come from JAX with ``jac="jax"``, and else from
        differences. A constraint depends on p if it is a dict with ``"args": (p,)``, or if its
        functions take p after x. An optional argument counts if its default is p, and it has the
        name ``p`` or the name that `fun` uses.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        Of shape ``(x.size, p.size)``. Its masks ``active`` and ``active_rows`` show the variables
        that stay on a bound, and the constraints that stay at one. ``weakly_active`` and
        ``weakly_active_rows`` list those that touch a bound without pressing on it. There the
        derivative is one-sided, the masks say which side was taken, and a warning is given.

    Raises
    ------
    ValueError
        If `result` is no success, or is not of this p and these arguments, or if differences
        find no reliable step.
    TypeError
        If it cannot be told whether a constraint depends on p.
    numpy.linalg.LinAlgError
        If the linearised problem is singular, so that there is no derivative.

    References
    ----------
    .. [1] A. V. Fiacco, "Sensitivity analysis for nonlinear programming using penalty methods",
       1976.

    Examples
    --------
    The second price is zero, and stays so:

    >>> import numpy as np, sparsebox
    >>> excess_supply = lambda price, demand: price**2 + 1 - demand
    >>> demand = np.array([5.0, 0.5])
    >>> result = sparsebox.mcp(excess_supply, [1.0, 1.0], args=(demand,))
    >>> slopes = sparsebox.sensitivity(sparsebox.mcp, excess_supply, result, demand)
    >>> (slopes @ np.eye(2)).round(6)
    array([[0.25, 0.  ],
           [0.  , 0.  ]])
    """
    check_arguments(solver, arguments)
    check_result(result)
    q, shape = finite_vector(np.ravel(p), "p"), np.shape(p)
    if not _is_just(arguments.pop("args", (p,)), p):
        raise TypeError("args must be left out, or be (p,). Bind other arguments to the functions.")
    if "constraints" in arguments:
        arguments["constraints"] = [without_p(c, p) for c in as_list(arguments["constraints"])]
    parameters = Parameters(
        q,
        lambda q: q.reshape(shape) if shape else q[0],
        lambda value: np.ravel(value) if np.shape(value) == shape else None,
        p,
    )
    family = Family(fun, arguments, solver is minimize, sizes_of(result.x), parameters)
    family.dependence.check_constant(result.x, q)
    derivative = differentiate(solver, family, result, q, shape)
    derivative.warn_if_one_sided()
    return derivative


def check_arguments(solver: Any, arguments: Mapping[str, Any]) -> None:
    if not any(solver is known for known in _TWO_BY_TWO):
        raise TypeError("solver must be sparsebox.root, mcp, least_squares or minimize.")
    for name in arguments.keys() - inspect.signature(solver).parameters.keys():
        raise TypeError(f"{solver.__name__} has no argument {name!r}.")


def check_result(result: Any) -> None:
    if not (isinstance(result, Result) and "success" in result):
        raise TypeError("result must be the Result of a solve.")
    if not result.success:
        raise ValueError(f"The result is no solution, so it has no derivative. {result.message}")


def sizes_of(x: Any) -> Sizes:
    return Sizes(finite_vector(np.ravel(x), "x0"), grid=np.shape(x) if np.ndim(x) > 1 else None)


def differentiate(
    solver: Function, family: Family, result: Result, q: Vector, shape: Any
) -> Derivative:
    given = family.arguments
    run = linear_run(given.get("linear_solver", "auto"))
    sizes = Sizes.parse(result.x, None, given.get("x_scale"), given.get("diff_step"))
    bounds = given.get("bounds", (0, np.inf) if solver is mcp else None)
    box = parse_bounds(bounds, sizes.start.size, _TWO_BY_TWO[solver], sizes.grid)
    at = Linearisation(family, q, shape, box, sizes, run.monitor)
    with np.errstate(all="ignore"):
        if solver is least_squares:
            conditions = at.fit(
                result, read_loss(given.get("loss", "linear"), given.get("f_scale", 1.0))
            )
        elif solver is minimize:
            conditions = at.program(result)
        else:
            conditions = at.equations(result) if solver is root else at.complementarity(result)
        check_is_solution(conditions, result)
    run.algebra.free = at.free
    return derivative_of(conditions, box.size, None if at.free is None else at.free.index, run)


def linear_run(linear_solver: Any) -> Run:
    """Return a `Run` with no limits, of which only the linear solvers and the monitor are used."""
    # The monitor keeps these settings for the user's functions, which a long step may overflow.
    with np.errstate(all="ignore"):
        return Run(Settings(LinearSolver._of(linear_solver)))


def derivative_of(conditions: Conditions, size: int, free: Indices | None, run: Run) -> Derivative:
    derivative = Derivative(conditions, size, free, run.algebra)
    weakref.finalize(derivative, run.close).atexit = False
    return derivative


def _is_just(args: Any, p: Any) -> bool:
    only = args[0] if isinstance(args, tuple | list) and len(args) == 1 else args
    return only is p or (
        np.shape(p) == getattr(only, "shape", np.shape(p)) and np.array_equal(only, p)
    )


def without_p(constraint: Any, p: Any) -> Any:
    """Turn a constraint dict with ``"args": (p,)`` into one whose function takes p after x."""
    if not (isinstance(constraint, Mapping) and has_args(constraint)):
        return constraint
    if not _is_just(constraint["args"], p):
        raise TypeError("A constraint's args must be (p,). Bind constants to its functions.")
    parts = {key: _requiring_p(constraint[key]) for key in constraint.keys() & {"fun", "jac"}}
    return {**constraint, **parts, "args": ()}


def _requiring_p(function: Any) -> Any:
    return (lambda x, p: function(x, p)) if callable(function) else function
