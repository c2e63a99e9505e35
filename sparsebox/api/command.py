"""The command `sparsebox`: a solver for .nl files that speaks AMPL's protocol."""

import argparse
import os
import shlex
import sys
from collections.abc import Callable, Sequence
from typing import Any

from sparsebox import __version__
from sparsebox.api.model import Model
from sparsebox.core.result import Result
from sparsebox.modelling.nl import find_file, read_statement
from sparsebox.modelling.sol import one_line, write_sol

SOLVED, NOT_SOLVED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
_IPOPT_TABLE = 5  # the print_level from which Ipopt prints a row for each iteration


def _count(text: str) -> int:
    if not float(text).is_integer():
        raise ValueError(text)
    return int(float(text))


def _from_print_level(text: str) -> int:
    return 0 if _count(text) == 0 else 1 if _count(text) < _IPOPT_TABLE else 2


# key: the argument that it sets, and how its value is read
KEYS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "tol": ("tol", float),
    "maxiter": ("maxiter", _count),
    "max_nfev": ("max_nfev", _count),
    "max_time": ("max_time", float),
    "method": ("method", str),
    "linear_solver": ("linear_solver", str),
    "verbose": ("verbose", _count),
    "relax": ("relax", _count),
    "wantsol": ("wantsol", _count),
    "max_iter": ("maxiter", _count),
    "max_cpu_time": ("max_time", float),
    "max_wall_time": ("max_time", float),
    "print_level": ("verbose", _from_print_level),
}
_IPOPT_LINEAR_SOLVERS = {"mumps", "ma27", "ma57", "ma77", "ma86", "ma97", "spral", "pardisomkl"}
_HELP = """\
keys, also read from the environment variable sparsebox_options:
  tol=1e-8               the tolerance; by default a test that no unit affects
  maxiter=, max_nfev=    limits on iterations and evaluations (also max_iter)
  max_time=              a limit in seconds (also max_cpu_time, max_wall_time)
  method=, linear_solver=  as in the Python functions
  verbose=0, 1 or 2      silence, a progress line, or a table (also print_level)
  relax=1                treat integer variables as real
  wantsol=1              write the .sol file without -AMPL

exit status: 0 if solved, 1 if not, 2 for bad input. With -AMPL it is 0
whenever the .sol file was written, and that file tells the outcome.
"""


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "sparsebox",
        description="Solve the program, system or complementarity problem in an .nl file.",
        epilog=_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("file", help="the model; the ending .nl may be left out")
    parser.add_argument("settings", nargs="*", default=[], metavar="key=value")
    parser.add_argument("-AMPL", action="store_true", help="write a .sol file beside the model")
    parser.add_argument("-v", "--version", action="version", version=f"sparsebox {__version__}")
    request = parser.parse_intermixed_args(arguments)
    try:
        return _run(request.file, request.settings, request.AMPL)
    except (ValueError, OSError, MemoryError) as error:
        _complain(f"error: {error}")
        return NOT_SOLVED if isinstance(error, MemoryError) else BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED


def _run(file: str, words: list[str], for_ampl: bool) -> int:
    words = [*shlex.split(os.environ.get("sparsebox_options", "")), *words]  # noqa: SIM112
    settings = {"verbose": 1} | _settings(words)
    wants_file, path = settings.pop("wantsol", 0) % 2 or for_ampl, find_file(file)
    statement, header = read_statement(path, bool(settings.pop("relax", 0)))
    if settings["verbose"]:
        print(f"sparsebox {__version__}: {header.variables} variables, {header.rows} constraints")
    result = Model(statement).solve(**settings)
    message = f"sparsebox {__version__}: {result.message}"
    if settings["verbose"] or not for_ampl:
        print(_summary(result))
    if wants_file:
        write_sol(path.with_suffix(".sol"), header, result, statement.maximise, message)
    return SOLVED if result.success or for_ampl else NOT_SOLVED


def _settings(words: list[str]) -> dict[str, Any]:
    """`key=value`, or `key value` as AMPL allows. The last of a key counts."""
    given, rest = {}, iter(words)
    for word in rest:
        key, equals, value = word.partition("=")
        value = value if equals else next(rest, "")
        if value.startswith("="):
            value = value[1:] or next(rest, "")
        if not value:
            raise ValueError(f"{key!r} has no value. Settings are written as key=value.")
        given[key.lower()] = value
    settings = {}
    for key, value in given.items():
        if key not in KEYS or (key == "linear_solver" and value in _IPOPT_LINEAR_SOLVERS):
            _complain(f"warning: {key}={value} means nothing here, and is ignored. See --help.")
            continue
        name, read = KEYS[key]
        try:
            settings[name] = read(value)
        except ValueError:
            kind = "a number" if read is float else "a whole number"
            raise ValueError(f"{key} must be {kind}, not {value!r}.") from None
    return settings


def _summary(result: Result) -> str:
    lines = {"status": result.status.name, "iterations": result.nit}
    if "multipliers" in result:
        lines |= {"objective": f"{result.fun:.10g}", "violation": f"{result.constr_violation:.1e}"}
    if not result.success:
        lines["message"] = one_line(result.message)
    return "\n".join(f"{name:>10}: {value}" for name, value in lines.items())


def _complain(text: str) -> None:
    print(f"sparsebox: {one_line(text)}", file=sys.stderr)
