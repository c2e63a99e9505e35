"""The public class for a problem that is solved many times."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from sparsebox.api.prepared import PER_SOLVE, Prepared, preparation_of
from sparsebox.core.interrupts import public
from sparsebox.core.parts import OfValues
from sparsebox.core.result import Result
from sparsebox.linalg.solver import LinearSolver


class Solver:
    """One problem, checked and prepared once, and solved many times.

    From solve to solve it keeps the sparsity patterns and their colouring, the ordering, the
    multigrid hierarchy, the winners of the races, the last factor, and what JAX has compiled. If a
    pattern changes, what rests on it is made again. A solve that fails or is interrupted leaves it
    usable. Threads may share one, but only one solve at a time gets the kept parts. A pickle holds
    the arguments alone.

    Parameters
    ----------
    function : {root, mcp, lcp, minimize, least_squares, lsq_linear, nnls}
        It states the problem, the stopping test and the sources.
    *arguments, **keywords
        Those of `function`. Arrays are copied, but for those in `args`.

    Examples
    --------
    Implicit Euler steps for ``dx/dt = -x**3``:

    >>> import numpy as np, sparsebox
    >>> x = np.array([1.0, 2.0])
    >>> solver = sparsebox.Solver(sparsebox.root, lambda x, old: x - old + 0.1 * x**3, x, (x,))
    >>> for _ in range(10):
    ...     x = solver.solve(x0=x, args=(x,)).x
    >>> x.round(4)
    array([0.5923, 0.7123])
    """

    def __init__(
        self, function: Callable[..., Result], /, *arguments: Any, **keywords: Any
    ) -> None:
        if (kind := preparation_of(function)) is None:
            raise TypeError(
                "function must be sparsebox.root, mcp, lcp, minimize, least_squares, lsq_linear "
                "or nnls. A Model needs no Solver, since it keeps as much by itself."
            )
        given = bound_arguments(function, *arguments, **keywords)
        given |= {name: _private(given[name]) for name in given.keys() - {"args"}}
        given["linear_solver"] = LinearSolver._of(given["linear_solver"])
        self._function, self._kind, self._given = function, kind, given
        self._prepared = kind(given, is_lasting=True)

    def __repr__(self) -> str:
        return f"<Solver: {self._function.__name__}, {self._prepared.sizes.start.size} variables>"

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self._function.__name__, "arguments": self._given}

    def __setstate__(self, state: dict[str, Any]) -> None:
        import sparsebox

        Solver.__init__(self, getattr(sparsebox, state["function"]), **state["arguments"])

    @public
    def solve(self, **changes: Any) -> Result:
        """Solve the problem, with some of its arguments changed for this solve alone.

        Parameters
        ----------
        **changes
            `x0`, `args`, `bounds` and `warm_start` need no new preparation. Any other argument may
            be given too, such as `q`, `b`, `constraints` or `tol`.

        Returns
        -------
        Result
            As from the function itself.

        Raises
        ------
        ValueError
            If x or F has changed its size.

        Examples
        --------
        >>> import sparsebox
        >>> solver = sparsebox.Solver(sparsebox.lcp, [[2, 1], [1, 2]], [-4, 1])
        >>> solver.solve(q=[1, -6]).x.round(6), solver.solve(bounds=(0, 1)).x.round(6)
        (array([0., 3.]), array([1., 0.]))
        """
        for name in changes.keys() - self._given.keys():
            raise TypeError(f"{self._function.__name__} has no argument {name!r}.")
        prepared = self._prepared
        if others := {name: changes.pop(name) for name in changes.keys() - PER_SOLVE}:
            prepared = self._prepared_with(others)
        result = prepared.solve(changes)
        if self._prepared.rows is None:
            self._prepared.rows = np.size(result.fun)
        return result

    def _prepared_with(self, changes: Mapping[str, Any]) -> Prepared:
        usual, prepared = self._prepared, self._kind({**self._given, **changes}, is_lasting=True)
        if (n := prepared.sizes.start.size) != usual.sizes.start.size:
            raise ValueError(f"These data have {n} variables, but the solver is {self!r}.")
        prepared.rows = usual.rows
        if not changes.keys() & {"fun", "jac", "hess"}:
            prepared.tracer = usual.tracer
        return prepared


class Sweep:
    """Independent cases, which share what their structure allows. None steers the next."""

    def __init__(self, function: Callable[..., Result], shared: Mapping[str, Any]) -> None:
        self._function, self._shared, self._own = function, shared, LinearSolver()
        self._form: object = None

    @public
    def solve(self, case: Mapping[str, Any]) -> Result:
        self._own._forget(OfValues)
        form = set(case), np.shape(case.get("x0", ())), case.get("x0") is None
        if form == self._form and case.keys() <= PER_SOLVE:
            return self._prepared.solve(case)
        given = bound_arguments(self._function, **{**self._shared, **case})
        if given["linear_solver"] == "auto":
            given["linear_solver"] = self._own
        kind: Any = preparation_of(self._function)
        self._prepared: Prepared = kind(given, is_lasting=case.keys() <= PER_SOLVE)
        self._form = form
        return self._prepared.solve()


def bound_arguments(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Return all the arguments of that call by name, with the defaults filled in."""
    try:
        call = inspect.signature(function).bind(*arguments, **keywords)
    except TypeError as error:
        raise TypeError(f"{function.__name__}: {error}.") from None
    call.apply_defaults()
    return call.arguments


def _private(value: Any) -> Any:
    """A copy of the data in an argument. Functions and operators stay as they are."""
    if isinstance(value, np.ndarray) or sp.issparse(value):
        return value.copy()
    if type(value) in (list, tuple):
        return type(value)(map(_private, value))
    if isinstance(value, dict):
        return type(value)({k: v if k == "args" else _private(v) for k, v in value.items()})
    if isinstance(value, Bounds | LinearConstraint | NonlinearConstraint):
        twin = copy.copy(value)
        vars(twin).update(_private(vars(value)))
        return twin
    return value
