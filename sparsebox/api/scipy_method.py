"""The hook for SciPy's own `minimize`."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from sparsebox.api.minimize import minimize
from sparsebox.api.run import Callback
from sparsebox.core.result import Result

# Arguments of `minimize` that SciPy can pass only among its `options`.
_KEYWORDS = (
    "method",
    "tol",
    "hess_sparsity",
    "x_scale",
    "diff_step",
    "max_nfev",
    "max_time",
    "linear_solver",
    "warm_start",
)


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callback | None = None,
    **options: Any,
) -> Result:
    """`minimize` as a `method` for `scipy.optimize.minimize`.

    SciPy's `options` may hold any keyword of `minimize`, such as "method" or "warm_start".

    Examples
    --------
    >>> import scipy.optimize, sparsebox
    >>> result = scipy.optimize.minimize(
    ...     scipy.optimize.rosen, [0.0, 0.0], bounds=[(0, 2)] * 2, method=sparsebox.scipy_method
    ... )
    >>> result.x.round(4)
    array([1., 1.])
    """
    own = {key: options.pop(key) for key in _KEYWORDS if key in options}
    derivatives = {"jac": jac, "hess": hess, "hessp": hessp}
    return minimize(
        fun,
        x0,
        args,
        bounds=bounds,
        constraints=constraints,
        callback=callback,
        options=options,
        **derivatives,
        **own,
    )
