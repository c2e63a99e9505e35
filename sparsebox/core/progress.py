"""What `verbose` prints."""

import sys

from sparsebox.core.result import Result


class Progress:
    """Level 1 is a progress line, and level 2 a table with a row per iteration."""

    def __init__(self, level: int) -> None:
        self._level = level
        # Terminals and notebooks redraw a line; a log file gets a new one now and then.
        self._redraws = sys.stdout.isatty() or type(sys.stdout).__module__.startswith("ipykernel")
        self._due = 0.0
        self._drawn = 0
        self._header = ""

    def iteration(self, nit: int, row: dict[str, float], method: str, seconds: float) -> None:
        cells = {name.replace("_", " "): _format(value) for name, value in row.items()}
        if self._level >= 2:
            header = f"{'nit':>6}" + "".join(f"{name:>17}" for name in cells) + "   seconds  method"
            if header != self._header:
                print(header)
                self._header = header
            values = "".join(f"{cell:>17}" for cell in cells.values())
            print(f"{nit:6d}{values}{seconds:10.2f}  {method}", flush=True)
        elif seconds >= self._due:
            line = f"iteration {nit}: optimality {row['optimality']:.1e}, {seconds:.1f} s, {method}"
            if self._redraws:
                print("\r" + line.ljust(self._drawn), end="", flush=True)
                self._drawn, self._due = len(line), seconds + 0.1
            else:
                print(line, flush=True)
                self._due = seconds + min(max(1.0, seconds / 4), 60.0)

    def finish(self, result: Result) -> None:
        if self._drawn:
            print("\r" + " " * self._drawn, end="\r")
        print(result.message)
        print(
            f"{result.nit} iterations, {result.nfev} evaluations, {result.timings['total']:.2f} s: "
            f"optimality {result.optimality:.1e}, tol {result.tol:.1e}",
            flush=True,
        )


def _format(value: float) -> str:
    return str(value) if isinstance(value, int) else f"{value:.6e}"
