"""The command `sparsebox`: a solver for .nl files that speaks AMPL's protocol."""

import argparse
import os
import sys
from collections.abc import Sequence

from sparsebox.adapters.ampl import NAME, solve_file, summary
from sparsebox.adapters.keywords import split_pairs, split_words
from sparsebox.ampl.libraries import named_libraries
from sparsebox.ampl.nl import find_file
from sparsebox.ampl.sol import one_line

SOLVED, NOT_SOLVED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130  # exit statuses
_HELP = """\
keys, also read from the environment variable sparsebox_options:
  tol=1e-8               the tolerance; by default a test that no unit affects
  maxiter=, max_nfev=    limits on iterations and evaluations (also max_iter)
  max_time=              a limit in seconds (also max_cpu_time, max_wall_time)
  method=, linear_solver=  as in the Python functions
  verbose=0, 1 or 2      silence, a progress line, or a table (also print_level)
  relax=1                treat integer variables as real
  wantsol=1              write the .sol file without -AMPL
  option_file_name=      a file with a key and its value on each line

Ipopt's keys for scaling and tolerances are honoured too: see docs/ipopt_options.md.
Libraries of imported functions are named in the environment variables
ampl_funclibs and AMPLFUNC.

exit status: 0 if solved, 1 if not, 2 for bad input. With -AMPL it is 0
whenever the solver ran, and the .sol file tells the outcome.
"""


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "sparsebox",
        description="Solve the program, system or complementarity problem in an .nl file.",
        epilog=_HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("file", nargs="?", help="the model; the ending .nl may be left out")
    parser.add_argument("settings", nargs="*", default=[], metavar="key=value")
    parser.add_argument("-AMPL", action="store_true", help="write a .sol file beside the model")
    parser.add_argument("-s", action="store_true", help="the same as wantsol=1")
    parser.add_argument("-v", "--version", action="version", version=NAME)
    parser.add_argument("--compile", action="store_true", help="compile all kernels, and exit")
    request = parser.parse_intermixed_args(arguments)
    if request.compile:
        from sparsebox_kernels.ahead import compile_all

        compile_all(lambda module: print(f"Compiling {module}", flush=True))
        return SOLVED
    if request.file is None:
        parser.error("the following arguments are required: file")
    try:
        return _run(request)
    except (ValueError, OSError, MemoryError) as error:
        _complain(f"error: {error}")
        return NOT_SOLVED if isinstance(error, MemoryError) else BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED


def _run(request: argparse.Namespace) -> int:
    def keywords() -> dict[str, str]:
        inherited = os.environ.get("sparsebox_options", "")  # noqa: SIM112
        return split_pairs(inherited) | split_words(request.settings)

    def warn(text: str) -> None:
        _complain(f"warning: {text}")

    path, libraries = find_file(request.file), named_libraries()
    result, settings = solve_file(path, keywords, libraries, request.AMPL or request.s, warn)
    if settings.get("version") and not settings["verbose"]:
        print(NAME)
    if settings["verbose"] or not request.AMPL:
        print(summary(result))
    return SOLVED if result.success or request.AMPL else NOT_SOLVED


def _complain(text: str) -> None:
    print(f"sparsebox: {one_line(text)}", file=sys.stderr)
