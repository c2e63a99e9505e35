"""Passing a whole model to `root`, `mcp` or `minimize`, whichever suits its structure."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsebox.api.mcp import mcp
from sparsebox.api.minimize import minimize
from sparsebox.api.relaxation import relax_and_finish
from sparsebox.api.root import root
from sparsebox.api.run import check_warm_start
from sparsebox.core.arrays import finite_vector
from sparsebox.core.box import Box
from sparsebox.core.interrupts import current_interruption, public
from sparsebox.core.result import Result
from sparsebox.core.status import GAVE_UP, MESSAGES, Status, listed, proof
from sparsebox.core.types import Vector
from sparsebox.inputs.constraints import ModelRows
from sparsebox.linalg.solver import LinearSolver
from sparsebox.reformulation.pairing import Overdetermined, Pairing
from sparsebox.reformulation.products import Products
from sparsebox.reformulation.statement import Statement
from sparsebox_kernels.vectors import max_abs

_AUTO = None, "auto"
_SIGNED_FIELDS = "fun", "jac", "bound_multipliers"  # A maximisation is solved as min -f.
# Endings that say nothing about the problem.
_INTERRUPTED_STATUSES = (
    Status.MAX_ITERATIONS,
    Status.MAX_EVALUATIONS,
    Status.MAX_TIME,
    Status.STOPPED_BY_CALLBACK,
    Status.INTERRUPTED,
)


def even_if_interrupted(solve: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
    """Return the result that a Ctrl-C carries too, so that it can be put in the model's terms.

    The caller must be within a `public` function, which raises the interrupt again at its end.
    """
    try:
        return solve(*arguments, **keywords)
    except KeyboardInterrupt as interrupt:
        if (result := getattr(interrupt, "result", None)) is None:
            raise
        interruption = current_interruption()
        interruption.caught, interruption.result = interrupt, result
        return result


@public
def solve_statement(statement: Statement, common: dict[str, Any]) -> Result:
    check_warm_start(common.get("warm_start"))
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
            cause = _name_the_cause(statement, result)
            result.message += "" if cause in result.message else f" {cause}"
    return result


def _as_equations(statement: Statement, common: dict[str, Any]) -> Result:
    functions, box, levels = statement.functions, statement.box, statement.row_box.lb

    def solve(settings: dict[str, Any]) -> Result:
        given: dict[str, Any] = {"jac": functions.jacobian, "bounds": box, **settings}
        return even_if_interrupted(
            root, lambda x: functions.rows(x) - levels, statement.x0, **given
        )

    result = solve(common)
    # Newton's steps can end against a bound or a pole. A model has second derivatives, so the
    # interior method can take it as a program with no objective, and it keeps away from both.
    if _has_given_up(result, common):
        left = continuation_settings(result, common) | {"warm_start": None, "callback": None}
        inside = _as_program(statement, left | {"options": {"restarts": 0}})
        if inside.success:
            both = _joined(result, inside)
            result = _joined(both, solve(continuation_settings(both, common)))
    names = {"F": statement.names.row, "x": statement.names.variable}
    result.message = re.sub(r"\b([Fx])\[(\d+)\]", lambda m: names[m[1]](int(m[2])), result.message)
    return result


def _has_given_up(result: Result, common: dict[str, Any]) -> bool:
    """Whether the default method found no root, though no proof or limit of the user's says so."""
    is_default = common.get("method") in _AUTO and not common.get("options")
    is_spent = result.status is Status.MAX_ITERATIONS and common.get("maxiter") is None
    is_direct = LinearSolver._of(common.get("linear_solver", "auto"))._is_plain
    return (
        is_default
        and is_direct
        and "conflict" not in result
        and (result.status in GAVE_UP or is_spent)
    )


def _as_complementarity(statement: Statement, common: dict[str, Any]) -> Result:
    try:
        pairing = Pairing(statement)
    except Overdetermined as surplus:
        result = _as_products(statement.complementing_every_bound(), common)
        result.message += (
            _held_by_unnamed_bound(statement, result.x) if result.success else f" {surplus}"
        )
        return result
    if (earlier := common.get("warm_start")) is not None:
        x = finite_vector(earlier["x"], "warm_start.x", statement.box.size)
        common = common | {"warm_start": Result(earlier, x=pairing.reduce(x))}

    def solve(box: Box, settings: dict[str, Any]) -> Result:
        given = {"jac": pairing.jacobian, "bounds": box}
        return even_if_interrupted(mcp, pairing.value, pairing.x0, **given, **settings)

    # The bounds of a plain equation's variable only keep the functions defined, but `mcp` lets
    # them excuse the equation.
    result = solve(pairing.box, common)
    if result.success and (error := pairing.excused_error(result.x, common.get("tol"))):
        freed = solve(pairing.freed_box(), continuation_settings(result, common))
        if freed.success and pairing.allows(freed.x):
            result = _joined(result, freed)
        else:
            status = freed.status if freed.status in _INTERRUPTED_STATUSES else Status.NOT_A_ROOT
            result.update(success=False, status=status, message=MESSAGES[status], optimality=error)
            result.tol = result.tol if result.tol < error else 0.0
    if "conflict" in result:
        result.conflict = pairing.rows_of(result.conflict)
    result.x = pairing.expand(result.x)
    result.fun = _errors(statement, result.x)
    if result.success:
        result.message += _held_by_unnamed_bound(statement, result.x)
    return result


def _held_by_unnamed_bound(statement: Statement, x: Vector) -> str:
    """Name the variables at a bound where their row has the sign that its inequality forbids."""
    j, named = statement.partners, statement.partner_box
    assert j is not None and named is not None
    as_stated = np.clip(statement.functions.rows(x), x[j] - named.ub, x[j] - named.lb)
    if not (held := (j >= 0) & (np.abs(as_stated) > np.abs(_errors(statement, x)))).any():
        return ""
    names = listed(j[held], statement.names.variable)
    return f" As in GAMS, a bound that its condition does not name holds {names}."


def continuation_settings(result: Result, common: dict[str, Any]) -> dict[str, Any]:
    """Return the settings that continue from `result`, within what is left of the limits."""
    spent = {"maxiter": result.nit, "max_nfev": result.nfev, "max_time": result.timings["total"]}
    left = {
        name: max(common[name] - used, int(name == "max_nfev"))
        for name, used in spent.items()
        if common.get(name) is not None
    }
    return common | left | {"warm_start": Result(x=result.x)}


def _joined(first: Result, second: Result) -> Result:
    second.update({name: first[name] + second[name] for name in ("nit", "nfev", "njev", "stages")})
    second.timings = {name: it + first.timings[name] for name, it in second.timings.items()}
    return second


def _as_program(statement: Statement, common: dict[str, Any]) -> Result:
    functions, box, m = statement.functions, statement.box, statement.row_box.size
    earlier = common.get("warm_start")
    if earlier is None and statement.multipliers is not None:
        earlier = Result(x=statement.x0, multipliers=[statement.multipliers])
    if statement.maximise and earlier is not None and len(earlier.get("multipliers", ())):
        earlier = Result(earlier, multipliers=[-np.concatenate(earlier["multipliers"])])
    hess: Any
    fun, jac, hess = (
        _negated(function) if statement.maximise else function
        for function in (functions.objective, functions.gradient, functions.objective_hessian)
    )
    derivatives: tuple[Any, Any] = functions.jacobian, functions.rows_hessian
    joint = None if statement.maximise else getattr(functions, "lagrangian_hessian", None)
    if not statement.has_hessian:
        # As in Ipopt. A client's Jacobian costs too much for a Hessian by differences.
        hess, derivatives, joint = "limited-memory", (functions.jacobian, None), None
    rows = ModelRows(functions.rows, *derivatives, statement.row_box, functions.is_linear, joint)
    given: dict[str, Any] = common | {"warm_start": earlier, "constraints": [rows] if m else []}
    result = even_if_interrupted(
        minimize, fun, statement.x0, jac=jac, hess=hess, bounds=box, **given
    )
    result.multipliers = result.multipliers if m else [np.empty(0)]
    if statement.maximise:
        result.update({name: -result[name] for name in _SIGNED_FIELDS})
        result.multipliers = [-result.multipliers[0]]
    return result


def _negated(function: Callable[[Vector], Any]) -> Callable[[Vector], Any]:
    return lambda x: -function(x)


def _as_products(statement: Statement, common: dict[str, Any]) -> Result:
    products = Products(statement)
    arrays = common.keys() & {"x_scale", "diff_step"}
    common = common | {name: products.per_variable(common[name], name) for name in arrays}
    if (earlier := common.get("warm_start")) is not None:
        x = finite_vector(earlier["x"], "warm_start.x", statement.box.size)
        common = common | {"warm_start": products.warm_start(Result(earlier), x)}
    if earlier is None and statement.functions.has_objective and common.get("method") in _AUTO:
        result = relax_and_finish(products, _as_program, common)
    else:
        result = _as_program(products.statement(), common)
    if result.success and statement.functions.has_objective:
        result.message += " The point is strongly stationary."
    return products.for_model(result)


def _errors(statement: Statement, x: Vector) -> Vector:
    """Return each row's bound violation, or its natural residual if it complements a variable."""
    if not statement.functions.has_objective:
        statement = statement.complementing_every_bound()
    values, j, named = statement.functions.rows(x), statement.partners, statement.partner_box
    errors = statement.row_box.excess(values)
    if j is None or named is None:
        return errors
    return np.where(j < 0, errors, np.clip(values, x[j] - named.ub, x[j] - named.lb))


def _name_the_cause(statement: Statement, result: Result) -> str:
    """Return a sentence that names the non-finite function, or the most violated constraint."""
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
