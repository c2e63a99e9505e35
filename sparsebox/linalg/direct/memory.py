"""Refusing a factor that cannot fit, before minutes go into its analysis."""

import math
import os

from sparsebox.linalg.direct.symbolic import eliminate
from sparsebox.sparse.patterns import Pattern

_BYTES = 8  # for each entry of a factor, at the least
_MESH_FILL = 10  # times its separator squared: about the entries in the factor of a 3-D mesh
_BEST_ORDER = 0.4  # of the fill that minimum degree leaves: no order does much better
_ALWAYS_FITS = 20_000  # rows


def too_big(detail: str) -> MemoryError:
    return MemoryError(
        f"The sparse factor is too big{detail}. Pass linear_solver='multigrid' for a diffusion, "
        "or LinearSolver('krylov', preconditioner=...)."
    )


def check_fits(pattern: Pattern) -> None:
    """A separator raises the suspicion in one pass, and a symbolic factorisation confirms it."""
    if pattern.shape[0] <= _ALWAYS_FITS:
        return
    available = physical_memory()
    if _BYTES * _MESH_FILL * min(sum(pattern.bandwidths), pattern.shape[0]) ** 2 <= available:
        return
    if _BYTES * _MESH_FILL * pattern.separator**2 <= available:
        return
    if (needed := _BYTES * _BEST_ORDER * eliminate(pattern).fill) > available:
        raise too_big(f": it needs over {needed / 1e9:.0f} GB, of {available / 1e9:.0f} GB in all")


def physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # as on Windows
        return math.inf
