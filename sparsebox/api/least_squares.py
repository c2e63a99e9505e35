"""The public function for nonlinear least squares."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from sparsebox.api import bounded
from sparsebox.api.constrained_fit import fit_options, solve_constrained_fit
from sparsebox.api.prepared import Prepared, in_units, prepared_by
from sparsebox.api.run import PROGRAM_MAXITER, Callback, Run
from sparsebox.core.box import Box
from sparsebox.core.interrupts import call_user, public
from sparsebox.core.options import NoOptions
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.equations.steps import TrustRegionOptions
from sparsebox.fitting.losses import read_loss
from sparsebox.fitting.nonlinear import NonlinearLeastSquares, auto, trust_region
from sparsebox.inputs.constraints import as_list
from sparsebox.inputs.function import VectorFunction, accurate, check_functions, spread_arguments
from sparsebox.linalg.solver import LinearSolver

METHODS: dict[str, bounded.Method] = {
    "auto": (auto, NoOptions),
    "affine-trust-region": (trust_region, TrustRegionOptions),
}


class PreparedFit(Prepared):
    two_by_two, default_maxiter = "sides", PROGRAM_MAXITER

    def check(self) -> None:
        given, self._rows = self.given, as_list(self.given.constraints)
        self._options = fit_options(METHODS, given, bool(self._rows))
        loss = partial(call_user, given.loss) if callable(given.loss) else given.loss
        self._loss = read_loss(loss, given.f_scale)
        check_functions(given.fun, given.jac)

    def run(self, run: Run, sizes: Sizes, box: Box, args: Any) -> Result:
        given, name, loss, options = self.given, self.given.method, self._loss, self._options
        box, args = in_units(box, sizes), spread_arguments(given.fun, args)
        fun, jac = self.tracer.equations(given.fun, given.jac, args, sizes)
        function = VectorFunction(
            fun, accurate(jac), given.jac_sparsity, args, box, sizes, run.monitor, size=self.rows
        )
        if rows := self.tracer.constraints(self._rows, sizes):
            return solve_constrained_fit(run, function, loss, rows, box, sizes, options)
        problem = NonlinearLeastSquares(function, loss, box, sizes, run.monitor, run.algebra)
        return bounded.solve_fit(run, problem, sizes, name, METHODS[name][0], options)


@prepared_by(PreparedFit)
@public
def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Callable[..., Any] | bool | str | None = None,
    bounds: Any = None,
    *,
    constraints: Any = (),
    args: Any = (),
    jac_sparsity: Any = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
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
    """Minimise ``|F(x)|^2 / 2`` subject to ``lb <= x <= ub`` and, if given, general constraints.

    The solve succeeds when ``clip(J.T @ F, x - ub, x - lb)`` is within `tol` in the max-norm.
    F may have more or fewer entries than x. With constraints the test is that of `minimize`.

    Parameters
    ----------
    fun, x0, jac, args, jac_sparsity, x_scale, diff_step
        As in `root`. An operator Jacobian needs `rmatvec`.
        A list of `args` is unpacked, as in SciPy.
    bounds : Bounds, (lb, ub) or sequence of (min, max), optional
        With two variables a 2 by 2 value is read as (lb, ub), as SciPy does.
    constraints : constraint or list of them, optional
        As in `minimize`, whose methods and `options` then serve. `method` must be "auto".
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable
        As in SciPy, the cost becomes ``f_scale**2 * sum(rho((F / f_scale)**2)) / 2``, and its
        gradient is what is tested. A callable maps z to rho and its first two derivatives, in
        shape (3, m); rho must be zero at zero, and not negative.
    f_scale : float
        The size of residual at which a robust loss begins to discount it.
    method : {"auto", "affine-trust-region"}
        "auto" takes Levenberg-Marquardt steps by a sparse direct solve, and finishes with the
        methods of `minimize` if they stall. "affine-trust-region" is Algorithm 2.1 of [1]_ with
        Gauss-Newton steps, which suits small residuals.
    tol : float, optional
        The default is that of `minimize`.
    maxiter, max_nfev, max_time, callback, verbose, linear_solver, warm_start, options
        As in `root`, but `maxiter` is 3000 by default.

    Returns
    -------
    Result
        ``fun`` is F at ``x``, ``cost`` half its squared norm or the robust cost, and ``grad`` the
        cost's gradient. ``jac`` is the Jacobian, with rows weighted by a robust loss as in SciPy;
        it is None for an operator, or if a limit left no room to evaluate it. ``active_mask`` is
        -1 at a lower bound, 1 at an upper bound and 0 elsewhere. Constraints add ``multipliers``,
        ``bound_multipliers`` and ``constr_violation``, as in `minimize`.

    References
    ----------
    .. [1] C. Kanzow and A. Klug, "An interior-point affine-scaling trust-region method for
       semismooth equations with box constraints", 2005.

    Examples
    --------
    >>> import numpy as np, sparsebox
    >>> t = np.linspace(0, 2, 50)
    >>> misfit = lambda p: p[0] * np.exp(-p[1] * t) - 3 * np.exp(-0.5 * t)
    >>> sparsebox.least_squares(misfit, [1.0, 1.0], bounds=(0, 10)).x.round(4)
    array([3. , 0.5])
    """
    return PreparedFit(locals()).solve()
