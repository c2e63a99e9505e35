"""Which bounds hold a solution, and which of them only just do.

A solver stops near a solution, and an interior one with no entry on its bound. So the active set
is guessed, and then checked by Newton's step on that face, which gives the gaps and the pressures
to far more digits. A wrong guess is mended as in the primal-dual active-set method.
"""

from typing import NamedTuple

import numpy as np

from sparsebox.core.types import Mask, Vector
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import Singular
from sparsebox.parametric.conditions import Conditions
from sparsebox.parametric.face import Face
from sparsebox.sparse.matrices import term_sizes, times
from sparsebox_kernels.vectors import max_abs

_MOST_GUESSES = 20  # from a solution one or two are enough
# Newton's step is uncertain by this share of itself, if it is found directly and if by iteration.
_STEP_ERROR, _ROUGH_STEP_ERROR = 1e-3, 0.1
# The rounding in a gap, as a share of the largest x, if G is exact and if it is differenced.
_ROUNDING, _NOISE = 1e-11, 1e-8
# K must hold over this share of x, if G is exact and if it is differenced, and over so many steps.
_REACH, _NOISY_REACH, _STEPS = 1e-6, 1e-4, 30
_PLAINLY_LINEAR = 1e-2  # a misfit below this share of the change in G needs no solve to judge it


class Unsettled(Exception):
    """No guess at the active set was confirmed."""


class ActiveSet(NamedTuple):
    face: Face
    weak: Mask  # both the gap to a bound and the pressure on it are zero, as far as can be told
    z: Vector  # after Newton's step on the face


def find_active_set(conditions: Conditions, algebra: LinearAlgebra) -> ActiveSet:
    z, box, matrix = conditions.z, conditions.box, conditions.by_unknowns
    residual, n = conditions.residual(z), conditions.n
    # `inward` points away from the nearer bound. G presses y the other way than it does x.
    inward = np.where(z - box.lb <= box.ub - z, 1.0, -1.0)
    gaps, presses = np.minimum(z - box.lb, box.ub - z), np.append(inward[:n], -inward[n:])
    sizes = term_sizes(matrix, np.ones(z.size))
    may_change = ~box.fixed & (gaps < np.inf) & conditions.complementary
    held = box.fixed | (may_change & (np.where(sizes > 0, sizes, 1.0) * gaps < presses * residual))
    rounding, size = _NOISE if conditions.is_noisy else _ROUNDING, max_abs(z[:n]) or 1.0
    for _ in range(_MOST_GUESSES):
        face, to_bounds = Face(conditions, held, algebra), np.where(held, -inward * gaps, 0.0)
        step = to_bounds + face.roughly(-residual - times(matrix, to_bounds))
        gap, pressure = gaps + inward * step, presses * (residual + times(matrix, step))
        doubt = (_ROUGH_STEP_ERROR if face.iterates else _STEP_ERROR) * np.abs(step)
        doubt += rounding * size + max_abs(step[:n]) ** 2 / size  # the step ignores curvature
        margin = np.where(held, pressure, gap)
        doubt = np.where(held, term_sizes(matrix, doubt), doubt)
        if not (wrong := may_change & (margin < -doubt)).any():
            _check_regularity(conditions, face, residual, max_abs((step - to_bounds)[:n]))
            return ActiveSet(face, ~box.fixed & (margin <= doubt), box.project(z + step))
        held = held ^ wrong
    raise Unsettled


def _check_regularity(conditions: Conditions, face: Face, residual: Vector, error: float) -> None:
    """At a fold, or along a valley, K is regular only by its own error or by the `error` in z.

    Then its linear model fails over a short move along its softest direction.
    """
    z, n, size = conditions.z, conditions.n, max_abs(conditions.z[: conditions.n])
    if not (largest := max_abs(face.softest[:n])):
        return
    reach = _NOISY_REACH if conditions.is_noisy else _REACH
    for unit in (size, 1.0) if 0 < size < 1 else (size or 1.0,):  # x may be zero but for rounding
        length = max(reach * unit, _STEPS * error)
        moved = conditions.box.project(z + length / largest * face.softest)
        change = times(conditions.by_unknowns, moved - z)
        misfit = np.where(face.held, 0.0, conditions.residual(moved) - residual - change)
        if max_abs(misfit) <= _PLAINLY_LINEAR * length / largest:
            return
        if max_abs(face.roughly(misfit)[:n]) < length / 2:
            return
    raise Singular
