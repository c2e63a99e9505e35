"""The front doors for whole models, from a modelling tool."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from sparsebox.api.mcp import mcp
from sparsebox.api.minimize import minimize
from sparsebox.api.root import root
from sparsebox.core.arrays import finite_vector
from sparsebox.core.box import Box
from sparsebox.core.result import Result
from sparsebox.core.status import MESSAGES, Status, proof
from sparsebox.core.types import Indices, Vector
from sparsebox.model.bounds import parse_sides
from sparsebox.model.free import Submatrix
from sparsebox.modelling.casadi_functions import CasadiFunctions, column
from sparsebox.modelling.nl import find_file, read_statement
from sparsebox.modelling.pairing import Pairing
from sparsebox.modelling.products import Products
from sparsebox.modelling.statement import Statement
from sparsebox_kernels.vectors import max_abs

_SIGNED_FIELDS = "fun", "jac", "bound_multipliers"
_CUT_SHORT = (
    Status.MAX_ITERATIONS,
    Status.MAX_EVALUATIONS,
    Status.MAX_TIME,
    Status.STOPPED_BY_CALLBACK,
)


class Model:
    """A problem with its exact derivatives, made by `read_nl` or `from_casadi`.

    It holds work space, so two threads must not solve the same one at once.
    """

    def __init__(self, statement: Statement) -> None:
        self._statement = statement

    def __repr__(self) -> str:
        n, m = self._statement.box.size, self._statement.row_box.size
        return f"<Model: {n} variables, {m} constraints>"

    def solve(self, **common: Any) -> Result:
        """Call the front door that fits, whose stopping test and sources apply.

        Without an objective, that is `mcp` if there are complementarity conditions, and `root`
        for as many equations as unknowns. Any other model goes to `minimize`.

        Parameters
        ----------
        **common
            The arguments that all solvers share, such as `tol`, `max_time` and `warm_start`.

        Returns
        -------
        Result
            ``x`` is in the model's order. From `minimize`, ``fun`` is the objective as stated,
            also if it is maximised, and ``multipliers[0]`` has an entry for each constraint. From
            the others, ``fun`` has the constraints' errors. A callback and ``history`` show the
            problem as the solver sees it.

        Examples
        --------
        See `from_casadi`.
        """
        statement = self._statement
        as_equations = statement.partners is None and statement.is_square_system
        with np.errstate(all="ignore"):
            if statement.partners is not None and statement.functions.has_objective:
                result = _as_products(statement, common)
            elif statement.partners is not None:
                result = _as_complementarity(statement, common)
            elif as_equations:
                result = _as_equations(statement, common)
            else:
                result = _as_program(statement, common)
            if "conflict" in result and not as_equations:
                names, unbounded = statement.names, result.status is Status.UNBOUNDED
                name = names.variable if unbounded else names.row
                result.message = proof(result.status, result.conflict, name)
            elif not (result.success or "conflict" in result):
                result.message = f"{result.message} {_culprit(statement, result)}".rstrip()
        return result


def read_nl(path: str | os.PathLike[str], *, relax: bool = False) -> Model:
    """Read a model in AMPL's .nl format [1]_, as AMPL, Pyomo and JuMP write it.

    Parameters
    ----------
    path : path
        A text or binary file; the ending may be left out. Names in .row and .col files beside it
        are used in messages.
    relax : bool
        Treat integer variables as real. By default a model that has any is refused.

    Returns
    -------
    Model

    Raises
    ------
    ValueError
        With the line and the cause, if the file is damaged or the model is of a kind that is not
        supported: see docs/modelling.md.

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
    return Model(read_statement(find_file(path), relax)[0])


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
    """
    functions = CasadiFunctions(nlp, p)
    n, start = functions.n, column(x0)
    start = finite_vector(np.repeat(start, n) if start.size == 1 else start, "x0", n)
    box = parse_sides(column(lbx), column(ubx), n, "lbx and ubx")
    rows = parse_sides(column(lbg), column(ubg), functions.m, "lbg and ubg")
    return Model(Statement(functions, start, box, rows))


def _as_equations(statement: Statement, common: dict[str, Any]) -> Result:
    functions, box, levels = statement.functions, statement.box, statement.row_box.lb
    given: dict[str, Any] = {"jac": functions.jacobian, "bounds": Bounds(box.lb, box.ub)}
    result = root(lambda x: functions.rows(x) - levels, statement.x0, **given, **common)
    names = {"F": statement.names.row, "x": statement.names.variable}
    result.message = re.sub(r"\b([Fx])\[(\d+)\]", lambda m: names[m[1]](int(m[2])), result.message)
    return result


def _as_complementarity(statement: Statement, common: dict[str, Any]) -> Result:
    pairing = Pairing(statement)
    if (earlier := common.get("warm_start")) is not None:
        x = finite_vector(earlier["x"], "warm_start.x", statement.box.size)
        common = common | {"warm_start": Result(earlier, x=pairing.reduce(x))}

    def solve(box: Box, settings: dict[str, Any]) -> Result:
        bounds = Bounds(box.lb, box.ub)
        return mcp(pairing.value, pairing.x0, jac=pairing.jacobian, bounds=bounds, **settings)

    # The bounds on an equation's variable keep the functions defined, but `mcp` takes them for
    # complementarity. If it ends so, only the problem without them can tell.
    result = solve(pairing.box, common)
    if result.success and (error := pairing.excused_error(result.x, common.get("tol"))):
        freed = solve(pairing.freed_box(), _going_on(result, common))
        if freed.success and pairing.allows(freed.x):
            result = _joined(result, freed)
        else:
            status = freed.status if freed.status in _CUT_SHORT else Status.NOT_A_ROOT
            result.update(success=False, status=status, message=MESSAGES[status], optimality=error)
            result.tol = result.tol if result.tol < error else 0.0
    if "conflict" in result:
        result.conflict = pairing.rows_of(result.conflict)
    result.x = pairing.expand(result.x)
    result.fun = _errors(statement, result.x)
    return result


def _going_on(result: Result, common: dict[str, Any]) -> dict[str, Any]:
    """The settings for a further solve, within what is left of the limits."""
    spent = {"maxiter": result.nit, "max_nfev": result.nfev, "max_time": result.timings["total"]}
    left = {
        name: max(common[name] - used, int(name == "max_nfev"))
        for name, used in spent.items()
        if common.get(name) is not None
    }
    return common | left | {"warm_start": Result(x=result.x)}


def _joined(first: Result, second: Result) -> Result:
    second.update({name: first[name] + second[name] for name in ("nit", "nfev", "njev", "stages")})
    return second


def _as_program(statement: Statement, common: dict[str, Any]) -> Result:
    functions, box, sign = statement.functions, statement.box, -1.0 if statement.maximise else 1.0
    kinds = functions.is_linear, ~functions.is_linear
    blocks = [np.flatnonzero(kind).astype(np.int32) for kind in kinds if kind.any()]
    earlier = common.get("warm_start")
    if earlier is None and statement.multipliers is not None:
        earlier = Result(x=statement.x0, multipliers=[statement.multipliers])
    if earlier is not None and len(earlier.get("multipliers", ())):
        y = sign * np.concatenate(earlier["multipliers"])
        common = common | {"warm_start": Result(earlier, multipliers=[y[rows] for rows in blocks])}
    hessian = functions.objective_hessian
    result = minimize(
        lambda x: sign * functions.objective(x),
        statement.x0,
        jac=lambda x: sign * functions.gradient(x),
        hess=(lambda x: -hessian(x)) if sign < 0 else hessian,
        bounds=Bounds(box.lb, box.ub),
        constraints=[_constraint(statement, rows) for rows in blocks],
        **common,
    )
    if "conflict" in result and result.status is Status.INFEASIBLE:
        result.conflict = np.concatenate(blocks)[result.conflict]
    multipliers = np.zeros(statement.row_box.size)
    for rows, part in zip(blocks, result.multipliers, strict=True):
        multipliers[rows] = sign * part
    result.update({name: sign * result[name] for name in _SIGNED_FIELDS}, multipliers=[multipliers])
    return result


def _as_products(statement: Statement, common: dict[str, Any]) -> Result:
    products = Products(statement)
    if (earlier := common.get("warm_start")) is not None:
        x = finite_vector(earlier["x"], "warm_start.x", statement.box.size)
        common = common | {"warm_start": products.warm_start(Result(earlier), x)}
    return products.for_model(_as_program(products.statement(), common))


def _constraint(statement: Statement, rows: Indices) -> LinearConstraint | NonlinearConstraint:
    functions, sides, m = statement.functions, statement.row_box.part(rows), statement.row_box.size
    part = Submatrix(None if rows.size == m else rows, None)
    if functions.is_linear[rows[0]]:
        zero = np.zeros(statement.box.size)
        matrix, constants = part.of(functions.jacobian(zero)), functions.rows(zero)[rows]
        return LinearConstraint(matrix, sides.lb - constants, sides.ub - constants)
    return NonlinearConstraint(
        lambda x: functions.rows(x)[rows],
        sides.lb,
        sides.ub,
        lambda x: part.of(functions.jacobian(x)),
        lambda x, weights: functions.rows_hessian(x, np.bincount(rows, weights, m).astype(float)),
    )


def _errors(statement: Statement, x: Vector) -> Vector:
    """How far each row is from its bounds, or its natural residual if it has a partner."""
    values, j, named = statement.functions.rows(x), statement.partners, statement.partner_box
    errors = statement.row_box.excess(values)
    if j is None or named is None:
        return errors
    return np.where(j < 0, errors, np.clip(values, x[j] - named.ub, x[j] - named.lb))


def _culprit(statement: Statement, result: Result) -> str:
    """Name the constraint to look at first."""
    functions, names, errors = statement.functions, statement.names, _errors(statement, result.x)
    if result.status is Status.NON_FINITE:
        slopes = abs(functions.jacobian(result.x)).sum(axis=1)
        if not (finite := np.isfinite(errors + slopes)).all():
            return f"In the model, this is {names.row(int(finite.argmin()))}."
        return "In the model, this is the objective."
    if not max_abs(errors) > result.tol:
        return ""
    worst = int(np.abs(errors).argmax())
    return f"The largest error is in {names.row(worst)}: {abs(errors[worst]):.1e}."
