"""Which direct solvers to try on a matrix, best first."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sparsebox.linalg.backend import Backend
from sparsebox.linalg.direct import mkl
from sparsebox.linalg.direct.banded import Band, BandLDL, BandLU, BandSaddle, narrowest_band
from sparsebox.linalg.direct.bordered import Bordered
from sparsebox.linalg.direct.dense import DenseLDL, DenseLU
from sparsebox.linalg.direct.pardiso import Pardiso, PardisoCholesky, PardisoLDL, symmetric
from sparsebox.linalg.direct.superlu import SuperLDL, SuperLU
from sparsebox.sparse.patterns import Pattern, pattern_of

Candidate = Callable[[], Backend]

SMALL = 60  # LAPACK takes less time than any sparse set-up
_BAND_WIDTH = 100  # up to here band LU beats PARDISO at any size
_BAND_FLOPS = 4e7  # and below this it is done before MKL would have loaded
_FEW_PRODUCTS = 30  # a fraction of what any sparse factorisation costs


def prefers_dense(matrix: Any, small: int = SMALL) -> bool:
    n = matrix.shape[0]
    return isinstance(matrix, np.ndarray) or n <= small or matrix.nnz > 0.3 * n * n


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
    return int(max(_FEW_PRODUCTS, min(width**3 / (6 * matrix.nnz), 25 * n ** (1 / 3))))


def candidates(matrix: Any, wish: str) -> list[Candidate]:
    if wish == "dense" or (wish == "auto" and prefers_dense(matrix)):
        return [DenseLU]
    border = pattern_of(matrix).dense_border()
    if border is None:
        return _sparse_candidates(matrix, wish)

    def for_core(core: Any) -> Backend:
        return _sparse_candidates(core, wish, use_symmetry=False)[0]()

    return [partial(Bordered, matrix.shape[0], border, for_core), *_general(matrix, wish)]


def symmetric_candidates(matrix: Any, wish: str, definite: bool) -> list[Candidate]:
    """Those that give the inertia."""
    if wish == "dense" or (wish == "auto" and prefers_dense(matrix, 3 * SMALL)):
        return [DenseLDL]
    found: list[Candidate] = []
    if (layout := _band(matrix, wish)) is not None:
        found = [partial(BandLDL if definite else BandSaddle, layout)]
    general = partial(_general_symmetric, pattern_of(matrix), wish)
    if definite:
        return found or [partial(general, None)]
    return [*found, partial(general, False), partial(general, True)]


def _general_symmetric(pattern: Pattern, wish: str, matching: bool | None) -> Backend:
    """Cholesky's if `matching` is None. MKL is looked for only when the band solver has failed."""
    if wish == "superlu" or mkl.library() is None:
        return SuperLDL()
    return PardisoCholesky(pattern) if matching is None else PardisoLDL(pattern, matching)


def _band(matrix: Any, wish: str) -> Band | None:
    n = matrix.shape[0]
    if wish == "banded":
        return narrowest_band(pattern_of(matrix), n)
    if wish != "auto":
        return None
    limit = max(_BAND_WIDTH, int(2 * (_BAND_FLOPS / n) ** 0.5))
    layout = narrowest_band(pattern_of(matrix), limit // 2)
    return layout if layout.width <= limit else None


def _sparse_candidates(matrix: Any, wish: str, use_symmetry: bool = True) -> list[Candidate]:
    layout = _band(matrix, wish)
    return _general(matrix, wish, use_symmetry) if layout is None else [partial(BandLU, layout)]


def _general(matrix: Any, wish: str, use_symmetry: bool = True) -> list[Candidate]:
    if wish == "superlu" or mkl.library() is None:
        return [SuperLU]
    pattern = pattern_of(matrix)
    diagonal = matrix.data[pattern.diagonal]
    # Matching costs analysis time and fill, so it comes first only if the diagonal is weak.
    row_sums = np.add.reduceat(np.abs(matrix.data), pattern.indptr[:-1])
    weak = bool((np.abs(diagonal) <= 0.05 * row_sums).any())
    found: list[Candidate] = []
    if use_symmetry and symmetric(matrix):
        found = [partial(PardisoCholesky, pattern), partial(PardisoLDL, pattern, weak)]
    return [*found, partial(Pardiso, pattern, weak), partial(Pardiso, pattern, not weak), SuperLU]
