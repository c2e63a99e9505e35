"""Writing AMPL's .sol format."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from sparsebox.ampl.nl_header import Header
from sparsebox.core.result import Result
from sparsebox.core.status import Status
from sparsebox.core.types import Vector

# AMPL's solve_result_num, by hundreds: solved, doubtful, infeasible, unbounded, limit, failure.
CODES = {
    Status.SUCCESS: 0,
    Status.INFEASIBLE: 200,
    Status.NOT_A_ROOT: 201,
    Status.UNBOUNDED: 300,
    Status.MAX_ITERATIONS: 400,
    Status.MAX_EVALUATIONS: 401,
    Status.MAX_TIME: 402,
    Status.SMALL_PROGRESS: 403,
    Status.STALLED: 500,
    Status.NON_FINITE: 501,
}
AT_ROUNDING = 100  # Stalled above the given tol, at a point that the default test accepts.
_REFUSED = 510  # The model or an option was refused.
_USUAL_OPTIONS = "3", "1", "1", "0"  # a count, then the values
_REAL_ON_VARIABLES = 4  # AMPL's kind of suffix with a real value for each variable
_MAX_MESSAGE_LENGTH = 500  # AMPL reads lines of up to 512 characters.


def write_sol(
    path: Path, header: Header, result: Result, maximise: bool, message: str, code: int
) -> None:
    _write(path, message, _lines(header, result, maximise, code))


def write_refusal(path: Path, header: Header | None, reason: str) -> None:
    """Write the reason and no values. Only an options block can say that there are none."""
    options = header.options if header and int(header.options[0]) else _USUAL_OPTIONS
    counts = (header.rows, 0, header.variables, 0) if header else (0, 0, 0, 0)
    _write(path, reason, [*_options_block(options, counts), f"objno 0 {_REFUSED}"])


def _write(path: Path, message: str, lines: Iterable[object]) -> None:
    """Write to a temporary file and rename it, so that the file appears whole or not at all."""
    draft = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        with draft.open("w", encoding="ascii", errors="replace", newline="\n") as file:
            file.write(one_line(message)[:_MAX_MESSAGE_LENGTH] + "\n\n")
            file.writelines(f"{line}\n" for line in lines)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def one_line(text: str) -> str:
    """Hide what is unprintable, so that a model's names cannot end a line or move the cursor."""
    return "".join(c if c.isprintable() else "?" for c in text)


def _options_block(options: tuple[str, ...], counts: tuple[int, ...]) -> list[object]:
    """Return the header's options, with the counts of rows, duals, variables and primal values."""
    if not (count := int(options[0])):
        return []
    integers, tolerance = options[1 : 1 + count], options[1 + count :]
    return ["Options", count + 2 * len(tolerance), *integers, *counts, *tolerance]


def _lines(header: Header, result: Result, maximise: bool, code: int) -> Iterator[object]:
    counts = header.rows, header.rows, header.variables, header.variables
    yield from _options_block(header.options, counts)
    # AMPL's duals are the optimum's derivatives by the rows' bounds: the negated multipliers.
    yield from _negated(result.get("multipliers", [np.zeros(header.rows)])[0]).tolist()
    yield from result.x.tolist()
    yield f"objno 0 {code}"
    slopes = _negated(result.get("bound_multipliers", np.zeros(header.variables)))
    at_lower = (slopes > 0) != maximise
    suffixes = {"rc": slopes, "ipopt_zL_out": slopes * at_lower, "ipopt_zU_out": slopes * ~at_lower}
    for name, values in suffixes.items():
        yield from (f"suffix {_REAL_ON_VARIABLES} {values.size} {len(name) + 1} 0 0", name)
        yield from (f"{j} {value}" for j, value in enumerate(values.tolist()))


def _negated(multipliers: Vector) -> Vector:
    return np.where(np.isfinite(multipliers), 0.0 - multipliers, 0.0)  # Unary minus gives -0.0.
