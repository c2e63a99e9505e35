"""One solve under AMPL's protocol, for the command and for the Pyomo plug-in."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sparsebox import __version__
from sparsebox.api.routes import continuation_settings, solve_statement
from sparsebox.core.interrupts import public
from sparsebox.core.parts import OfValues
from sparsebox.core.result import Result
from sparsebox.core.status import Status
from sparsebox.linalg.solver import LinearSolver
from sparsebox.modelling.keywords import read_settings
from sparsebox.modelling.nl import NlFile, Suffixes, read_statement
from sparsebox.modelling.scaling import SCALING_KEYS, Scaled, broken_limit, scaling_factors
from sparsebox.modelling.sol import AT_ROUNDING, CODES, one_line, write_refusal, write_sol
from sparsebox.modelling.statement import Statement

NAME = f"sparsebox {__version__}"
# These settings are handled by the AMPL interface itself, and are not passed on to the solver.
_NOT_FOR_THE_SOLVER = SCALING_KEYS | {"relax", "wantsol", "version", "warm_start_init_point"}
# When active inequalities are brought closer to their bounds, tol is this factor times
# `constr_viol_tol`. A slack is about tol divided by its multiplier, so it then falls within
# `constr_viol_tol` for any multiplier of at least 1e-3.
_POLISH_TOL_FACTOR = 1e-3
# The extra solve that brings active inequalities closer to their bounds takes at most this many
# iterations. Near a solution each iteration gains digits, unless rounding prevents it.
_MAX_POLISH_ITERATIONS = 10
_AT_ROUNDING = "Solved up to rounding, but the optimality of {:.1e} is above tol = {:.1e}."


@public
def solve_file(
    path: Path,
    keywords: Callable[[], dict[str, str]],
    libraries: str,
    wants_sol: bool,
    warn: Callable[[str], None],
    silent: bool = False,
    kept: LinearSolver | None = None,
) -> tuple[Result, dict[str, Any]]:
    """Solve an .nl file, and return the result and the settings that were read.

    A refused model or option raises an error that gives the reason. If `wants_sol`, a .sol file
    beside the model reports the outcome, even if that is a refusal. `kept` carries the analysis
    from one file to the next.
    """
    header, answer = None, path.with_suffix(".sol")
    try:
        file = NlFile(path)
        header, settings = file.header, {"verbose": 1} | read_settings(keywords(), warn)
        settings["verbose"] *= not silent
        wants_sol = wants_sol or settings.get("wantsol", 0) % 2 == 1
        statement, suffixes = read_statement(file, bool(settings.get("relax")), libraries)
        del file  # The file's bytes may take as much memory as the model.
        if settings["verbose"]:
            print(f"{NAME}: {header.variables} variables, {header.rows} constraints")
        statement = _as_asked(statement, suffixes, settings)
        with np.errstate(all="ignore"):
            scaled = Scaled(statement, scaling_factors(statement, suffixes, settings))
        lasting = {}
        if kept is not None and settings.get("linear_solver", "auto") == "auto":
            kept._forget(OfValues)  # The last file may have held another model.
            lasting = {"linear_solver": kept}
        result, code = _solve(solved := scaled.statement(), settings | lasting)
        if not (result.success or solved is statement):
            result.message += " The figures are those of the scaled model."
    except (ValueError, OSError, MemoryError) as error:
        if wants_sol and path.is_file():
            with contextlib.suppress(OSError):
                write_refusal(answer, header, f"{NAME}: {error}")
        raise
    result = scaled.for_model(result)
    if wants_sol:
        write_sol(answer, header, result, statement.maximise, f"{NAME}: {result.message}", code)
    return result, settings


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


def _solve(statement: Statement, settings: dict[str, Any]) -> tuple[Result, int]:
    """Solve the model, and return the result with AMPL's solve_result_num for it."""
    common = {key: value for key, value in settings.items() if key not in _NOT_FOR_THE_SOLVER}
    result, tol = solve_statement(statement, common), settings.get("tol")
    if tol is None and result.success and "constr_viol_tol" in settings:
        result = _polished(statement, result, settings["constr_viol_tol"], common)
    if tol is None and result.success and (tol := broken_limit(result, settings)):
        earlier_steps = result.nit
        result = solve_statement(
            statement, continuation_settings(result, common) | {"tol": tol, "warm_start": result}
        )
        result.nit += earlier_steps
    result.message = result.message.replace("with warm_start=result", "from this point")
    if tol is not None and not result.success and _is_at_rounding(statement, result):
        result.message = _AT_ROUNDING.format(result.optimality, tol)
        return result, AT_ROUNDING
    return result, CODES[result.status]


def _polished(statement: Statement, result: Result, limit: float, common: dict[str, Any]) -> Result:
    """Bring the active inequalities to well within `limit` of their bounds, if a few steps will.

    MindtPy treats an inequality with a larger slack as inactive, makes no cut from it, and so ends
    at a wrong answer.
    """
    if statement.row_box.fixed.all() or not statement.functions.has_objective:
        return result
    given: dict[str, Any] = continuation_settings(result, common) | {
        "tol": _POLISH_TOL_FACTOR * limit,
        "warm_start": result,
    }
    given["maxiter"] = min(given.get("maxiter", _MAX_POLISH_ITERATIONS), _MAX_POLISH_ITERATIONS)
    sharper = solve_statement(statement, given)
    return Result(sharper, nit=result.nit + sharper.nit) if sharper.success else result


def _is_at_rounding(statement: Statement, result: Result) -> bool:
    """Whether the solve stalled at a point that the default test accepts."""
    if result.status is not Status.STALLED:
        return False
    # A warm start that is marked as solved is judged by the test that applies after a stall.
    again = {"warm_start": Result(result, success=True), "maxiter": 0}
    return bool(solve_statement(statement, again).success)


def summary(result: Result) -> str:
    lines = {"status": result.status.name, "iterations": result.nit}
    if "multipliers" in result:
        lines |= {"objective": f"{result.fun:.10g}", "violation": f"{result.constr_violation:.1e}"}
    if not result.success:
        lines["message"] = one_line(result.message)
    return "\n".join(f"{name:>10}: {value}" for name, value in lines.items())
