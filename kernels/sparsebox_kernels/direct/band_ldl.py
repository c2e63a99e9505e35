"""Band LDL^T without pivoting, for definite and quasi-definite matrices.

The factorisation is P A P^T = L D L^T, with L unit lower triangular and D diagonal. `order[i]` is
the row and column of A that P puts i-th, and `rank` is its inverse. Row k of the factor array holds
1 / D_k and then the entries of column k of L below the diagonal.
"""

import numpy as np

from ..jit import Indices, Rows, Vector, kernel, unsigned
from .band import NEGLIGIBLE

_RELATIVE_PIVOT_TOLERANCE = 1e-15  # Of the magnitudes subtracted; a smaller pivot is rounding.


@kernel
def factor(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    order: Indices,
    rank: Indices,
    nudge: float,
    out: Rows,
) -> int:
    """Factor A; return the number of negative pivots, or -1 if a pivot is lost in rounding.

    Each diagonal entry is first moved away from zero by `nudge`; a zero entry becomes `-nudge`.
    """
    n, width = out.shape
    band = out.reshape(-1)
    negatives = loaded = 0
    sizes = np.zeros(n)  # The sum of the magnitudes subtracted from each pivot.
    for k in range(n):
        while loaded < min(k + width, n):
            for j in range(width):
                band[unsigned(loaded * width + j)] = 0.0
            for q in range(unsigned(indptr[order[loaded]]), unsigned(indptr[order[loaded] + 1])):
                offset = rank[unsigned(indices[q])] - loaded
                if offset >= 0:
                    band[unsigned(loaded * width + offset)] = data[q]
            diagonal = unsigned(loaded * width)
            band[diagonal] += nudge if band[diagonal] > 0 else -nudge
            loaded += 1
        row = k * width
        pivot = band[unsigned(row)]
        if not abs(pivot) > _RELATIVE_PIVOT_TOLERANCE * sizes[k] + NEGLIGIBLE:
            return -1
        negatives += pivot < 0
        inverse = band[unsigned(row)] = 1.0 / pivot
        for i in range(1, min(width, n - k)):
            multiplier = band[unsigned(row + i)] * inverse
            if abs(multiplier) < NEGLIGIBLE:
                multiplier = 0.0
            else:
                sizes[unsigned(k + i)] += abs(multiplier * band[unsigned(row + i)])
                for j in range(width - i):
                    band[unsigned(row + i * width + j)] -= multiplier * band[unsigned(row + i + j)]
            band[unsigned(row + i)] = multiplier
    return negatives


@kernel
def solve(factors: Rows, x: Vector) -> None:
    """Overwrite the right side x, in the factor's order, with the solution."""
    n, width = factors.shape
    band = factors.reshape(-1)
    for k in range(n):
        value = x[k] if abs(x[k]) >= NEGLIGIBLE else 0.0
        for j in range(1, min(width, n - k)):
            x[unsigned(k + j)] -= value * band[unsigned(k * width + j)]
        x[k] = value * band[unsigned(k * width)]
    for k in range(n - 1, -1, -1):
        value = x[unsigned(k)]
        for j in range(min(width, n - k) - 1, 0, -1):
            value -= band[unsigned(k * width + j)] * x[unsigned(k + j)]
        x[unsigned(k)] = value if abs(value) >= NEGLIGIBLE else 0.0
