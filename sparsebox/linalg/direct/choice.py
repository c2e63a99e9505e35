"""Which direct solvers to try on a matrix, best first. Each is built only when its turn comes.

To add a direct solver:

1. Subclass `Backend` (linalg/backend.py) with a `name`, `factor` and `solve`, as dense.py does.
   Any analysis goes in `prepare`, and `cost` sets its price in the race with the iterations.
2. Yield it at its rank in `_by_fill`, inside `Equilibrated` if it exchanges no rows. Dense matrices
   and narrow bands are taken before that. If it sets `negatives`, yield it in `_with_inertia` too.
3. Only to offer it by its `name`: test `requested` for that in `candidates`, and add it to
   `METHODS` in linalg/solver.py, to the docstrings that list those, and to the tests' `DIRECT`.

`DirectSolver` does the rest: it checks and refines each answer, and on failure tries the next.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from sparsebox.linalg.backend import Backend
from sparsebox.linalg.border import Bordered
from sparsebox.linalg.direct import mkl
from sparsebox.linalg.direct.banded import Band, BandLDL, BandLU, BandSaddle, narrowest_band
from sparsebox.linalg.direct.dense import DenseLDL, DenseLU
from sparsebox.linalg.direct.equilibrated import Equilibrated
from sparsebox.linalg.direct.pardiso import Pardiso, PardisoCholesky, PardisoLDL, PardisoMatched
from sparsebox.linalg.direct.simplicial import Simplicial
from sparsebox.linalg.direct.superlu import SuperLDL, SuperLU
from sparsebox.linalg.direct.supernodal import Supernodal
from sparsebox.linalg.direct.symbolic import Elimination, eliminate
from sparsebox.linalg.direct.triangular import BlockTriangular, Plan
from sparsebox.sparse.matrices import weak_diagonals
from sparsebox.sparse.patterns import Pattern, pattern_of
from sparsebox.sparse.scaling import symmetrising_signs
from sparsebox.sparse.split import Split

MAX_DENSE_COLUMNS = 60  # Up to here, LAPACK takes less time than any sparse set-up.
_BAND_WIDTH = 100  # Up to this width, a band solver is faster than PARDISO.
_BAND_FLOPS = 4e7  # A wider band within this count is factored before MKL would have loaded.
_NARROW_BAND_WIDTH = 40  # Such a band is factored before a better ordering could be found.
_BAND_FILL = 4  # A band that is wider by this many mean row lengths still has little fill.
_WEAK_DIAGONAL = 0.05  # A diagonal entry below this share of its row suggests rows out of order.
# PARDISO's dense blocks run twice as fast, but it spends a microsecond on every row.
_SIMPLICIAL_OPERATIONS_PER_ROW = 4000
_MAX_SPARSE_DENSITY = 0.3  # The factor of a denser matrix would be full.


def candidates(matrix: Any, requested: str, paired: bool) -> Iterator[Backend]:
    """For a general matrix. If row i is `paired` with variable i, no matching is needed."""
    if _goes_dense(matrix, requested, MAX_DENSE_COLUMNS):
        return iter([DenseLU()])
    if requested == "auto":
        return _by_cost(matrix, paired)
    if requested == "pardiso" and mkl.library() is not None:
        return _pardiso(matrix, not paired and _seems_shuffled(matrix))
    pattern = pattern_of(matrix)
    if not pattern.border.size:
        return iter([_with_row_exchanges(pattern, requested)])
    split = Split(pattern, renumbers=False)
    inner = _with_row_exchanges(split.core_pattern, requested)
    return iter([Bordered(split, inner), SuperLU(limited=False)])


def symmetric_candidates(
    matrix: Any, requested: str, negatives: int, is_known: bool = False
) -> Iterator[Backend]:
    """Return the backends that give the inertia of a symmetric matrix, unless that `is_known`."""
    if _goes_dense(matrix, requested, 3 * MAX_DENSE_COLUMNS):
        return iter([DenseLDL()])
    return _with_inertia(pattern_of(matrix), requested, negatives, is_known)


def _with_inertia(
    pattern: Pattern, requested: str, negatives: int, is_known: bool
) -> Iterator[Backend]:
    layout, definite = _band(pattern, requested), negatives == 0
    if requested == "auto" and not definite and not (layout and _is_narrow(layout, pattern)):
        elimination = eliminate(pattern)
        if _is_light(elimination):
            yield Simplicial(elimination, is_symmetric=True)
    if layout is not None and definite:
        yield BandLDL(layout)
    elif layout is not None:
        yield BandLU(layout) if is_known else BandSaddle(layout, negatives)
    if requested == "superlu" or mkl.library() is None:
        if requested == "auto":
            yield Supernodal(eliminate(pattern))
        yield SuperLDL()
    elif definite:
        yield PardisoCholesky(pattern)
    else:
        yield PardisoLDL(pattern, matching=False, floored=True)
        yield PardisoLDL(pattern, matching=True)


def _by_cost(matrix: Any, paired: bool) -> Iterator[Backend]:
    """Look for a band, then for blocks, and only then order the matrix: each costs more to find."""
    pattern = pattern_of(matrix)
    first: list[Backend] = []
    split = Split(pattern, renumbers=False)
    layout = narrowest_band(split.core_pattern, _BAND_WIDTH // 2)
    if _is_narrow(layout, split.core_pattern):
        if split.core is None:
            return iter([BandLU(layout)])
        first = [Bordered(split, BandLU(layout))]
    # A symmetric pattern has no entries between its blocks, so nothing would be saved on it.
    elif not pattern.is_symmetric and (plan := Plan.of(matrix, paired)):
        first = [BlockTriangular(plan)] if _is_light(plan.elimination) else []
    shuffled = not paired and _seems_shuffled(matrix)
    return chain(first, _by_fill(pattern, _pardiso(matrix, shuffled), shuffled))


def _by_fill(pattern: Pattern, pardiso: Iterator[Backend], shuffled: bool) -> Iterator[Backend]:
    """The backends for any sparse matrix. MKL loads slowly, so it is asked for last."""
    if _is_light(elimination := eliminate(pattern)):
        yield Equilibrated(Simplicial(elimination))
        if (layout := _band(pattern, "auto")) is not None:
            yield BandLU(layout)
    elif not shuffled and mkl.library() is None:
        yield Equilibrated(Supernodal(elimination))
    yield from [SuperLU(limited=True)] if mkl.library() is None else pardiso


def _goes_dense(matrix: Any, requested: str, small: int) -> bool:
    if requested != "auto":
        return requested == "dense"
    n = matrix.shape[0]
    return isinstance(matrix, np.ndarray) or n <= small or matrix.nnz > _MAX_SPARSE_DENSITY * n * n


def _is_narrow(layout: Band, pattern: Pattern) -> bool:
    return layout.width <= _NARROW_BAND_WIDTH + _BAND_FILL * pattern.nnz / pattern.shape[0]


def _is_light(elimination: Elimination) -> bool:
    return elimination.operations <= _SIMPLICIAL_OPERATIONS_PER_ROW * elimination.order.size


def _band(pattern: Pattern, requested: str) -> Band | None:
    n = pattern.shape[0]
    if requested == "banded":
        return narrowest_band(pattern, n)
    if requested != "auto":
        return None
    limit = max(_BAND_WIDTH, int(2 * (_BAND_FLOPS / n) ** 0.5))
    layout = narrowest_band(pattern, limit // 2)
    return layout if layout.width <= limit else None


def _with_row_exchanges(pattern: Pattern, requested: str) -> Backend:
    layout = _band(pattern, requested)
    return SuperLU(limited=False) if layout is None else BandLU(layout)


def _seems_shuffled(matrix: Any) -> bool:
    """Whether the equations may be in another order than their variables."""
    if (pattern := pattern_of(matrix)).is_symmetric:
        return False
    return bool(np.delete(weak_diagonals(matrix, _WEAK_DIAGONAL), pattern.border).any())


def _pardiso(matrix: Any, shuffled: bool) -> Iterator[Backend]:
    pattern, signs = pattern_of(matrix), symmetrising_signs(matrix)
    diagonal = matrix.data[pattern.diagonal]
    is_symmetric = signs is not None  # but for the signs of its rows
    keeps_signs = signs is not None and signs.min() > 0
    may_be_definite = keeps_signs and not diagonal.min() <= 0 <= diagonal.max()

    def backends() -> Iterator[Backend]:  # An inner generator does not keep the matrix alive.
        if may_be_definite:
            yield PardisoCholesky(pattern)
        if is_symmetric:
            yield Equilibrated(PardisoLDL(pattern, matching=False, floored=True))
        if shuffled:
            yield PardisoMatched(pattern)
        yield Equilibrated(Pardiso(pattern, matching=False, floored=True))
        if not shuffled:  # With rows in order, matching only adds analysis time and fill.
            yield PardisoMatched(pattern)

    return backends()
