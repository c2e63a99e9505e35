"""Which direct solvers to try on a matrix, best first."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from sparsebox.linalg import mkl
from sparsebox.linalg.backend import Backend
from sparsebox.linalg.banded import BandLU, narrowest_band
from sparsebox.linalg.bordered import Bordered, dense_border
from sparsebox.linalg.dense import DenseLU
from sparsebox.linalg.pardiso import Pardiso, PardisoCholesky, PardisoLDL, symmetric
from sparsebox.linalg.superlu import SuperLU
from sparsebox.model.patterns import pattern_of

Candidate = Callable[[], Backend]

SMALL = 60  # LAPACK takes less time than any sparse set-up
_BAND_WIDTH = 100  # up to here band LU beats PARDISO at any size
_BAND_FLOPS = 4e7  # and below this it is done before MKL would have loaded


def prefers_dense(matrix: Any) -> bool:
    n = matrix.shape[0]
    return isinstance(matrix, np.ndarray) or n <= SMALL or matrix.nnz > 0.3 * n * n


def candidates(matrix: Any, wish: str) -> list[Candidate]:
    if wish == "dense" or (wish == "auto" and prefers_dense(matrix)):
        return [DenseLU]
    border = dense_border(pattern_of(matrix))
    if border is None:
        return _sparse_candidates(matrix, wish)

    def for_core(core: Any) -> Backend:
        return _sparse_candidates(core, wish, use_symmetry=False)[0]()

    return [partial(Bordered, matrix.shape[0], border, for_core), *_general(matrix, wish)]


def _sparse_candidates(matrix: Any, wish: str, use_symmetry: bool = True) -> list[Candidate]:
    n = matrix.shape[0]
    if wish == "banded":
        return [partial(BandLU, narrowest_band(pattern_of(matrix), n))]
    if wish == "auto":
        limit = max(_BAND_WIDTH, int(2 * (_BAND_FLOPS / n) ** 0.5))
        layout = narrowest_band(pattern_of(matrix), limit // 2)
        if layout.width <= limit:
            return [partial(BandLU, layout)]
    return _general(matrix, wish, use_symmetry)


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
