"""The public function for minimisation."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsebox.api import bounded, constrained, scipy_names
from sparsebox.api.prepared import Prepared, prepared_by
from sparsebox.api.run import GRADIENT_MAXITER, PROGRAM_MAXITER, Callback, Run
from sparsebox.bounded.problem import Minimisation
from sparsebox.constrained.program import Program
from sparsebox.core.box import Box
from sparsebox.core.interrupts import public
from sparsebox.core.options import check_choice, parse_options
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.inputs.constraints import Constraints, as_list
from sparsebox.inputs.function import check_functions
from sparsebox.inputs.objective import Objective, released
from sparsebox.linalg.solver import LinearSolver


class PreparedMinimum(Prepared):
    two_by_two = "pairs"

    def check(self) -> None:
        given = self.given
        self._name = name = _check_method(given.method)
        self._rows = rows = as_list(given.constraints)
        if rows and name not in constrained.METHODS:
            raise ValueError(
                f"method {name!r} takes bounds only. Use one of {list(constrained.METHODS)}."
            )
        kept_feasible = (np.count_nonzero(getattr(c, "keep_feasible", False)) for c in rows)
        if name != "feasible-interior" and any(kept_feasible):
            warnings.warn("keep_feasible needs method='feasible-interior'.", stacklevel=5)
        self._is_general = bool(rows) or name not in bounded.METHODS
        self.default_maxiter = PROGRAM_MAXITER if self._is_general else GRADIENT_MAXITER
        kind = (constrained if self._is_general else bounded).METHODS[name][1]
        options = scipy_names.split_options(given.options, kind, vars(given))
        self._options: Any = parse_options(kind, options)
        given.callback = scipy_names.adapt_callback(given.callback)
        check_functions(given.fun, given.jac)

    def run(self, run: Run, sizes: Sizes, box: Box, args: Any) -> Result:
        given, name, monitor = self.given, self._name, run.monitor
        monitor.report.suggests_ftol = True
        fun, jac, hess = self.tracer.objective(given.fun, given.jac, given.hess, args, sizes)
        second = hess, given.hessp, given.hess_sparsity
        objective = Objective(fun, jac, second, args, box, sizes, monitor)
        if self._is_general:
            stacked = Constraints(self.tracer.constraints(self._rows, sizes), box, sizes, monitor)
            program = Program(objective, stacked, box, monitor, run.algebra)
            with released(objective, stacked, program):
                return constrained.solve_constrained(run, program, sizes, name, self._options)
        problem, method = Minimisation(objective, box, monitor, run.algebra), bounded.METHODS[name]
        with released(objective, problem):
            return bounded.solve_bounded(run, problem, sizes, name, method[0], self._options)


@prepared_by(PreparedMinimum)
@public
def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: str | None = "auto",
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callback | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    hess_sparsity: Any = None,
    x_scale: ArrayLike | str | None = None,
    diff_step: ArrayLike | None = None,
    ftol: float | None = None,
    maxiter: int | None = None,
    max_nfev: int | None = None,
    max_time: float | None = None,
    verbose: int = 0,
    linear_solver: str | LinearSolver = "auto",
    warm_start: Result | None = None,
) -> Result:
    """Minimise ``f(x)`` subject to ``lb <= x <= ub`` and, if given, general constraints.

    The solve succeeds when ``clip(gradient, x - ub, x - lb)`` is within `tol` in the max-norm.
    With constraints the test is on the violation, and on the errors in stationarity and
    complementarity divided by ``max(1, |gradient|)``. The functions are evaluated only
    inside the bounds.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns f(x).
    x0, args, x_scale, diff_step
        As in `root`.
    method : str
        "auto" picks from the derivatives given, and moves on if a method stalls. From gradients:
        "ubopt", "projected-gradient" [1]_ and "interior-gradient" [2]_. With second derivatives:
        "projected-newton", "projected-interior" [1]_ and "affine-newton" [3]_. With constraints:
        "shifted-interior" [1]_, and "feasible-interior" [4]_, which once feasible never evaluates
        f where an inequality is violated.
    jac : callable, True or str, optional
        ``jac(x, *args)`` returns the gradient. True means that `fun` returns ``(f, gradient)``.
        The default is central differences, at 2 n evaluations each. "jax" lets JAX find it.
    hess : callable, "jax" or "limited-memory", optional
        ``hess(x, *args)`` returns the Hessian, or one triangle of it, in any form `root` takes.
        "limited-memory" means that it is never estimated by differences.
    hessp : callable, optional
        ``hessp(x, v, *args)`` returns the Hessian's product with v.
    hess_sparsity : sparse matrix or array_like, optional
        Where the Hessian can be nonzero; it is then estimated from a few gradients.
    bounds : Bounds, sequence of (min, max), or (lb, ub), optional
        With two variables a 2 by 2 value is read as two pairs, as SciPy does.
    constraints : LinearConstraint, NonlinearConstraint, dict, or a list of them
        As in SciPy. Without Hessians, that of the Lagrangian comes from differences if it proves
        sparse or `hess_sparsity` gives its pattern, and else from a limited-memory approximation.
        Their `jac` and `hess` may be "jax".
    tol : float, optional
        By default the test is a relative one that no unit affects; see docs/success.md.
    ftol : float, optional
        End as `Status.SMALL_PROGRESS`, which is no success, once five iterations have changed f by
        at most ``ftol * abs(f)`` each on average.
    maxiter : int, optional
        The default is 15000, or 3000 with constraints.
    callback : callable, optional
        As in SciPy: ``callback(intermediate_result)``, with that very name, gets a `Result`,
        ``callback(x, state)`` gets both, and any other gets x.
    options : dict, optional
        The method's settings (see docs/options.md), and SciPy's "maxiter", "maxfun", "maxfev",
        "gtol", "ftol", "disp", "verbose" and "maxcor".
    max_nfev, max_time, verbose, linear_solver, warm_start
        As in `root`. With constraints, `warm_start` gives the multipliers too, and `linear_solver`
        may not be "krylov" or "multigrid".

    Returns
    -------
    Result
        With ``jac`` (the gradient), ``constr_violation``, ``multipliers`` (an array for each
        constraint) and ``bound_multipliers``, signed so that
        ``jac + sum(J.T @ multipliers) + bound_multipliers = 0``.

    References
    ----------
    .. [1] M. Zhang, "Projected-search methods for constrained optimization", 2023.
    .. [2] Y. Zhang, "Interior-point gradient methods with diagonal-scalings for simple-bound
       constrained optimization", 2004.
    .. [3] C. Kanzow and A. Klug, "On affine-scaling interior-point Newton methods for nonlinear
       minimization with bound constraints", 2004.
    .. [4] A. Tits, A. Waechter, S. Bakhtiari, T. Urban and C. Lawrence, "A primal-dual
       interior-point method for nonlinear programming with strong global and local convergence
       properties", 2002.

    Examples
    --------
    >>> import sparsebox
    >>> from scipy.optimize import rosen, rosen_der
    >>> result = sparsebox.minimize(rosen, [-1.2, 1.0], jac=rosen_der, bounds=[(-2, 0.5), (-2, 2)])
    >>> result.success, result.x.round(5)
    (True, array([0.5 , 0.25]))
    """
    return PreparedMinimum(locals()).solve()


def _check_method(method: object) -> str:
    scipy_names.reject_method(method)
    known = bounded.METHODS | constrained.METHODS
    return check_choice("method", "auto" if method is None else method, known)
