"""Which direct solvers to try on a matrix, best first. Each is built only when its turn comes."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from sparsebox.linalg.backend import MESH_ROW, Backend
from sparsebox.linalg.direct import mkl
from sparsebox.linalg.direct.banded import (
    Band,
    BandLDL,
    BandLU,
    BandSaddle,
    narrowest_band,
)
from sparsebox.linalg.direct.bordered import Bordered
from sparsebox.linalg.direct.dense import DenseLDL, DenseLU
from sparsebox.linalg.direct.equilibrated import Equilibrated
from sparsebox.linalg.direct.pardiso import Pardiso, PardisoCholesky, PardisoLDL, PardisoMatched
from sparsebox.linalg.direct.simplicial import Simplicial
from sparsebox.linalg.direct.superlu import SuperLDL, SuperLU
from sparsebox.linalg.direct.symbolic import Elimination, eliminate
from sparsebox.linalg.direct.triangular import BlockTriangular, Plan
from sparsebox.sparse.matrices import weak_diagonals
from sparsebox.sparse.patterns import Pattern, pattern_of
from sparsebox.sparse.scaling import symmetrising_signs

SMALL = 60  # LAPACK takes less time than any sparse set-up
_BAND_WIDTH = 100  # up to here band LU beats PARDISO at any size
_BAND_FLOPS = 4e7  # and below this it is done before MKL would have loaded
# A band this narrow, or with so little fill, is factored before a better order could be found.
_NARROW, _BAND_FILL = 40, 4
_WEAK_DIAGONAL = 0.05  # of its row
_FEW_PRODUCTS = 30  # a fraction of what any sparse factorisation costs
# PARDISO's dense blocks run twice as fast, but it spends a microsecond on every row.
_SIMPLICIAL_OPERATIONS_PER_ROW = 4000
_MESH_OPERATIONS = 14  # times the cube of its side, to factor a square five-point grid
_DENSE_SHARE = 0.3  # of the entries: the factor of such a matrix is full
_PRODUCTS_PER_SIDE = 25  # of a cubic grid, as conjugate gradients need steps in proportion to it


def prefers_dense(matrix: Any, small: int = SMALL) -> bool:
    n = matrix.shape[0]
    return isinstance(matrix, np.ndarray) or n <= small or matrix.nnz > _DENSE_SHARE * n * n


def products_before_factoring(matrix: Any) -> int:
    """The conjugate-gradient steps worth trying on a symmetric matrix before factoring it.

    Eliminating a separator of w variables takes about w^3 operations, and the bandwidth bounds w.
    It can be far above w, so the count is capped at what a three-dimensional grid would need.
    """
    if isinstance(matrix, np.ndarray) or (pattern := pattern_of(matrix)).dense_border() is not None:
        return _FEW_PRODUCTS
    n = matrix.shape[0]
    width = narrowest_band(pattern, 0).lower
    if width > 2 * n**0.5:  # else no better order could matter
        width = narrowest_band(pattern, n).lower
    return int(
        max(_FEW_PRODUCTS, min(width**3 / (6 * matrix.nnz), _PRODUCTS_PER_SIDE * n ** (1 / 3)))
    )


def candidates(matrix: Any, wish: str, paired: bool) -> Iterator[Backend]:
    """`paired` says that row i belongs with variable i, so that no matching need find it."""
    if wish == "dense" or (wish == "auto" and prefers_dense(matrix)):
        return iter([DenseLU()])
    pattern = pattern_of(matrix)
    if wish == "auto":
        layout = narrowest_band(pattern, _BAND_WIDTH // 2)
        if _is_narrow(layout, pattern):
            return iter([BandLU(layout)])
        shuffled = not paired and _seems_shuffled(matrix)
        whole = _by_cost(pattern, _pardiso(matrix, shuffled), shuffled)
        return chain(_by_blocks(matrix, paired), whole)
    if wish == "pardiso" and mkl.library() is not None:
        return _pardiso(matrix, not paired and _seems_shuffled(matrix))
    pivoting = partial(_with_row_exchanges, wish=wish)
    if (border := pattern.dense_border()) is None:
        return iter([pivoting(pattern)])
    return iter([Bordered(pattern.shape[0], border, pivoting), SuperLU(limited=False)])


def symmetric_candidates(matrix: Any, wish: str, negatives: int) -> Iterator[Backend]:
    """Those that give the inertia."""
    if wish == "dense" or (wish == "auto" and prefers_dense(matrix, 3 * SMALL)):
        return iter([DenseLDL()])
    return _with_inertia(pattern_of(matrix), wish, negatives)


def _with_inertia(pattern: Pattern, wish: str, negatives: int) -> Iterator[Backend]:
    layout, definite = _band(pattern, wish), negatives == 0
    if wish == "auto" and not definite and not (layout and _is_narrow(layout, pattern)):
        elimination = eliminate(pattern)
        if _is_light(elimination):
            yield Simplicial(elimination)
    if layout is not None:
        yield BandLDL(layout) if definite else BandSaddle(layout, negatives)
    if wish == "superlu" or mkl.library() is None:
        yield SuperLDL()
    elif definite:
        yield PardisoCholesky(pattern)
    else:
        yield PardisoLDL(pattern, matching=False, floored=True)
        yield PardisoLDL(pattern, matching=True)


def _by_blocks(matrix: Any, paired: bool) -> list[Backend]:
    """A symmetric pattern has no entries between its blocks, so nothing would be saved."""
    plan = None if pattern_of(matrix).is_symmetric else Plan.of(matrix, paired)
    return [BlockTriangular(plan)] if plan is not None and _is_light(plan.elimination) else []


def _by_cost(pattern: Pattern, supernodal: Iterator[Backend], shuffled: bool) -> Iterator[Backend]:
    """MKL is looked for only when it is needed, since it takes long to load."""
    if not _is_wide_mesh(pattern) or mkl.library() is None:
        elimination = eliminate(pattern)
        light = _is_light(elimination)
        if light or (mkl.library() is None and not shuffled):
            yield Equilibrated(Simplicial(elimination))
            if (layout := _band(pattern, "auto")) is not None:
                yield BandLU(layout)
    if mkl.library() is None:
        yield SuperLU(limited=True)
    else:
        yield from supernodal


def _is_narrow(layout: Band, pattern: Pattern) -> bool:
    return layout.width <= _NARROW + _BAND_FILL * pattern.nnz / pattern.shape[0]


def _is_light(elimination: Elimination) -> bool:
    return elimination.operations <= _SIMPLICIAL_OPERATIONS_PER_ROW * elimination.order.size


def _is_wide_mesh(pattern: Pattern) -> bool:
    """Whether the numbering shows a mesh too wide for `Simplicial`, which spares an ordering."""
    n, stride = pattern.shape[0], max(1, *pattern.bandwidths)
    side = min(stride, n / stride)
    operations = _MESH_OPERATIONS * side**3
    return pattern.nnz >= MESH_ROW * n and operations > _SIMPLICIAL_OPERATIONS_PER_ROW * n


def _band(pattern: Pattern, wish: str) -> Band | None:
    n = pattern.shape[0]
    if wish == "banded":
        return narrowest_band(pattern, n)
    if wish != "auto":
        return None
    limit = max(_BAND_WIDTH, int(2 * (_BAND_FLOPS / n) ** 0.5))
    layout = narrowest_band(pattern, limit // 2)
    return layout if layout.width <= limit else None


def _with_row_exchanges(pattern: Pattern, wish: str) -> Backend:
    layout = _band(pattern, wish)
    return SuperLU(limited=False) if layout is None else BandLU(layout)


def _seems_shuffled(matrix: Any) -> bool:
    """Whether the equations may be in another order than their variables."""
    return pattern_of(matrix).mirror is None and bool(weak_diagonals(matrix, _WEAK_DIAGONAL).any())


def _pardiso(matrix: Any, shuffled: bool) -> Iterator[Backend]:
    """The matrix is read at once and not kept."""
    pattern = pattern_of(matrix)
    makers: list[Callable[[], Backend]] = []
    diagonal = matrix.data[pattern.diagonal]
    if (signs := symmetrising_signs(matrix)) is not None:
        if signs.min() > 0 and not diagonal.min() <= 0 <= diagonal.max():
            makers.append(lambda: PardisoCholesky(pattern))
        makers.append(lambda: Equilibrated(PardisoLDL(pattern, matching=False, floored=True)))
    unsymmetric: list[Callable[[], Backend]] = [
        lambda: Equilibrated(Pardiso(pattern, matching=False, floored=True)),
        lambda: PardisoMatched(pattern),
    ]
    if shuffled:  # else matching only costs analysis time and fill
        unsymmetric.reverse()
    return (make() for make in [*makers, *unsymmetric])
