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

# Inside the library a sparse matrix is canonical: float64, sorted int32 indices, no duplicates, and
# the diagonal stored if it is square. `inputs.reader` converts the user's matrices to that form.
Matrix: TypeAlias = Dense | csr_array | LinearOperator

# A solve maps a right side b to the solution x of A x = b, for one matrix A.
Solve: TypeAlias = Callable[[Vector], Vector]

# This is the machine epsilon of float64, about 2.2e-16.
EPS = float(np.finfo(float).eps)
