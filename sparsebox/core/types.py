"""Type names used throughout."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from sparsebox_kernels.jit import TINY, Flags, Indices, Mask, Vector

__all__ = ["EPS", "TINY", "Dense", "Flags", "Indices", "Mask", "Matrix", "Solve", "Vector"]

Dense: TypeAlias = NDArray[np.float64]

# A sparse matrix is canonical: float64, sorted int32 indices, no duplicates, and the diagonal
# stored if it is square. `inputs.reader` converts the user's.
Matrix: TypeAlias = Dense | csr_array | LinearOperator

Solve: TypeAlias = Callable[[Vector], Vector]  # from b to the x with A x = b

EPS = float(np.finfo(float).eps)
