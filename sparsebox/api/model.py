"""The public functions that read and solve a whole model from a modelling tool."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from sparsebox.ampl.libraries import named_libraries
from sparsebox.ampl.nl import NlFile, find_file, read_statement
from sparsebox.api.routes import even_if_interrupted, solve_statement
from sparsebox.api.sensitivity import check_result, derivative_of, linear_run
from sparsebox.autodiff.casadi_functions import CasadiFunctions, column
from sparsebox.core.arrays import finite_vector
from sparsebox.core.box import Box
from sparsebox.core.interrupts import public
from sparsebox.core.result import Result
from sparsebox.core.types import Vector
from sparsebox.inputs.bounds import parse_sides
from sparsebox.linalg.solver import LinearSolver
from sparsebox.reformulation.statement import Statement
from sparsebox.sensitivities.of_model import model_conditions


class Model:
    """A problem with its exact derivatives, made by `read_nl` or `from_casadi`.

    It keeps its derivatives, their analysis and the last factor from one solve to the next. Two
    threads must not solve the same one at once: give each a copy. It can be pickled too.
    """

    def __init__(self, statement: Statement) -> None:
        self._statement, self._linear_solver = statement, LinearSolver()

    def __repr__(self) -> str:
        n, m = self._statement.box.size, self._statement.row_box.size
        return f"<Model: {n} variables, {m} constraints>"

    @public
    def solve(
        self,
        *,
        x0: ArrayLike | None = None,
        p: ArrayLike | None = None,
        lbx: ArrayLike | None = None,
        ubx: ArrayLike | None = None,
        lbg: ArrayLike | None = None,
        ubg: ArrayLike | None = None,
        **common: Any,
    ) -> Result:
        """Call the solver that fits, whose stopping test and sources apply.

        Without an objective, that is `mcp` if there are complementarity conditions, and `root`
        for as many equations as unknowns. Any other model goes to `minimize`.

        Parameters
        ----------
        x0, p, lbx, ubx, lbg, ubg : array_like, optional
            New data for this solve alone, as in `from_casadi`. What is left out is the model's own.
        **common
            The arguments that all solvers share, such as `tol`, `max_time` and `warm_start`.

        Returns
        -------
        Result
            ``x`` is in the model's order. From `minimize`, ``fun`` is the objective as stated,
            also if it is maximised, and ``multipliers[0]`` has an entry for each constraint. From
            the others, ``fun`` has the constraints' errors. A callback and ``history`` show the
            problem as the solver sees it. ``data`` has copies of the p and the bounds given here.

        Examples
        --------
        See `from_casadi`.
        """
        given = {"p": p, "lbx": lbx, "ubx": ubx, "lbg": lbg, "ubg": ubg}
        data = {name: column(it).copy() for name, it in given.items() if it is not None}
        statement = _with_data(self._statement, **data)
        if x0 is not None:
            statement = replace(statement, x0=_start(x0, statement.box.size))
        if common.get("linear_solver", "auto") == "auto":
            common["linear_solver"] = self._linear_solver
        result = even_if_interrupted(solve_statement, statement, common)
        result.data = data
        return result

    @public
    def sensitivity(self, result: Result) -> LinearOperator:
        """The derivative dx/dp at a solution of a model from CasADi.

        Parameters
        ----------
        result : Result
            From this model's `solve`. It remembers any p and bounds that the solve was given.

        Returns
        -------
        scipy.sparse.linalg.LinearOperator
            As from `sparsebox.sensitivity`, which also gives the errors and the source.

        Examples
        --------
        >>> import casadi, sparsebox
        >>> x, p = casadi.SX.sym("x", 2), casadi.SX.sym("p")
        >>> nlp = {"x": x, "p": p, "f": x[0] + x[1], "g": x.T @ x - p}
        >>> model = sparsebox.from_casadi(nlp, p=8, ubg=0)
        >>> (model.sensitivity(model.solve(p=2)) @ [1.0]).round(4)
        array([-0.25, -0.25])
        """
        check_result(result)
        if "data" not in result or result.x.size != self._statement.box.size:
            raise ValueError("result must come from this model's solve.")
        statement = _with_data(self._statement, **result.data)
        conditions = model_conditions(statement, _parametric(statement), result)
        derivative = derivative_of(conditions, result.x.size, None, linear_run("auto"))
        derivative.warn_if_one_sided()
        return derivative


@public
def read_nl(path: str | os.PathLike[str], *, relax: bool = False) -> Model:
    """Read a model in AMPL's .nl format [1]_, as AMPL, Pyomo and JuMP write it.

    Parameters
    ----------
    path : path
        A text or binary file; the ending may be left out. Names in .row and .col files beside it
        are used in messages. Imported functions come from the libraries in the environment
        variables ampl_funclibs and AMPLFUNC.
    relax : bool
        Treat integer variables as real. By default a model that has any is refused.

    Returns
    -------
    Model

    Raises
    ------
    ValueError
        With the line and the cause, if the file is damaged or the model is of a kind that is not
        supported: see docs/nl_files.md.

    References
    ----------
    .. [1] D. M. Gay, "Writing .nl files", 2005.

    Examples
    --------
    >>> import pathlib, tempfile, sparsebox
    >>> header = ["g", "1 0 1", "0 1", "0 0", "0 1", "0 0", "0 0", "0 0", "0 0", "0 0 0 0 0"]
    >>> least_cosh = ["O0 0", "o45", "v0", "b", "2 1.5", ""]  # with x >= 1.5
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "m.nl").write_text("\\n".join(header + least_cosh))
    ...     sparsebox.read_nl(f"{folder}/m.nl").solve().x
    array([1.5])
    """
    statement, *_ = read_statement(NlFile(find_file(path)), relax, named_libraries())
    return Model(statement)


def from_casadi(
    nlp: Mapping[str, Any],
    x0: ArrayLike = 0.0,
    *,
    p: ArrayLike | None = None,
    lbx: ArrayLike | None = None,
    ubx: ArrayLike | None = None,
    lbg: ArrayLike | None = None,
    ubg: ArrayLike | None = None,
) -> Model:
    """Take the problem ``min f`` with ``lbx <= x <= ubx`` and ``lbg <= g <= ubg`` from CasADi.

    Parameters
    ----------
    nlp : dict
        The expressions "x", "f", "g" and "p" that `casadi.nlpsol` takes, in SX or MX.
    x0, p, lbx, ubx, lbg, ubg : array_like, optional
        As in the call of CasADi's solver. A bound that is left out is infinite.

    Returns
    -------
    Model
        In its result, ``multipliers[0]`` and ``bound_multipliers`` are CasADi's ``lam_g`` and
        ``lam_x``.

    Examples
    --------
    >>> import casadi, sparsebox
    >>> x = casadi.SX.sym("x", 2)
    >>> model = sparsebox.from_casadi({"x": x, "f": x[0] + x[1], "g": x.T @ x}, ubg=2)
    >>> model.solve().x.round(4)
    array([-1., -1.])
    >>> model.solve(ubg=8).x.round(4)
    array([-2., -2.])
    """
    functions = CasadiFunctions.of(nlp, p)
    start = _start(x0, functions.n)
    box = parse_sides(column(lbx), column(ubx), functions.n, "lbx and ubx")
    rows = parse_sides(column(lbg), column(ubg), functions.m, "lbg and ubg")
    return Model(Statement(functions, start, box, rows))


def _start(x0: ArrayLike, n: int) -> Vector:
    start = column(x0)
    return finite_vector(np.repeat(start, n) if start.size == 1 else start, "x0", n)


def _with_data(
    statement: Statement,
    p: Any = None,
    lbx: Any = None,
    ubx: Any = None,
    lbg: Any = None,
    ubg: Any = None,
) -> Statement:
    if p is not None:
        statement = replace(statement, functions=_parametric(statement).with_parameters(p))
    if lbx is not None or ubx is not None:
        statement = statement.with_box(_changed(statement.box, lbx, ubx, "lbx and ubx"))
    if lbg is not None or ubg is not None:
        statement = replace(statement, row_box=_changed(statement.row_box, lbg, ubg, "lbg and ubg"))
    return statement


def _parametric(statement: Statement) -> CasadiFunctions:
    if not isinstance(statement.functions, CasadiFunctions):
        raise ValueError("There is no p, since only a model from CasADi has parameters.")
    return statement.functions


def _changed(box: Box, lower: ArrayLike | None, upper: ArrayLike | None, name: str) -> Box:
    lb = box.lb if lower is None else column(lower)
    ub = box.ub if upper is None else column(upper)
    return parse_sides(lb, ub, box.size, name)
