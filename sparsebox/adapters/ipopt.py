"""What the adapters in Ipopt's place share: its options, its scaling and its return codes."""

import functools
import logging
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np

from sparsebox.adapters.ipopt_scaling import SCALING_KEYS, Scaled, broken_limit, scaling_factors
from sparsebox.adapters.keywords import read_settings
from sparsebox.ampl.nl import Suffixes
from sparsebox.api.routes import continuation_settings, solve_statement
from sparsebox.core.result import Result
from sparsebox.core.status import Status
from sparsebox.linalg.solver import LinearSolver
from sparsebox.reformulation.statement import Statement

_OWN_KEYS = {"relax", "wantsol", "version", "warm_start_init_point", "sharpen", *SCALING_KEYS}
# A slack is about tol / multiplier, so it meets `constr_viol_tol` for multipliers down to this.
_POLISH_TOL_FACTOR = 1e-3
_MAX_POLISH_ITERATIONS = 10  # Near a solution each gains digits, unless rounding prevents it.
_AT_ROUNDING = "Solved up to rounding, but the optimality of {:.1e} is above tol = {:.1e}."

# Options for Ipopt's own method or log. Clients send them unasked, so they get no warning.
_STEERING = re.compile(
    r"(mu|bound|warm_start|acceptable|limited_memory|ma\d+|mumps|print|alpha|file)_.*"
    r"|sb|linear_solver|least_square_init_.*|output_file|hessian_approximation"
)
# Scripts count on the digits of Ipopt's default tol, so a few more steps may follow our own test.
SHARPENED = {"sharpen": 1e-8}


class ReturnCode(IntEnum):
    """Ipopt's `ApplicationReturnStatus`. CasADi reports the names, and cyipopt the values."""

    Solve_Succeeded = 0
    Solved_To_Acceptable_Level = 1  # Short of the given tol, but the default test passed.
    Infeasible_Problem_Detected = 2
    Search_Direction_Becomes_Too_Small = 3
    Diverging_Iterates = 4
    User_Requested_Stop = 5
    Maximum_Iterations_Exceeded = -1
    Maximum_CpuTime_Exceeded = -4
    Invalid_Option = -12
    Invalid_Number_Detected = -13
    Unrecoverable_Exception = -100


_RETURN_CODES = {
    Status.SUCCESS: ReturnCode.Solve_Succeeded,
    Status.INFEASIBLE: ReturnCode.Infeasible_Problem_Detected,
    Status.NOT_A_ROOT: ReturnCode.Infeasible_Problem_Detected,
    Status.STALLED: ReturnCode.Search_Direction_Becomes_Too_Small,
    Status.UNBOUNDED: ReturnCode.Diverging_Iterates,
    Status.STOPPED_BY_CALLBACK: ReturnCode.User_Requested_Stop,
    Status.INTERRUPTED: ReturnCode.User_Requested_Stop,
    Status.MAX_ITERATIONS: ReturnCode.Maximum_Iterations_Exceeded,
    Status.MAX_EVALUATIONS: ReturnCode.Maximum_Iterations_Exceeded,
    Status.MAX_TIME: ReturnCode.Maximum_CpuTime_Exceeded,
    Status.NON_FINITE: ReturnCode.Invalid_Number_Detected,
}


def as_text(value: Any) -> str:
    """Clients give the names and values of options as text, bytes or numbers."""
    return value.decode() if isinstance(value, bytes) else str(value)


def read_options(options: Mapping[Any, Any]) -> dict[str, Any]:
    """Translate the options that a Python client gives to Ipopt."""

    def warn(warning: str) -> None:
        key = warning.partition("=")[0]
        if not (_STEERING.fullmatch(key) or "derivative_test=none" in warning):
            warn_once("sparsebox", warning.removesuffix(" See --help."))

    given = {as_text(key).lower(): as_text(value) for key, value in options.items()}
    return {"nlp_scaling_method": "gradient-based"} | read_settings(given, warn)


@functools.cache
def warn_once(logger: str, text: str) -> None:
    """A flowsheet or a controller sends the same options to hundreds of solves."""
    logging.getLogger(logger).warning("sparsebox: %s", text)


def return_code(result: Result) -> ReturnCode:
    if result.is_at_rounding:
        return ReturnCode.Solved_To_Acceptable_Level
    return _RETURN_CODES[result.status]


def solve_as_ipopt(
    statement: Statement,
    settings: dict[str, Any],
    suffixes: Suffixes | None = None,
    kept: LinearSolver | None = None,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Solve under these settings. The result, and what `callback` gets, are in the model's units.

    `kept` carries the analysis from one solve to the next.
    """
    statement = _as_asked(statement, suffixes or {}, settings)
    with np.errstate(all="ignore"):
        scaled = Scaled(statement, scaling_factors(statement, suffixes or {}, settings))
    if kept is not None and settings.get("linear_solver", "auto") == "auto":
        settings = settings | {"linear_solver": kept}
    if callback is not None:

        def in_models_units(intermediate_result: Result) -> None:
            callback(scaled.for_model(intermediate_result))

        settings = settings | {"callback": in_models_units}
    solved = scaled.statement()
    result = _solve(solved, settings)
    if not (result.success or solved is statement):
        result.message += " The figures are those of the scaled model."
    result.is_maximum = statement.maximise
    return scaled.for_model(result)


def _as_asked(statement: Statement, suffixes: Suffixes, settings: dict[str, Any]) -> Statement:
    """Apply Ipopt's options and suffixes for the objective's sense and for a warm start."""
    if settings.get("obj_scaling_factor", 1.0) < 0:
        statement = replace(statement, maximise=not statement.maximise)
    if settings.get("warm_start_init_point") == "no":
        return replace(statement, multipliers=None)
    # The bound multipliers follow from x and the duals, so the values in Ipopt's suffixes for them
    # are used only to detect a warm start.
    warm = any(values.any() for (name, _), values in suffixes.items() if name.startswith("ipopt_z"))
    if warm and statement.multipliers is None:
        return replace(statement, multipliers=np.zeros(statement.row_box.size))
    return statement


def _solve(statement: Statement, settings: dict[str, Any]) -> Result:
    """Solve, and after a success go on for the digits that Ipopt's clients count on."""
    common = {key: value for key, value in settings.items() if key not in _OWN_KEYS}
    tol = settings.get("tol")
    result = solve_statement(statement, common)
    if result.success:
        result = _polished(statement, result, settings, common)
    # Unlike the polish, a limit on an unscaled error is binding: it becomes the solve's tol.
    if result.success and tol is None and (limit := broken_limit(result, settings)):
        tol = limit
        result = _continued(statement, result, tol, common)
    result.message = result.message.replace("with warm_start=result", "from this point")
    result.is_at_rounding = tol is not None and _is_at_rounding(statement, result)
    if result.is_at_rounding:
        result.message = _AT_ROUNDING.format(result.optimality, tol)
    return result


def _polished(
    statement: Statement, result: Result, settings: dict[str, Any], common: dict[str, Any]
) -> Result:
    """Tighten a successful result, as far as a few steps will."""

    def attempt(result: Result, tol: float) -> Result:
        maxiter = min(common.get("maxiter", np.inf), result.nit + _MAX_POLISH_ITERATIONS)
        sharper = _continued(statement, result, tol, common | {"maxiter": maxiter})
        return sharper if sharper.success else result

    has_inequalities = statement.functions.has_objective and not statement.row_box.fixed.all()
    if has_inequalities and "constr_viol_tol" in settings and "tol" not in settings:
        # MindtPy makes no cut from an inequality with a larger slack, and ends at a wrong answer.
        result = attempt(result, _POLISH_TOL_FACTOR * settings["constr_viol_tol"])
    if result.optimality > settings.get("sharpen", np.inf):
        result = attempt(result, settings["sharpen"])
    return result


def _continued(statement: Statement, result: Result, tol: float, common: dict[str, Any]) -> Result:
    """Go on from `result` to `tol`, within what is left of the limits."""
    given = continuation_settings(result, common) | {"tol": tol, "warm_start": result}
    further = solve_statement(statement, given)
    further.nit += result.nit
    return further


def _is_at_rounding(statement: Statement, result: Result) -> bool:
    """Whether the solve stalled at a point that the default test accepts."""
    if result.status is not Status.STALLED:
        return False
    # A warm start that is marked as solved is judged by the test that applies after a stall.
    again = {"warm_start": Result(result, success=True), "maxiter": 0}
    return bool(solve_statement(statement, again).success)
