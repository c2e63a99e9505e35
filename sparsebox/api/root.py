"""The public function for nonlinear equations."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from sparsebox.api.prepared import Prepared, in_units, prepared_by
from sparsebox.api.run import Callback, Run
from sparsebox.core.box import Box
from sparsebox.core.interrupts import public
from sparsebox.core.options import check_choice, parse_options
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import Status
from sparsebox.equations.anderson import AndersonOptions, anderson
from sparsebox.equations.auto import AutoOptions, auto
from sparsebox.equations.course import RootCourse
from sparsebox.equations.root_system import RootSystem
from sparsebox.equations.steps import TrustRegionOptions
from sparsebox.equations.trust_region import affine_trust_region
from sparsebox.inputs.free import FreeVariables
from sparsebox.inputs.function import check_functions
from sparsebox.linalg.solver import LinearSolver

METHODS: dict[str, tuple[Callable[..., Status | None], type]] = {
    "auto": (auto, AutoOptions),
    "affine-trust-region": (affine_trust_region, TrustRegionOptions),
    "anderson": (anderson, AndersonOptions),
}


class PreparedRoot(Prepared):
    def check(self) -> None:
        given = self.given
        self._method, kind = METHODS[check_choice("method", given.method, METHODS)]
        self._options: Any = parse_options(kind, given.options)
        check_functions(given.fun, given.jac)

    def run(self, run: Run, sizes: Sizes, box: Box, args: Any) -> Result:
        name, box = self.given.method, in_units(box, sizes)
        function = self.system_function(run, sizes, box, args, self.rows)
        system = RootSystem(function, FreeVariables(box), run.monitor, run.algebra)
        course = RootCourse(system, sizes, interior=name == "affine-trust-region")
        return run.solve(course, name, partial(self._method, system, options=self._options))


@prepared_by(PreparedRoot)
@public
def root(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    jac_sparsity: Any = None,
    bounds: Any = None,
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
    """Solve ``F(x) = 0`` subject to ``lb <= x <= ub``.

    The solve succeeds when ``max(abs(F(x))) <= tol``. F is evaluated only inside the box. It may
    be semismooth, and may have more or fewer equations than unknowns.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns F(x).
    x0 : array_like
        The start. It may lie on or outside the bounds. If it is a grid, x and F keep their
        shapes in `fun` and in the result, and `jac` is for their entries in C order.
    args : tuple
        Further arguments of `fun` and `jac`.
    jac : callable, True, "jax", "2-point", "3-point" or "cs", optional
        ``jac(x, *args)`` returns the Jacobian as a sparse matrix, an array or a `LinearOperator`.
        True means that `fun` returns ``(F, jacobian)``. The default is finite differences.
        "jax" gives the exact sparse Jacobian of a JAX function, and "cs" takes complex steps.
    jac_sparsity : sparse matrix or array_like, optional
        Where the Jacobian can be nonzero, so that differences need few evaluations. By default
        it is detected, and repaired a few times at most if a later Jacobian shows it incomplete.
    bounds : Bounds, (lb, ub) or sequence of (min, max), optional
        None, infinity and magnitudes from 1e20 mean no bound.
    x_scale : array_like or "jac", optional
        Typical sizes of the variables. By default, and with "jac", they are estimated.
    diff_step : array_like, optional
        The step of finite differences, relative to x. Raise it if `fun` is noisy. A constraint's
        own ``finite_diff_rel_step`` takes its place.
    method : {"auto", "affine-trust-region", "anderson"}
        "auto" races projected Newton against its variants for kinks and sharp laws, continuation,
        Levenberg-Marquardt and, without `jac`, Anderson's method. Then it restarts.
        "affine-trust-region" is Algorithm 2.1 of [1]_. "anderson" [2]_ is for a fixed-point map G,
        given as ``F = x - G(x)``, and needs no Jacobian.
    tol : float, optional
        By default each equation is judged against its own terms, so that no unit matters; see
        docs/success.md.
    maxiter, max_nfev : int, optional
        Limits on iterations (default 1000) and on calls of `fun` (default none). A step of
        "anderson" counts a twentieth towards the default.
    max_time : float, optional
        A limit in seconds.
    callback : callable, optional
        ``callback(intermediate_result)`` runs after each iteration; it may raise `StopIteration`.
    verbose : {0, 1, 2}
        Print nothing, a progress line, or a table of iterations with a line for each change of
        stage or linear solver.
    linear_solver : {"auto", "dense", "banded", "pardiso", "superlu", "krylov", "multigrid"}
        How to solve the Newton systems; or a `LinearSolver`. If the named solver does not suit the
        matrix, or MKL is missing, another runs, with a `RuntimeWarning`.
    warm_start : Result, optional
        An earlier result to go on from, in place of `x0`.
    options : dict, optional
        Settings of the method; see docs/options.md.

    Returns
    -------
    Result
        ``fun`` is F at ``x``, and ``optimality`` its max-norm.

    References
    ----------
    .. [1] C. Kanzow and A. Klug, "An interior-point affine-scaling trust-region method for
       semismooth equations with box constraints", 2005.
    .. [2] H. F. Walker and P. Ni, "Anderson acceleration for fixed-point iterations", 2011.

    Examples
    --------
    >>> import numpy as np, scipy.sparse as sp, sparsebox
    >>> target = np.linspace(1, 4, 100_000)
    >>> result = sparsebox.root(
    ...     lambda x: x**2 - target,
    ...     np.ones(target.size),
    ...     jac=lambda x: sp.diags_array(2 * x),
    ...     bounds=(0, None),
    ... )
    >>> result.success, round(float(result.x[-1]), 6)
    (True, 2.0)
    """
    return PreparedRoot(locals()).solve()
