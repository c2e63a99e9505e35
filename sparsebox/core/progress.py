"""What `verbose` prints."""

import sys
from collections.abc import Iterable

from sparsebox.core.result import Result

_DETAILS = ("step", "mu", "shift")  # step length, barrier parameter, shift of the diagonal
_NARROW_WIDTH = 9  # for two significant digits
_WIDE_WIDTH = 15  # for seven
_REDRAW_AFTER = 0.1  # seconds, in a terminal or a notebook
_LOG_AT_LEAST_EVERY = 60.0  # seconds, in a log file, where the wait grows with the run
_COMPILING_EVERY = 3.0  # seconds between the lines that tell a compilation from a hang


class Progress:
    """Level 1 is a progress line, and level 2 a table with a row per iteration, and notes."""

    def __init__(self, level: int) -> None:
        self._level = level
        # Terminals and notebooks redraw a line; a log file gets a new one now and then.
        terminal = hasattr(sys.stdout, "isatty") and sys.stdout.isatty()
        self._redraws = terminal or type(sys.stdout).__module__.startswith("ipykernel")
        self._due, self._compiling_due = 0.0, _COMPILING_EVERY / 2
        self._drawn = 0
        self._header = ""

    def note(self, line: str) -> None:
        if self._level >= 2:
            print(f"{'':6}  -- {line}", flush=True)

    def compiling(self, module: str, seconds: float) -> None:
        if seconds >= self._compiling_due:
            print(f"Compiling {module}. This happens once after an install.", file=sys.stderr)
            self._compiling_due = seconds + _COMPILING_EVERY

    def iteration(
        self,
        nit: int,
        row: dict[str, float],
        details: dict[str, float],
        method: str,
        seconds: float,
    ) -> None:
        if self._level >= 2:
            cells = {name.replace("_", " "): _format(value) for name, value in row.items()}
            cells |= {name: f"{details[name]:.1e}" if name in details else "" for name in _DETAILS}
            widths = [
                _NARROW_WIDTH if name in ("nfev", *_DETAILS) else max(_WIDE_WIDTH, len(name) + 2)
                for name in cells
            ]
            header, values = _aligned(cells, widths), _aligned(cells.values(), widths)
            if header != self._header:
                print(f"{'nit':>6}{header}  seconds  method")
                self._header = header
            print(f"{nit:6d}{values}{seconds:9.2f}  {method}", flush=True)
        elif seconds >= self._due:
            line = f"iteration {nit}: optimality {row['optimality']:.1e}, {seconds:.1f} s, {method}"
            if self._redraws:
                print("\r" + line.ljust(self._drawn), end="", flush=True)
                self._drawn, self._due = len(line), seconds + _REDRAW_AFTER
            else:
                print(line, flush=True)
                self._due = seconds + min(max(1.0, seconds / 4), _LOG_AT_LEAST_EVERY)

    def end(self, message: str) -> None:
        if self._drawn:
            print("\r" + " " * self._drawn, end="\r")
        print(message, flush=True)

    def finish(self, result: Result) -> None:
        self.end(result.message)
        print(
            f"{result.nit} iterations, {result.nfev} evaluations, {result.timings['total']:.2f} s: "
            f"optimality {result.optimality:.1e}, tol {result.tol:.1e}",
            flush=True,
        )


def _aligned(texts: Iterable[str], widths: list[int]) -> str:
    return "".join(f"{text:>{width}}" for text, width in zip(texts, widths, strict=True))


def _format(value: float) -> str:
    return str(value) if isinstance(value, int) else f"{value:.6e}"
