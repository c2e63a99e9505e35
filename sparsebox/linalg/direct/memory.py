"""Refusing a factor that cannot fit, before minutes go into its analysis."""

import math
import os

from sparsebox.linalg.direct.symbolic import eliminate
from sparsebox.sparse.patterns import Pattern

# Each entry of a factor takes at least this many bytes.
_ENTRY_BYTES = 8
# The factor of a 3-D mesh with a separator of s nodes has about this * s^2 entries.
_MESH_FILL = 10
# No ordering is expected to leave much less than this fraction of the fill of minimum degree, so
# the fraction gives a lower estimate of a factor's memory.
_BEST_FILL_RATIO = 0.4
# The factor of a matrix with at most this many rows is assumed to fit in memory.
_MAX_UNCHECKED_ROWS = 20_000


def too_big(detail: str) -> MemoryError:
    return MemoryError(
        f"The sparse factor is too big{detail}. Pass linear_solver='multigrid' for a diffusion, "
        "or LinearSolver('krylov', preconditioner=...)."
    )


def check_fits(pattern: Pattern) -> None:
    """Raise `MemoryError` if the factor cannot fit in physical memory.

    Cheap estimates from the bandwidths and a separator come first. Only if they are too large does
    a symbolic factorisation decide.
    """
    if pattern.shape[0] <= _MAX_UNCHECKED_ROWS:
        return
    available = physical_memory()
    if _ENTRY_BYTES * _MESH_FILL * min(sum(pattern.bandwidths), pattern.shape[0]) ** 2 <= available:
        return
    if _ENTRY_BYTES * _MESH_FILL * pattern.separator**2 <= available:
        return
    if (needed := _ENTRY_BYTES * _BEST_FILL_RATIO * eliminate(pattern).fill) > available:
        raise too_big(f": it needs over {needed / 1e9:.0f} GB, of {available / 1e9:.0f} GB in all")


def physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Some systems, such as Windows, lack sysconf.
        return math.inf
