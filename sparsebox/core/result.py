"""What a solve returns."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

_SHOWN = ("success", "status", "message", "x", "fun", "optimality", "tol", "nit", "nfev")


class Result(OptimizeResult):
    """The outcome of a solve: a `scipy.optimize.OptimizeResult` that can be pickled.

    The fields from `jac` onwards come only from the solves that their entries name.

    Attributes
    ----------
    x : ndarray
        The best point found, which satisfies the bounds exactly.
    fun : ndarray or float
        The user's function at `x`.
    success : bool
        Whether ``optimality <= tol``.
    status : Status
        Why the solve ended.
    message : str
        The same in words, with what to try next.
    optimality : float
        The error at `x`, in the max-norm; each solver defines it.
    tol : float
        The tolerance that was applied.
    backward_error : float or None
        The largest relative change in the problem's terms that would make `x` a solution. It is
        None with a given `tol`, and where the default test never came to `x`.
    forward_error : float or None
        The largest estimated error in a variable, relative to that variable's size. It is None
        also where no exact Newton step could be had; the message then says so.
    nit, nfev, njev, nhev : int
        Iterations, calls of `fun` (finite differences included), and evaluations of first and
        second derivatives.
    method : str
        The methods that ran, joined by "+" in order of first use. Some, such as "newton" and
        "path-following", are only stages of "auto", and cannot be asked for by name.
    stages : list of dict
        For each turn of a stage: its "method", "nit", "seconds", "linear_solvers",
        "factorisations" and "analyses", and the "reason" why it ended, which is meant for people
        to read. With "auto", the list is empty if the start is a solution.
    linear_solver : str or None
        The linear solver last used, if any. "simplicial", "supernodal", "block-triangular",
        "diagonal" and "factor" can appear here, but cannot be asked for by name.
    history : dict of ndarray
        Scalars for the start and for each iteration: "optimality", "nfev", the "residual_norm"
        or "fun" that the method reduces, and with constraints "constr_violation". `plot` draws
        the convergence.
    timings : dict of float
        Seconds in "functions" (the user's), in "linear_algebra", in "other", and in "total".
    jac : ndarray, sparse array or None
        From `minimize`, the gradient. From `least_squares`, the Jacobian, as in SciPy; it is None
        for an operator, or if a limit left no room to evaluate it.
    multipliers : list of ndarray
        From `minimize`, or a fit with `constraints`: an array of multipliers for each constraint.
    bound_multipliers : ndarray
        From the same solves: the multipliers of the bounds. At a solution
        ``jac + sum(J.T @ multipliers) + bound_multipliers = 0``, where the sum runs over the
        constraints and J is each one's Jacobian. A fit has `grad` in place of `jac`.
    constr_violation : float
        From the same solves: the largest violation of a constraint.
    cost : float
        From the least-squares functions: half the squared norm of `fun`, or the robust cost.
    grad : ndarray
        From the least-squares functions: the gradient of `cost`.
    active_mask : ndarray of int
        From the least-squares functions: for each variable, -1 on its lower bound, 1 on its upper
        bound, or else 0. A variable that the gradient pushes onto a bound very near it counts too.
    data : dict
        From `Model.solve`: the `p` and the bounds that the solve was given.
    conflict : ndarray of int
        After a proof that there is no solution: the entries of F, the rows of the constraints,
        or the variables that take part in it.
    degenerate : ndarray of int
        From the method "affine-newton": the variables that seem to be on a bound with a zero
        multiplier. Both their distance to the bound and their gradient are below about the square
        root of the projected gradient's norm, which assumes that f and x have units near 1.
    error : Exception
        From a case of `solve_many` that ends in `Status.ERROR`: what it raised. Then `x` and `fun`
        are None, `optimality` is NaN, and only `success`, `status` and `message` are also set.

    Examples
    --------
    >>> import sparsebox
    >>> result = sparsebox.root(lambda x: x**2 - 4, [1.0], bounds=(0, None))
    >>> result.success, result.x.round(6)
    (True, array([2.]))
    """

    def plot(self, ax: Any = None) -> Any:
        """Draw the convergence history with Matplotlib, and return the axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        """
        try:
            from matplotlib import pyplot, ticker
        except ImportError:
            raise ImportError("Result.plot needs Matplotlib: pip install matplotlib") from None
        ax = ax or pyplot.subplots()[1]
        for name in ("optimality", "constr_violation"):
            if name in self.history:
                ax.plot(self.history[name], marker="." if self.nit < 100 else "", label=name)
        ax.axhline(self.tol, color="grey", linestyle="--", label="tol")
        ax.set_yscale("log")
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        ax.set(xlabel="iteration", title=f"{self.status.name}: {self.method}")
        ax.legend()
        return ax

    def __missing__(self, name: str) -> None:
        if name not in ("backward_error", "forward_error"):  # Older pickles lack these.
            raise KeyError(name)

    def __repr__(self) -> str:
        names = [name for name in (*_SHOWN, "method", "linear_solver") if name in self]
        return "\n".join(f"{name:>13}: {_brief(self[name])}" for name in names)


def solved_here(earlier: Result | None, optimality: float, rtol: float = 0.0) -> bool:
    """Whether `earlier` solved this same problem, as shown by the `optimality` at its x now."""
    if earlier is None or not earlier.get("success") or "optimality" not in earlier:
        return False
    return bool(abs(earlier.optimality - optimality) <= rtol * optimality)


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value, precision=6, threshold=6, edgeitems=2, max_line_width=200)
    return f"{value:.8g}" if isinstance(value, float) else str(getattr(value, "name", value))
