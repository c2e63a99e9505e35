"""Translating SciPy's conventions for `minimize`, or saying in an error what to use instead."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

from sparsebox.core.result import Result

_SUGGESTED_METHODS = {
    "'auto' or 'ubopt'": ("l-bfgs-b", "bfgs", "cg", "tnc"),
    "'auto' or 'projected-newton'": (
        "newton-cg",
        "trust-ncg",
        "trust-krylov",
        "trust-exact",
        "dogleg",
    ),
    "'auto' or 'shifted-interior'": ("slsqp", "trust-constr"),
    "'auto', which takes finite differences of a smooth function": (
        "nelder-mead",
        "powell",
        "cobyla",
        "cobyqa",
    ),
}
_ARGUMENT_FOR_OPTION = {
    "maxiter": "maxiter",
    "maxfun": "max_nfev",
    "maxfev": "max_nfev",
    "gtol": "tol",
    "ftol": "ftol",
}
_REFUSED_OPTIONS = {
    "Use tol: success is decided by optimality alone.": (
        "xtol",
        "xatol",
        "fatol",
        "barrier_tol",
    ),
    "Use diff_step, or leave it out: difference steps follow x and the box.": (
        "eps",
        "finite_diff_rel_step",
    ),
    "Use verbose=1 or verbose=2.": ("iprint",),
    "Use callback or result.history.": ("return_all",),
    "Leave it out: the search sets its own limits.": ("maxls",),
}


def reject_method(method: object) -> None:
    for ours, theirs in _SUGGESTED_METHODS.items():
        if isinstance(method, str) and method.lower() in theirs:
            raise ValueError(f"method {method!r} is SciPy's. Use {ours}.")


def split_options(options: Any, kind: type, common: dict[str, Any]) -> Any:
    """Move SciPy's general options into `common`, and return those left for the method."""
    if not isinstance(options, Mapping):
        return options
    rest = {}
    for key, value in options.items():
        for advice, keys in _REFUSED_OPTIONS.items():
            if key in keys:
                raise ValueError(f"SciPy's option {key!r} does not exist here. {advice}")
        if key in _ARGUMENT_FOR_OPTION:
            if value is not None:
                common[_ARGUMENT_FOR_OPTION[key]] = value
        elif key in ("disp", "verbose"):
            common["verbose"] = max(common["verbose"], min(int(value or 0), 2))
        elif key != "maxcor":
            rest[key] = value
        elif any(field.name == "memory" for field in dataclasses.fields(kind)):
            rest["memory"] = max(value, 2)
    return rest


def adapt_callback(callback: Any) -> Callable[[Result], object] | Any:
    """Wrap a callback so that it receives the arguments that SciPy would pass.

    A sole parameter named `intermediate_result` gets the result. Two required parameters get x and
    the result. Any other callback gets x.
    """
    if not callable(callback):
        return callback
    try:
        parameters = inspect.signature(callback).parameters
    except (TypeError, ValueError):
        return lambda result: callback(result.x)
    if set(parameters) == {"intermediate_result"}:
        return lambda result: callback(intermediate_result=result)
    positional = [p for p in parameters.values() if p.kind <= p.POSITIONAL_OR_KEYWORD]
    if sum(p.default is p.empty for p in positional) != 2:
        return lambda result: callback(result.x)

    # As in SciPy's trust-constr, a true value stops the solve.
    def with_state(result: Result) -> None:
        if callback(result.x, result):
            raise StopIteration

    return with_state
