"""Tools for derivatives: finding a Jacobian's pattern, and checking one written by hand."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from sparsebox.core.arrays import describe_non_finite, finite_vector, flattened, is_grid
from sparsebox.core.box import Box
from sparsebox.core.interrupts import public
from sparsebox.core.monitor import Limits, Monitor
from sparsebox.core.options import check_integer, check_number
from sparsebox.core.schedule import finished
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Vector
from sparsebox.derivatives.checking import WrongEntry, wrong_entries
from sparsebox.derivatives.sparsity import MAX_PER_ROW, PERTURBATION, Prober, nudged
from sparsebox.inputs.bounds import parse_bounds
from sparsebox.inputs.function import VectorFunction

_BOUND_MARGIN = 1e-4  # Central differences need room beside a bound.


@public
def jacobian_sparsity(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), *, bounds: Any = None
) -> sp.csr_array:
    """Find which entries of the Jacobian of `fun` can be nonzero, from its values alone.

    Blocks of columns are split until single ones remain, and blocks that share no row are probed
    together, so a banded or grid problem takes about a hundred evaluations at any size.

    Parameters
    ----------
    fun, x0, args, bounds
        As in `root`. The probes are near `x0` and inside the bounds, so a dependence that a branch
        in `fun` switches on elsewhere is not seen.

    Returns
    -------
    csr_array of bool
        To pass as `jac_sparsity`.

    Raises
    ------
    ValueError
        If the Jacobian is large and dense.

    Examples
    --------
    >>> import numpy as np, sparsebox
    >>> sparsebox.jacobian_sparsity(lambda x: x[1:] * x[:-1], np.zeros(100_000)).nnz
    199998
    """
    function, box, x = _prepare(fun, None, x0, args, bounds)
    x = nudged(box, x, PERTURBATION, seed=0)
    prober = Prober(function.value, box, x, _finite_value(function, x))
    if (entries := finished(prober.entries(np.inf))) is None:
        raise ValueError(
            f"The Jacobian is dense: it has over {MAX_PER_ROW} entries in a typical row. "
            "Leave jac_sparsity out."
        )
    return sp.csr_array((np.ones(entries[0].size, bool), entries), prober.shape)


@public
def check_derivatives(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool,
    bounds: Any = None,
    rtol: float = 1e-6,
    limit: int = 10,
) -> list[WrongEntry]:
    """Name the entries of a Jacobian or gradient that disagree with central differences.

    One random direction tests all entries at once, and bisection finds each wrong one in about
    ``4 log2(n)`` evaluations. To check a Hessian, pass the gradient as `fun`, and give both
    triangles. To check a constraint, pass its `fun` and `jac`.

    Parameters
    ----------
    fun, args, jac, bounds
        As in `root`; `fun` may also return a single number.
    x0 : array_like
        Where to check; it is moved slightly inside the bounds. Prefer a point with no symmetry.
        If it is a grid, rows and columns count the flattened entries, in C order.
    rtol : float
        The relative disagreement allowed beyond the estimated error of the differences.
    limit : int
        The most entries to report.

    Returns
    -------
    list of named tuples (row, column, given, estimated)
        Empty if no entry is wrong.

    Examples
    --------
    >>> import numpy as np, sparsebox
    >>> jac = lambda x: [[2 * x[0], 0], [x[1], -x[0]]]
    >>> (wrong,) = sparsebox.check_derivatives(lambda x: x[0] * x, [2.0, 3.0], jac=jac)
    >>> wrong.row, wrong.column, wrong.given, round(wrong.estimated, 6)
    (1, 1, -2.0, 2.0)
    """
    if not (jac is True or callable(jac)):
        raise TypeError("jac must be callable or True: it is the derivative to be checked.")
    rtol, limit = check_number("rtol", rtol, 0), check_integer("limit", limit, 1)
    function, box, x = _prepare(fun, jac, x0, args, bounds)
    with np.errstate(invalid="ignore"):
        x = box.pushed_inside(x, _BOUND_MARGIN)
    f = _finite_value(function, x)
    return wrong_entries(function.value, function.jacobian(x, f), box, x, f, rtol, limit)


def _prepare(
    fun: Any, jac: Any, x0: ArrayLike, args: Any, bounds: Any
) -> tuple[VectorFunction, Box, Vector]:
    grid = np.shape(x0) if is_grid(x0) else None
    x = finite_vector(flattened(x0, grid), "x0")
    box = parse_bounds(bounds, x.size, grid=grid)
    function = VectorFunction(fun, jac, None, args, box, Sizes(x, grid=grid), Monitor(Limits()))
    return function, box, box.project(x)


def _finite_value(function: VectorFunction, x: Vector) -> Vector:
    f = function.value(x)
    if detail := describe_non_finite(f, "fun(x)"):
        raise ValueError(f"fun must be finite near x0. {detail}")
    return f
