"""Refusing a factor that cannot fit, before minutes go into its analysis."""

import math
import os

_LEAST_BYTES_PER_ENTRY = 3.2  # 8 bytes, times the 0.4 of the fill that the best order may leave.


def too_big(detail: str) -> MemoryError:
    return MemoryError(
        f"The sparse factor is too big{detail}. Pass linear_solver='multigrid' for a diffusion, "
        "or LinearSolver('krylov', preconditioner=...)."
    )


def check_fits(fill: int) -> None:
    """`fill` is that of minimum degree."""
    if (needed := _LEAST_BYTES_PER_ENTRY * fill) > (available := physical_memory()):
        raise too_big(f": it needs over {needed / 1e9:.0f} GB, of {available / 1e9:.0f} GB in all")


def physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Some systems, such as Windows, lack sysconf.
        return math.inf
