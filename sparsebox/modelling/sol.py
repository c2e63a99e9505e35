"""Writing AMPL's .sol format."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from sparsebox.core.result import Result
from sparsebox.core.status import Status
from sparsebox.core.types import Vector
from sparsebox.modelling.nl_header import Header

# AMPL's solve_result_num: the hundreds mean solved, infeasible, unbounded, limit and failure.
CODES = {
    Status.SUCCESS: 0,
    Status.INFEASIBLE: 200,
    Status.NOT_A_ROOT: 201,
    Status.UNBOUNDED: 300,
    Status.MAX_ITERATIONS: 400,
    Status.MAX_EVALUATIONS: 401,
    Status.MAX_TIME: 402,
    Status.STALLED: 500,
    Status.NON_FINITE: 501,
}
AT_ROUNDING, _REFUSED = 100, 510  # from 100 to 199, a solution is in some doubt
_USUAL_OPTIONS = "3", "1", "1", "0"
_REAL_ON_VARIABLES = 4  # a kind of suffix
_LONGEST_MESSAGE = 500  # AMPL reads lines of up to 512 characters


def write_sol(
    path: Path, header: Header, result: Result, maximise: bool, message: str, code: int
) -> None:
    _write(path, message, _lines(header, result, maximise, code))


def write_refusal(path: Path, header: Header | None, reason: str) -> None:
    """With no values. Only a block of options can say so, so there always is one."""
    options = header.options if header and int(header.options[0]) else _USUAL_OPTIONS
    counts = (header.rows, 0, header.variables, 0) if header else (0, 0, 0, 0)
    _write(path, reason, [*_options_block(options, counts), f"objno 0 {_REFUSED}"])


def _write(path: Path, message: str, lines: Iterable[object]) -> None:
    """The file appears whole or not at all."""
    draft = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        with draft.open("w", encoding="ascii", errors="replace", newline="\n") as file:
            file.write(one_line(message)[:_LONGEST_MESSAGE] + "\n\n")
            file.writelines(f"{line}\n" for line in lines)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def one_line(text: str) -> str:
    """Without what could end a line or move a cursor, since names come from the model."""
    return "".join(c if c.isprintable() else "?" for c in text)


def _options_block(options: tuple[str, ...], counts: tuple[int, ...]) -> list[object]:
    """The header's options again, and the numbers of rows, duals, variables and values."""
    if not (count := int(options[0])):
        return []
    integers, tolerance = options[1 : 1 + count], options[1 + count :]
    return ["Options", count + 2 * len(tolerance), *integers, *counts, *tolerance]


def _lines(header: Header, result: Result, maximise: bool, code: int) -> Iterator[object]:
    counts = header.rows, header.rows, header.variables, header.variables
    yield from _options_block(header.options, counts)
    # AMPL's duals are the slopes of the objective by the bounds.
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
    return np.where(np.isfinite(multipliers), 0.0 - multipliers, 0.0)
