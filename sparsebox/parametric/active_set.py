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
from sparsebox_kernels.vectors import dot, max_abs

_MOST_GUESSES = 60  # One or two are enough, unless many bounds are only just active or inactive.
# Newton's step is uncertain by this share of itself, if it is found directly and if by iteration.
_STEP_ERROR, _ROUGH_STEP_ERROR = 1e-3, 0.1
# G is uncertain by this share of its terms, if it is exact and if it is made of differences.
_ROUNDING, _NOISE = 1e-14, 1e-9
# K must hold over this share of x, if G is exact and if it is differenced, and over so many steps.
_REACH, _NOISY_REACH, _STEPS = 1e-6, 1e-4, 30
_PLAINLY_LINEAR = 1e-2  # a misfit below this share of the change in G needs no solve to judge it


class Unsettled(Exception):
    """No guess at the active set was confirmed."""


class ActiveSet(NamedTuple):
    face: Face
    weak: Mask  # both the gap to a bound and the pressure on it are zero, as far as can be told
    step: Vector  # Newton's, on the face
    residual: Vector  # G before that step


def find_active_set(conditions: Conditions, algebra: LinearAlgebra) -> ActiveSet:
    z, box, matrix, n = conditions.z, conditions.box, conditions.by_unknowns, conditions.n
    residual, sizes = conditions.residual(z), term_sizes(matrix, np.ones(z.size))
    sizes[sizes == 0] = 1.0
    # `inward` points away from the nearer bound. G presses y the other way than it does x.
    inward = np.where(z - box.lb <= box.ub - z, 1.0, -1.0)
    gaps, presses = np.minimum(z - box.lb, box.ub - z), np.append(inward[:n], -inward[n:])
    may_change = ~box.fixed & (gaps < np.inf) & conditions.complementary
    held, tried = box.fixed | (may_change & (sizes * gaps < presses * residual)), set()
    terms = term_sizes(matrix, z) if conditions.complementary else sizes * np.abs(z)
    rounding = (
        _NOISE * sizes * (max_abs(z[:n]) or 1.0) if conditions.is_noisy else _ROUNDING * terms
    )
    for _ in range(_MOST_GUESSES):
        face, to_bounds = Face(conditions, held, algebra), np.where(held, -inward * gaps, 0.0)
        step = to_bounds + face.roughly(-residual - times(matrix, to_bounds))
        # A held entry must be pressed against its bound, and a free one must keep off it.
        margins = np.where(held, presses * (residual + times(matrix, step)), gaps + inward * step)
        doubt = (_ROUGH_STEP_ERROR if face.iterates else _STEP_ERROR) * np.abs(step)
        doubt = np.where(held, term_sizes(matrix, doubt) + rounding, doubt + rounding / sizes)
        wrong, weak = may_change & (margins < 0), ~box.fixed & (margins <= doubt)
        plainly_wrong, is_cycling = wrong & (margins < -doubt), held.tobytes() in tried
        # After an exact step even a slight fault counts, unless mending it has led back here.
        if not (wrong := plainly_wrong if face.iterates or is_cycling else wrong).any():
            return ActiveSet(face, weak, step, residual)
        tried.add(held.tobytes())
        worst = np.arange(z.size) == np.where(wrong, margins / doubt, 0.0).argmin()
        held = held ^ (worst if is_cycling else wrong)
    raise Unsettled


def check_regularity(conditions: Conditions, found: ActiveSet) -> None:
    """At a fold, or along a valley, K is regular only by its own error or by the error in z.

    Then its linear model fails over any move along its softest direction that is longer than that
    error. Several lengths are tried, since the scale on which G bends is unknown.
    """
    z, n, face = conditions.z, conditions.n, found.face
    if not (largest := max_abs(face.softest[:n])):
        return
    direction, reach = face.softest / largest, _NOISY_REACH if conditions.is_noisy else _REACH
    error = abs(dot(found.step[:n], direction[:n])) / dot(direction[:n], direction[:n])
    own = np.abs(z[:n]) / np.abs(direction[:n])
    for unit in (max_abs(z[:n]) or 1.0, own[own > 0].min(initial=1.0), 1.0):
        length = max(reach * unit, _STEPS * error)
        moved = conditions.box.project(z + length * direction)
        change = np.where(face.held, 0.0, times(conditions.by_unknowns, moved - z))
        misfit = np.where(face.held, 0.0, conditions.residual(moved) - found.residual - change)
        if face.iterates and max_abs(misfit) < _PLAINLY_LINEAR * max_abs(change):
            return
        if max_abs(face.roughly(misfit)[:n]) < max_abs((moved - z)[:n]) / 2:
            return
    raise Singular
