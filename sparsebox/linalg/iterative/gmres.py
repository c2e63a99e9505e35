"""Flexible GMRES (Saad 1993), whose preconditioner may change from one step to the next.

A cycle starts from r = b - A x and builds an orthonormal basis v_1 = r / |r|, v_2, ... by
orthogonalising A z_j, where z_j is v_j after preconditioning. Then A Z = V H with H Hessenberg, and

    x <- x + Z y,    where y minimises | |r| e_1 - H y |.

The last columns of Z are the corrections of earlier cycles (Baker, Jessup and Manteuffel 2005).
"""

from collections.abc import Callable

import numpy as np

from sparsebox.core.constants import CACHED_ENTRIES
from sparsebox.core.types import EPS, Solve, Vector
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.iterative import krylov as kernels
from sparsebox_kernels.vectors import all_finite, norm

SHORT_CYCLE = 20  # A longer cycle converges better, but has more to orthogonalise in each step.
LONG_CYCLE = 60  # For costly preconditioners, beside which the orthogonalising matters less.
_MAX_RESTART_LENGTH = 200  # Cycles are lengthened up to this while the basis fits in the cache.
_KEPT_CORRECTIONS = 3  # The k of Baker, Jessup and Manteuffel.
_BREAKDOWN_TOL = 100 * EPS  # If orthogonalisation leaves less of a vector, that is rounding error.


def gmres(
    product: Solve, precondition: Solve, b: Vector, goes_on: Callable[[float], bool], cycle: int
) -> tuple[Vector, float]:
    """Iterate from x = 0 while `goes_on`, which is given each step's relative residual.

    Return x and its recomputed relative residual. `cycle` is the least restart length.
    """
    n, size = b.size, norm(b)
    length = min(n, max(cycle, min(_MAX_RESTART_LENGTH, CACHED_ENTRIES // n)))
    # Rows of these arrays take no memory until they are written.
    basis, directions = np.empty((length + 1, n)), np.empty((length, n))
    x, residual = np.zeros(n), b
    left = 1.0 if size else 0.0
    kept: list[Vector] = []
    wanted = left > 0
    while wanted:
        # Givens rotations make H triangular, column by column, and turn |r| e_1 into `right`.
        columns = np.zeros((length, length + 1))
        cosines, sines, right = np.zeros((3, length + 1))
        basis[0], right[0], count = residual / (left * size), left * size, 0
        while wanted and count < length:
            spare, column = length - count, columns[count]
            directions[count] = kept[-spare] if spare <= len(kept) else precondition(basis[count])
            basis[count + 1] = product(directions[count])
            kernels.orthogonalise(basis, count, column)
            if not all_finite(column):
                raise Singular
            noise = _BREAKDOWN_TOL * norm(column)
            is_last = not column[count + 1] > noise
            kernels.rotate(column, count, cosines, sines, right)
            if column[count] > noise:
                count += 1
                wanted = goes_on(abs(right[count]) / size)
            else:  # The matrix is singular along the new direction, which is therefore dropped.
                right[count] = 0.0
            if is_last:
                break
        kernels.combine(columns, right, directions, count, correction := np.zeros(n))
        trial = x + correction
        after = b - product(trial)
        if not (now := norm(after) / size) < left:
            break
        x, residual, left, wanted = trial, after, now, wanted and now > 0
        kept = [*kept, correction][-_KEPT_CORRECTIONS:] if length < n else []
    return x, left
