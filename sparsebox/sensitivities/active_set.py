"""Identifying the active bounds of a solution, and those that are only weakly active.

A solver stops near a solution, and an interior method leaves no entry on its bound. So the active
set is guessed, and checked by Newton's step d, which gives the distances to the bounds and the
multipliers to far more digits. With G, z and K = dG/dz as in `conditions`, d solves

    (G + K d)_i = 0    if z_i is free,    z_i + d_i = its bound    if z_i is held.

The guess is right if each free z_i + d_i is within its bounds, and each held entry's multiplier,
(G + K d)_i, has the right sign. Entries that fail change sides, as in the primal-dual active-set
method. A bound is weakly active if that distance or multiplier is within its estimated error of 0.
"""

from typing import NamedTuple

import numpy as np

from sparsebox.core.constants import SUM_ROUNDING
from sparsebox.core.types import Mask, Vector
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import Singular
from sparsebox.sensitivities.conditions import Conditions
from sparsebox.sensitivities.face import Face
from sparsebox.sparse.matrices import term_sizes, times
from sparsebox_kernels.vectors import dot, max_abs

_MAX_ACTIVE_SET_ITERATIONS = 60  # One or two do, unless many bounds are only just active or not.
_DIRECT_STEP_ERROR = 1e-3  # The relative error assumed in each entry of a factored Newton step.
_ITERATIVE_STEP_ERROR = 0.1  # An iterative solve gives about one digit.
_RESIDUAL_NOISE = 1e-9  # The error of a differenced G, relative to max|x| times |K|'s row sums.
_PROBE_LENGTH = 1e-6  # At a regular solution, G is linear over this fraction of the size of x.
_NOISY_PROBE_LENGTH = 1e-4  # A differenced G needs a longer move.
_PROBE_ERROR_MULTIPLE = 30  # The move must far exceed the solution's own error.
_LINEARITY_RTOL = 1e-2  # So good a fit of the linear model spares a further iterative solve.


class Unsettled(Exception):
    """No guess at the active set was confirmed."""


class ActiveSet(NamedTuple):
    face: Face
    weak: Mask  # the entries whose distance to a bound and multiplier are both zero, within error
    step: Vector  # Newton's, with the active entries held on their bounds
    residual: Vector  # G before that step


def find_active_set(conditions: Conditions, algebra: LinearAlgebra) -> ActiveSet:
    z, box, matrix, n = conditions.z, conditions.box, conditions.by_unknowns, conditions.n
    residual = conditions.residual(z)
    sizes = term_sizes(matrix, np.ones(z.size))
    sizes[sizes == 0] = 1.0
    # At an active bound, G has the sign of `inward` for an entry of x, and the opposite for y.
    inward = np.where(z - box.lb <= box.ub - z, 1.0, -1.0)
    signs = np.append(inward[:n], -inward[n:])
    gaps = np.minimum(z - box.lb, box.ub - z)
    may_change = ~box.fixed & (gaps < np.inf) & conditions.complementary
    held = box.fixed | (may_change & (sizes * gaps < signs * residual))
    rounding = _rounding(conditions, sizes)
    tried = set()
    for _ in range(_MAX_ACTIVE_SET_ITERATIONS):
        face = Face(conditions, held, algebra)
        to_bounds = np.where(held, -inward * gaps, 0.0)
        step = to_bounds + face.solve_loosely(-residual - times(matrix, to_bounds))
        # A held entry needs a multiplier of the right sign, and a free one must stay in the box.
        margins = np.where(held, signs * (residual + times(matrix, step)), gaps + inward * step)
        doubt = (_ITERATIVE_STEP_ERROR if face.iterates else _DIRECT_STEP_ERROR) * np.abs(step)
        doubt = np.where(held, term_sizes(matrix, doubt) + rounding, doubt + rounding / sizes)
        # After a direct solve even a doubtful violation counts, unless this set has been tried.
        is_cycling = held.tobytes() in tried
        wrong = may_change & (margins < (-doubt if face.iterates or is_cycling else 0.0))
        if not wrong.any():
            return ActiveSet(face, ~box.fixed & (margins <= doubt), step, residual)
        tried.add(held.tobytes())
        if is_cycling:  # Only the worst entry changes sides.
            wrong = np.arange(z.size) == np.where(wrong, margins / doubt, 0.0).argmin()
        held = held ^ wrong
    raise Unsettled


def _rounding(conditions: Conditions, row_sums: Vector) -> Vector:
    """The error in each entry of G."""
    z = conditions.z
    if conditions.is_noisy:
        return _RESIDUAL_NOISE * row_sums * (max_abs(z[: conditions.n]) or 1.0)
    if conditions.complementary:
        return SUM_ROUNDING * term_sizes(conditions.by_unknowns, z)
    return SUM_ROUNDING * (row_sums * np.abs(z))


def check_regularity(conditions: Conditions, found: ActiveSet) -> None:
    """Raise `Singular` if the solution is at a fold, or is one of a continuum of solutions.

    There K is nonsingular only through its own error or the error in z. The linear model of G then
    fails over any move longer than that error, along the direction in which K is nearest to
    singular. Several lengths are tried, since the scale on which G is nonlinear is unknown.
    """
    z, n, face = conditions.z, conditions.n, found.face
    if not (largest := max_abs(face.softest[:n])):
        return
    direction = face.softest / largest
    reach = _NOISY_PROBE_LENGTH if conditions.is_noisy else _PROBE_LENGTH
    error = abs(dot(found.step[:n], direction[:n])) / dot(direction[:n], direction[:n])
    own = np.abs(z[:n]) / np.abs(direction[:n])
    for unit in (max_abs(z[:n]) or 1.0, own[own > 0].min(initial=1.0), 1.0):
        length = max(reach * unit, _PROBE_ERROR_MULTIPLE * error)
        moved = conditions.box.project(z + length * direction)
        change = np.where(face.held, 0.0, times(conditions.by_unknowns, moved - z))
        misfit = np.where(face.held, 0.0, conditions.residual(moved) - found.residual - change)
        if face.iterates and max_abs(misfit) < _LINEARITY_RTOL * max_abs(change):
            return
        if max_abs(face.solve_loosely(misfit)[:n]) < max_abs((moved - z)[:n]) / 2:
            return
    raise Singular
