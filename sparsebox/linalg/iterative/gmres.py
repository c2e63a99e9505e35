"""Flexible GMRES (Saad 1993), whose preconditioner may change from one step to the next."""

from collections.abc import Callable

import numpy as np

from sparsebox.core.constants import CACHED_ENTRIES
from sparsebox.core.types import EPS, Vector
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.iterative import krylov as kernels
from sparsebox_kernels.vectors import all_finite, norm

Map = Callable[[Vector], Vector]

# Long cycles converge better, but each step is orthogonalised against all of its cycle.
SHORT_CYCLE, LONG_CYCLE, _LONGEST_CYCLE = 20, 60, 200
_KEPT = 3  # corrections of earlier cycles join each new one (Baker, Jessup and Manteuffel 2005)
_DEPENDENT = 100 * EPS  # a vector that orthogonalising shrinks to this share adds nothing new


def gmres(
    product: Map, precondition: Map, b: Vector, goes_on: Callable[[float], bool], cycle: int
) -> tuple[Vector, float]:
    """Improve x from zero while `goes_on`, which is told the share of b that each step leaves.

    Returns x and that share, computed afresh. It restarts after `cycle` steps, or more.
    """
    n, size = b.size, norm(b)
    length = min(n, max(cycle, min(_LONGEST_CYCLE, CACHED_ENTRIES // n)))
    basis, directions = np.empty((length + 1, n)), np.empty((length, n))  # untouched until used
    x, residual, left = np.zeros(n), b, 1.0 if size else 0.0
    kept: list[Vector] = []
    wanted = left > 0
    while wanted:
        columns, (cosines, sines, right) = np.zeros((length, length + 1)), np.zeros((3, length + 1))
        basis[0], right[0], count = residual / (left * size), left * size, 0
        while wanted and count < length:
            from_end = length - count
            directions[count] = (
                kept[-from_end] if from_end <= len(kept) else precondition(basis[count])
            )
            basis[count + 1] = product(directions[count])
            kernels.orthogonalise(basis, count, column := columns[count])
            if not all_finite(column):
                raise Singular
            whole, is_last = norm(column), not column[count + 1] > _DEPENDENT * norm(column)
            kernels.rotate(column, count, cosines, sines, right)
            if column[count] > _DEPENDENT * whole:
                count += 1
                wanted = goes_on(abs(right[count]) / size)
            else:  # the matrix is singular along this direction
                right[count] = 0.0
            if is_last:
                break
        kernels.combine(columns, right, directions, count, correction := np.zeros(n))
        trial = x + correction
        now = norm(after := b - product(trial)) / size
        if not now < left:
            break
        x, residual, left, wanted = trial, after, now, wanted and now > 0
        kept = [*kept, correction][-_KEPT:] if length < n else []
    return x, left
