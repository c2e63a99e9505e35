"""The public functions for complementarity problems."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsebox.api.prepared import Prepared, in_units, prepared_by
from sparsebox.api.run import Callback, Run
from sparsebox.complementarity.active_set import active_set
from sparsebox.complementarity.auto import auto
from sparsebox.complementarity.course import LandingCourse
from sparsebox.complementarity.interior import interior
from sparsebox.complementarity.problem import Complementarity
from sparsebox.complementarity.semismooth import SemismoothOptions, semismooth
from sparsebox.complementarity.slack import slack
from sparsebox.core.arrays import finite_vector
from sparsebox.core.box import Box
from sparsebox.core.interrupts import public
from sparsebox.core.options import NoOptions, check_choice, parse_options
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import Status
from sparsebox.equations.anderson import AndersonOptions, anderson
from sparsebox.equations.auto import AutoOptions
from sparsebox.equations.course import RootCourse
from sparsebox.equations.steps import TrustRegionOptions
from sparsebox.inputs.affine import AffineFunction
from sparsebox.inputs.free import FreeVariables
from sparsebox.inputs.function import Function, check_functions
from sparsebox.linalg.solver import LinearSolver

METHODS: dict[str, tuple[Callable[..., Status | None], type]] = {
    "auto": (auto, AutoOptions),
    "semismooth": (semismooth, SemismoothOptions),
    "slack": (slack, TrustRegionOptions),
    "interior": (interior, NoOptions),
    "active-set": (active_set, NoOptions),
    "anderson": (anderson, AndersonOptions),
}


class PreparedMcp(Prepared):
    def check(self) -> None:
        self._method, kind = METHODS[check_choice("method", self.given.method, METHODS)]
        self._options: Any = parse_options(kind, self.given.options)
        self._check_function()

    def run(self, run: Run, sizes: Sizes, box: Box, args: Any) -> Result:
        name, box = self.given.method, in_units(box, sizes)
        function = self._function(run, sizes, box, args)
        problem = Complementarity(function, FreeVariables(box), run.monitor, run.algebra)
        inside = name not in ("auto", "active-set", "anderson")
        course = (LandingCourse if name == "auto" else RootCourse)(problem, sizes, inside)
        return run.solve(course, name, partial(self._method, problem, options=self._options))

    def _check_function(self) -> None:
        check_functions(self.given.fun, self.given.jac)

    def _function(self, run: Run, sizes: Sizes, box: Box, args: Any) -> Function:
        return self.system_function(run, sizes, box, args, box.size)


class PreparedLcp(PreparedMcp):
    def _check_function(self) -> None:
        self._constant = finite_vector(self.given.q, "q")
        self.size = self._constant.size

    def _function(self, run: Run, sizes: Sizes, box: Box, args: Any) -> Function:
        return AffineFunction(self.given.M, "M", self._constant, box.size, run.monitor)


@prepared_by(PreparedMcp)
@public
def mcp(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    jac_sparsity: Any = None,
    bounds: Any = (0, np.inf),
    x_scale: ArrayLike | str | None = None,
    diff_step: ArrayLike | None = None,
    method: str = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
    max_nfev: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    verbose: int = 0,
    linear_solver: str | LinearSolver = "auto",
    warm_start: Result | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve a mixed complementarity problem.

    Find x in the box with ``F_i >= 0`` where ``x_i = lb_i``, ``F_i <= 0`` where ``x_i = ub_i``,
    and ``F_i = 0`` in between. The solve succeeds when the natural residual
    ``clip(F, x - ub, x - lb)`` is within `tol` in the max-norm.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns F(x), as long as x. It may be NaN or infinite on the boundary.
    x0, args, jac, jac_sparsity, x_scale, diff_step
        As in `root`.
    bounds : Bounds, (lb, ub) or sequence of (min, max)
        The default is ``x >= 0``.
    method : {"auto", "active-set", "interior", "semismooth", "slack", "anderson"}
        "active-set" suits warm starts, and "interior" degenerate models. "semismooth" and "slack"
        are the two reformulations of [1]_. "auto" combines them, escapes local minima of the merit
        function, and puts active variables exactly on their bounds. "anderson" is as in `root`.
    tol, maxiter, max_nfev, max_time, callback, verbose, linear_solver, warm_start, options
        As in `root`.

    Returns
    -------
    Result
        ``fun`` is F at ``x``.

    References
    ----------
    .. [1] C. Kanzow and A. Klug, "An interior-point affine-scaling trust-region method for
       semismooth equations with box constraints", 2005.

    Examples
    --------
    A good in excess supply is free:

    >>> import sparsebox
    >>> excess_supply = lambda p: [p[0] - 4 / (1 + p[0]) + 1, p[1] + 2 - 1 / (1 + p[1])]
    >>> sparsebox.mcp(excess_supply, [3.0, 3.0]).x.round(6)
    array([1., 0.])
    """
    return PreparedMcp(locals()).solve()


@prepared_by(PreparedLcp)
@public
def lcp(
    M: Any,
    q: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    bounds: Any = (0, np.inf),
    method: str = "auto",
    tol: float | None = None,
    maxiter: int | None = None,
    max_nfev: int | None = None,
    max_time: float | None = None,
    callback: Callback | None = None,
    verbose: int = 0,
    linear_solver: str | LinearSolver = "auto",
    warm_start: Result | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve the linear complementarity problem: `mcp` with ``F(x) = M x + q``.

    Parameters
    ----------
    M : sparse matrix, array_like or LinearOperator
        A square matrix. It need not be symmetric or definite.
    q : array_like
        The constant term.
    x0 : array_like, optional
        The start; by default the point of the box nearest to zero.
    bounds, method
        As in `mcp`, which also gives the stopping test and the sources.
    tol, maxiter, max_nfev, max_time, callback, verbose, linear_solver, warm_start, options
        As in `root`.

    Returns
    -------
    Result
        ``fun`` is ``M x + q``.

    Examples
    --------
    >>> import sparsebox
    >>> result = sparsebox.lcp([[2, 1], [1, 2]], [-4, 1])
    >>> result.x.round(6), result.fun.round(6)
    (array([2., 0.]), array([0., 3.]))
    """
    return PreparedLcp(locals()).solve()
