"""Which direct solvers to try on a matrix, best first. Each is built only when its turn comes."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from sparsebox.linalg.backend import MIN_MESH_ROW_LENGTH, Backend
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

# With "auto", a matrix with at most this many columns is factored as a dense one (by QR in least
# squares), since LAPACK then takes less time than any sparse set-up. The limit is three times this
# where the inertia is needed.
MAX_DENSE_COLUMNS = 60
# With "auto", a band solver whose factor has at most this many entries per row is tried before
# the slower PARDISO, though for a general matrix only if the band is narrow or the
# simplicial solver has failed. A reordering is tried if it might bring the bandwidth to half this.
_BAND_WIDTH = 100
# A band wider than _BAND_WIDTH is still a candidate for the band solver if factoring it takes at
# most about this many operations, since it is then finished before MKL would have loaded.
_BAND_FLOPS = 4e7
# A band is narrow if its width is at most this + _BAND_FILL * nnz / n. A band solver is then the
# first choice among the sparse solvers, since it finishes before a better ordering could be found.
_NARROW_BAND_WIDTH = 40
# A band still counts as narrow if its width exceeds _NARROW_BAND_WIDTH by at most this multiple of
# the mean row length, since it then has little fill.
_BAND_FILL = 4
# Unless the caller pairs rows with variables, an unsymmetric pattern with some |a_ii| <= this * the
# 1-norm of row i suggests that the equations are out of order. PARDISO then tries matching first.
# Without MKL, SuperLU then replaces the simplicial factorisation unless that is cheap.
_WEAK_DIAGONAL = 0.05
# When conjugate gradients are tried before a Hessian is factored, their step limit is at least
# this, and exactly this if the Hessian is dense or has a few dense rows. So few steps cost a
# fraction of any sparse factorisation.
_MIN_CG_STEPS = 30
# A factorisation counts as cheap up to this many operations per row. The simplicial one is then
# preferred to PARDISO, whose dense blocks run twice as fast but which spends a microsecond on every
# row; a matrix that must be positive definite is the exception. The block-triangular LU is tried
# only within the same limit.
_SIMPLICIAL_OPERATIONS_PER_ROW = 4000
# Factoring a five-point grid of k by k points takes about this * k^3 operations. The estimate sends
# a large mesh to PARDISO without first ordering it for the simplicial solver.
_MESH_OPERATIONS = 14
# With "auto", a matrix with nnz > this * n^2 is factored as a dense one, since its factor would be
# full.
_MAX_SPARSE_DENSITY = 0.3
# Conjugate gradients are allowed at most this * n^(1/3) steps before a matrix is factored instead.
# The steps they need on a cubic grid are proportional to its side, n^(1/3).
_PRODUCTS_PER_SIDE = 25


def prefers_dense(matrix: Any, small: int = MAX_DENSE_COLUMNS) -> bool:
    n = matrix.shape[0]
    return isinstance(matrix, np.ndarray) or n <= small or matrix.nnz > _MAX_SPARSE_DENSITY * n * n


def products_before_factoring(matrix: Any) -> int:
    """The conjugate-gradient steps worth trying on a symmetric matrix before factoring it.

    Eliminating a separator of w variables takes about w^3 operations, and the bandwidth bounds w.
    It can be far above w, so the count is capped at what a three-dimensional grid would need.
    """
    if isinstance(matrix, np.ndarray) or (pattern := pattern_of(matrix)).dense_border() is not None:
        return _MIN_CG_STEPS
    n = matrix.shape[0]
    width = narrowest_band(pattern, 0).lower
    # For this estimate of cost, a narrower ordering is sought only if the bandwidth exceeds 2
    # sqrt(n), which is about that of a well-ordered 2-D grid.
    if width > 2 * n**0.5:
        width = narrowest_band(pattern, n).lower
    return int(
        max(_MIN_CG_STEPS, min(width**3 / (6 * matrix.nnz), _PRODUCTS_PER_SIDE * n ** (1 / 3)))
    )


def candidates(matrix: Any, requested: str, paired: bool) -> Iterator[Backend]:
    """Return the backends to try on a general matrix, best first.

    `paired` says that row i belongs with variable i, so that no matching is needed.
    """
    if requested == "dense" or (requested == "auto" and prefers_dense(matrix)):
        return iter([DenseLU()])
    pattern = pattern_of(matrix)
    if requested == "auto":
        layout = narrowest_band(pattern, _BAND_WIDTH // 2)
        if _is_narrow(layout, pattern):
            return iter([BandLU(layout)])
        shuffled = not paired and _seems_shuffled(matrix)
        whole = _by_cost(pattern, _pardiso(matrix, shuffled), shuffled)
        return chain(_by_blocks(matrix, paired), whole)
    if requested == "pardiso" and mkl.library() is not None:
        return _pardiso(matrix, not paired and _seems_shuffled(matrix))
    pivoting = partial(_with_row_exchanges, requested=requested)
    if (border := pattern.dense_border()) is None:
        return iter([pivoting(pattern)])
    return iter([Bordered(pattern.shape[0], border, pivoting), SuperLU(limited=False)])


def symmetric_candidates(matrix: Any, requested: str, negatives: int) -> Iterator[Backend]:
    """Return the backends that give the inertia of a symmetric matrix, best first."""
    if requested == "dense" or (
        requested == "auto" and prefers_dense(matrix, 3 * MAX_DENSE_COLUMNS)
    ):
        return iter([DenseLDL()])
    return _with_inertia(pattern_of(matrix), requested, negatives)


def _with_inertia(pattern: Pattern, requested: str, negatives: int) -> Iterator[Backend]:
    layout, definite = _band(pattern, requested), negatives == 0
    if requested == "auto" and not definite and not (layout and _is_narrow(layout, pattern)):
        elimination = eliminate(pattern)
        if _is_light(elimination):
            yield Simplicial(elimination)
    if layout is not None:
        yield BandLDL(layout) if definite else BandSaddle(layout, negatives)
    if requested == "superlu" or mkl.library() is None:
        yield SuperLDL()
    elif definite:
        yield PardisoCholesky(pattern)
    else:
        yield PardisoLDL(pattern, matching=False, floored=True)
        yield PardisoLDL(pattern, matching=True)


def _by_blocks(matrix: Any, paired: bool) -> list[Backend]:
    """Return the block-triangular backend, if the matrix splits into cheap blocks.

    A symmetric pattern has no entries between its blocks, so nothing would be saved on it.
    """
    plan = None if pattern_of(matrix).is_symmetric else Plan.of(matrix, paired)
    return [BlockTriangular(plan)] if plan is not None and _is_light(plan.elimination) else []


def _by_cost(pattern: Pattern, supernodal: Iterator[Backend], shuffled: bool) -> Iterator[Backend]:
    """Yield general sparse backends by predicted cost. MKL loads slowly, so only on demand."""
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
    return layout.width <= _NARROW_BAND_WIDTH + _BAND_FILL * pattern.nnz / pattern.shape[0]


def _is_light(elimination: Elimination) -> bool:
    return elimination.operations <= _SIMPLICIAL_OPERATIONS_PER_ROW * elimination.order.size


def _is_wide_mesh(pattern: Pattern) -> bool:
    """Whether the bandwidths show a mesh too wide for `Simplicial`, without an ordering."""
    n, stride = pattern.shape[0], max(1, *pattern.bandwidths)
    side = min(stride, n / stride)
    operations = _MESH_OPERATIONS * side**3
    return (
        pattern.nnz >= MIN_MESH_ROW_LENGTH * n and operations > _SIMPLICIAL_OPERATIONS_PER_ROW * n
    )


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
    return pattern_of(matrix).mirror is None and bool(weak_diagonals(matrix, _WEAK_DIAGONAL).any())


def _pardiso(matrix: Any, shuffled: bool) -> Iterator[Backend]:
    """Return the PARDISO backends to try. The iterator keeps no reference to the matrix."""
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
    if shuffled:  # With rows in order, matching only adds analysis time and fill.
        unsymmetric.reverse()
    return (make() for make in [*makers, *unsymmetric])
