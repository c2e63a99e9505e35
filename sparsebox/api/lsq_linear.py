"""The public functions for linear least squares."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsebox.api import bounded
from sparsebox.api.constrained_fit import fit_options, solve_constrained_fit
from sparsebox.api.prepared import Prepared, prepared_by
from sparsebox.api.run import GRADIENT_MAXITER, PROGRAM_MAXITER, Callback, Run
from sparsebox.bounded.ubopt import UboptOptions
from sparsebox.core.arrays import finite_vector
from sparsebox.core.box import Box
from sparsebox.core.interrupts import public
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.fitting.linear import LinearLeastSquares
from sparsebox.fitting.linear_auto import auto
from sparsebox.fitting.losses import Loss
from sparsebox.inputs.affine import read_data_matrix
from sparsebox.inputs.constraints import as_list
from sparsebox.inputs.function import VectorFunction
from sparsebox.linalg.solver import LinearSolver

METHODS: dict[str, bounded.Method] = bounded.METHODS | {"auto": (auto, UboptOptions)}


class PreparedLinearFit(Prepared):
    two_by_two = "sides"

    def check(self) -> None:
        given, self._rows = self.given, as_list(self.given.constraints)
        self._options = fit_options(METHODS, given, bool(self._rows))
        self.default_maxiter = PROGRAM_MAXITER if self._rows else GRADIENT_MAXITER
        if len(shape := np.shape(given.A)) != 2 or 0 in shape:
            raise ValueError(f"A must be a matrix with entries, but it has shape {shape}.")
        self._target, self.size = finite_vector(given.b, "b", shape[0]), shape[1]

    def run(self, run: Run, sizes: Sizes, box: Box, args: Any) -> Result:
        name, target, options, monitor = self.given.method, self._target, self._options, run.monitor
        matrix = read_data_matrix(self.given.A, "A", (target.size, box.size), monitor)
        if rows := self.tracer.constraints(self._rows, sizes):
            misfit = VectorFunction(
                lambda x: matrix @ x - target, lambda x: matrix, None, (), box, sizes, monitor
            )
            result = solve_constrained_fit(run, misfit, Loss(), rows, box, sizes, options)
            del result["jac"]
            return result
        problem = LinearLeastSquares(matrix, target, box, sizes, monitor, run.algebra)
        # If A is ill-conditioned, a small gradient does not imply an accurate x. So by default,
        # where factoring is affordable, the solve goes on until Newton steps gain nothing.
        if name == "auto" and run.tol is None:
            problem.aim_at_rounding()
        if name == "interior-gradient" and "scaling" not in (self.given.options or ()):
            options = replace(options, scaling=problem.nonnegative_scaling() or options.scaling)
        return bounded.solve_fit(run, problem, sizes, name, METHODS[name][0], options)


class PreparedNnls(PreparedLinearFit):
    def check(self) -> None:
        self.given.bounds, self.given.constraints = (0, np.inf), ()
        super().check()


@prepared_by(PreparedLinearFit)
@public
def lsq_linear(
    A: Any,
    b: ArrayLike,
    bounds: Any = None,
    *,
    constraints: Any = (),
    x0: ArrayLike | None = None,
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
    """Minimise ``|A x - b|^2 / 2`` subject to ``lb <= x <= ub`` and, if given, general constraints.

    The stopping test is that of `minimize`. With the default `tol`, on a problem small enough to
    factor and with no constraints, "auto" goes on until x is as accurate as rounding allows.

    Parameters
    ----------
    A : sparse matrix, array_like or LinearOperator
        Of any shape and rank. An operator needs `rmatvec`.
    b : array_like
        One entry for each row of A.
    bounds : Bounds, (lb, ub) or sequence of (min, max), optional
        With two variables a 2 by 2 value is read as (lb, ub), as SciPy does.
    constraints : constraint or list of them, optional
        As in `least_squares`.
    x0 : array_like, optional
        The start; by default the point of the box nearest to zero.
    method : str
        "auto" runs UBOPT and then Newton steps, from the interior if the active set is slow to
        settle. Any method of `minimize` for bounds may be named; see there for the sources.
    options : dict, optional
        The method's settings. "auto" takes those of "ubopt".
    tol, maxiter
        As in `minimize` with bounds.
    max_nfev, max_time, callback, verbose, linear_solver, warm_start
        As in `root`.

    Returns
    -------
    Result
        ``fun`` is the residual ``A x - b``, ``cost`` half its squared norm, and ``grad`` the
        gradient of the cost. ``active_mask`` is as in `least_squares`.

    Examples
    --------
    >>> import sparsebox
    >>> sparsebox.lsq_linear([[1, 0], [1, 1], [0, 1]], [3, 2, 0], bounds=(0, 2)).x.round(6)
    array([2., 0.])

    Shares that sum to one:

    >>> from scipy.optimize import LinearConstraint
    >>> total = LinearConstraint([[1, 1]], 1, 1)
    >>> sparsebox.lsq_linear([[1, 0], [0, 1]], [0.9, 0.5], constraints=total).x.round(6)
    array([0.7, 0.3])
    """
    return PreparedLinearFit(locals()).solve()


@prepared_by(PreparedNnls)
@public
def nnls(
    A: Any,
    b: ArrayLike,
    *,
    x0: ArrayLike | None = None,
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
    """Minimise ``|A x - b|^2 / 2`` subject to ``x >= 0``.

    This is `lsq_linear` with ``bounds=(0, inf)``; see there for the parameters and the stopping
    test. Unlike SciPy's function of this name it returns a `Result`.

    Examples
    --------
    >>> import sparsebox
    >>> sparsebox.nnls([[1, 0], [1, 0], [0, 1]], [2, 1, -1]).x.round(6)
    array([1.5, 0. ])
    """
    return PreparedNnls(locals()).solve()
