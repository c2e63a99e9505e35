"""One solve under AMPL's protocol, for the command and for the Pyomo plug-in."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sparsebox import __version__
from sparsebox.adapters.ipopt import solve_as_ipopt
from sparsebox.adapters.keywords import read_settings
from sparsebox.ampl.nl import NlFile, read_statement
from sparsebox.ampl.sol import AT_ROUNDING, CODES, one_line, write_refusal, write_sol
from sparsebox.core.interrupts import public
from sparsebox.core.parts import OfValues
from sparsebox.core.result import Result
from sparsebox.linalg.solver import LinearSolver

NAME = f"sparsebox {__version__}"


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
        header = file.header
        settings = {"verbose": 1} | read_settings(keywords(), warn)
        if silent:
            settings["verbose"] = 0
        wants_sol = wants_sol or settings.get("wantsol", 0) % 2 == 1
        statement, suffixes = read_statement(file, bool(settings.get("relax")), libraries)
        del file  # The file's bytes may take as much memory as the model.
        if settings["verbose"]:
            print(f"{NAME}: {header.variables} variables, {header.rows} constraints")
        if kept is not None:
            kept._forget(OfValues)  # The last file may have held another model.
        result = solve_as_ipopt(statement, settings, suffixes, kept)
    except (ValueError, OSError, MemoryError) as error:
        if wants_sol and path.is_file():
            with contextlib.suppress(OSError):
                write_refusal(answer, header, f"{NAME}: {error}")
        raise
    if wants_sol:
        code = AT_ROUNDING if result.is_at_rounding else CODES[result.status]
        write_sol(answer, header, result, result.is_maximum, f"{NAME}: {result.message}", code)
    return result, settings


def summary(result: Result) -> str:
    lines = {"status": result.status.name, "iterations": result.nit}
    if "multipliers" in result:
        lines |= {"objective": f"{result.fun:.10g}", "violation": f"{result.constr_violation:.1e}"}
    if not result.success:
        lines["message"] = one_line(result.message)
    return "\n".join(f"{name:>10}: {value}" for name, value in lines.items())
