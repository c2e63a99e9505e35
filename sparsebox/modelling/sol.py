"""Writing AMPL's .sol format."""

import os
from collections.abc import Iterator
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
_REAL_ON_VARIABLES = 4  # a kind of suffix
_LONGEST_MESSAGE = 500  # AMPL reads lines of up to 512 characters


def write_sol(path: Path, header: Header, result: Result, maximise: bool, message: str) -> None:
    """The file appears whole or not at all."""
    draft = path.with_name(f"{path.name}.{os.getpid()}.part")
    try:
        with draft.open("w", encoding="ascii", newline="\n") as file:
            file.writelines(f"{line}\n" for line in _lines(header, result, maximise, message))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def one_line(text: str) -> str:
    """Without what could end a line or move a cursor, since names come from the model."""
    return "".join(c if c.isprintable() else "?" for c in text)


def _lines(header: Header, result: Result, maximise: bool, message: str) -> Iterator[object]:
    yield one_line(message).encode("ascii", "replace").decode()[:_LONGEST_MESSAGE]
    count = int(header.options[0])
    integers, tolerance = header.options[1 : 1 + count], header.options[1 + count :]
    yield from ("", "Options", count + 2 * len(tolerance), *integers)
    yield from (header.rows, header.rows, header.variables, header.variables, *tolerance)
    # AMPL's duals are the slopes of the objective by the bounds.
    yield from _negated(result.get("multipliers", [np.zeros(header.rows)])[0]).tolist()
    yield from result.x.tolist()
    yield f"objno 0 {CODES[result.status]}"
    slopes = _negated(result.get("bound_multipliers", np.zeros(header.variables)))
    at_lower = (slopes > 0) != maximise
    suffixes = {"rc": slopes, "ipopt_zL_out": slopes * at_lower, "ipopt_zU_out": slopes * ~at_lower}
    for name, values in suffixes.items():
        yield from (f"suffix {_REAL_ON_VARIABLES} {values.size} {len(name) + 1} 0 0", name)
        yield from (f"{j} {value}" for j, value in enumerate(values.tolist()))


def _negated(multipliers: Vector) -> Vector:
    return np.where(np.isfinite(multipliers), 0.0 - multipliers, 0.0)
