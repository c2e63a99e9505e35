"""The default test of success for roots and for complementarity problems.

J is the Jacobian of F, s holds the sizes of the variables, w is |x| with a small floor, and L is
the absolute tolerance. |J| v is estimated from random moves of x by about v (see `probes`).

1. Backward error (Oettli and Prager 1964). Each row must satisfy |F| <= min(L, 1e-8 |J| w), or
   the rounding bound |F| <= 4e-14 |J| |x|. After a stall, measured noise is allowed too. In a
   complementarity problem a row also passes if x_i is at the bound that F_i pushes it to.
2. Forward error (Deuflhard 2004, section 2.1). The Newton correction, J d = -F, must satisfy
   |J| |d| <= 1e-6 |J| s, with 1e-3 after a stall. Where J is singular or not square, F must be
   below 1e-8 of F(x0) or of J x, with each row divided by its 1-norm in J.

docs/statuses.md gives the exact inequalities and their special cases.
"""

from typing import Any

import numpy as np

from sparsebox.core.types import EPS, Mask, Vector
from sparsebox.sparse.matrices import term_sizes, times
from sparsebox.verdict.judge import CORRECTION, EQUATIONS, GROWN, ROUGH, ROUNDING, Occasion
from sparsebox.verdict.probes import Probes, ratios, room, sizes, unless_constant
from sparsebox_kernels.vectors import max_abs

# A variable below this fraction of its typical size counts as zero: the test of success does not
# ask for x to be resolved more finely than that.
VANISHED = 1e-12

# To check the linear model along a small Newton correction d, x is moved by at least this multiple
# of d, so that the change in F stands out from rounding, which may be all that d reflects.
_MIN_STRETCH = 30

# The move that checks the linear model along a Newton correction is also stretched to about this
# fraction of the size of x, if it is shorter, so that its effect on F shows above rounding.
_MIN_RELATIVE_MOVE = 1e-10


def root_excess(system: Any, typical: Vector, point: Any, occasion: Occasion) -> float:
    """Return the error at a point of a `RootSystem`, divided by the error allowed.

    `typical` holds the typical size of each variable, or zero where that is unknown.
    """
    z = point.z
    # An iterative linear solve, or a stalled residual norm, cannot resolve the smallest variables.
    # In those cases every typical size counts as at least max |z|.
    blind = occasion.stalled or system.algebra.last_used in ("krylov", "multigrid")
    floor = np.maximum(typical, max_abs(z)) if blind else typical
    size = np.maximum(np.abs(z), VANISHED / EQUATIONS * np.minimum(sizes(z, floor), 1.0))
    backward, pinned = _backward_error(system, typical, point, size, occasion)
    if backward > 1:
        return backward
    size = np.maximum(size, sizes(z, typical))
    return max(backward, _forward_error(system, point, pinned, size, occasion))


def _backward_error(
    system: Any, typical: Vector, point: Any, size: Vector, occasion: Occasion
) -> tuple[float, Mask]:
    """Return the backward error over its allowance, and which rows pin their x_i to a bound.

    Each F_i must be small beside its terms (Oettli and Prager 1964), unless it pins x_i.
    """
    z, f, small = point.z, point.residual, np.abs(point.residual) <= occasion.limit
    probes = Probes(system.residual_at, system.box, z, f, thorough=occasion.stalled)
    fixed = system.fixed_terms(point)
    near = max_abs(z) <= GROWN * max(max_abs(occasion.start.z), max_abs(typical))
    own = np.where((occasion.stalled and near) & (typical > 0), sizes(z, typical), np.abs(z))
    errors = to_bound = np.full(f.size, np.inf)
    if system.complementary:
        gaps = room(system.box, z, f)
        to_bound = ratios(gaps, np.where(gaps <= occasion.limit, EQUATIONS * size, ROUNDING * own))

    def worst() -> float:
        return max_abs(np.fmin(errors, to_bound))

    if small.any():
        allowed = probes.effect(size, EQUATIONS) + EQUATIONS * fixed
        errors = np.where(small, ratios(f, unless_constant(allowed)), np.inf)
    if worst() > 1 and not small.all():
        errors = np.fmin(errors, ratios(f, probes.effect(own, ROUNDING) + ROUNDING * fixed))
    if worst() > 1 and occasion.stalled:
        curved = small * ROUNDING * probes.quadratic_terms(sizes(z, typical))
        left = np.where(np.fmin(errors, to_bound) > 1, np.abs(f) - curved, 0.0)
        errors = np.fmin(errors, ratios(f, probes.noise(own, left) + curved))
    return worst(), to_bound <= np.minimum(errors, 1.0)


def _forward_error(
    system: Any, point: Any, pinned: Mask, size: Vector, occasion: Occasion
) -> float:
    """Return the forward error over its allowance.

    Newton's correction must be small beside x, or gain nothing (Deuflhard 2004, section 2.1).
    """
    z, start, f = point.z, occasion.start, np.where(pinned, 0.0, point.residual)
    if pinned.all() or (jacobian := system.latest_jacobian(point, occasion.stalled)) is None:
        return 0.0
    if pinned.any():
        # The step moves the pinned variables onto their bounds, which changes the other rows of F.
        gaps = np.where(pinned, np.sign(point.residual) * room(system.box, z, point.residual), 0.0)
        f = np.where(pinned, 0.0, f - times(jacobian, np.where(np.isfinite(gaps), gaps, 0.0)))
    if not f.any():
        return 0.0
    terms, row_norms = term_sizes(jacobian, size), term_sizes(jacobian, np.ones(z.size))

    def largest(values: Vector, scale: Vector) -> float:
        return max_abs(np.where(pinned | (scale == 0), 0.0, values / scale))

    def relative(d: Vector | None) -> float:
        return np.inf if d is None else largest(term_sizes(jacobian, d), terms)

    # The residual is compared with J x and with the residual at the start. Unlike the terms
    # |J| |x|, these do not grow when x diverges along a null vector of J.
    image = np.maximum(np.abs(times(jacobian, z)) - CORRECTION * terms, 0.0)  # J may be inexact.
    data = max(largest(start.residual, row_norms), largest(image, row_norms))
    left = float(ratios(np.array(largest(f, row_norms)), EQUATIONS * data))
    if left > 1:
        # The residual is not small beside the data, so rounding may hide an error that a nearly
        # singular J magnifies. A perturbation of the size of rounding reveals it.
        f = f + EPS * terms * np.random.default_rng(0).choice([-1, 1], f.size)
    error = relative(d := system.correction(jacobian, point, pinned, f))
    if error < np.inf and (error > CORRECTION or left > 1):
        # J counts as nonsingular if the linear model holds along d. A small d is stretched, so that
        # its effect shows above rounding.
        stretch = 1.0 if error > ROUGH else max(_MIN_STRETCH, _MIN_RELATIVE_MOVE / max(error, EPS))
        moved = system.box.project(z + stretch * d)
        misfit = system.residual_at(moved) - point.residual - times(jacobian, moved - z)
        if relative(system.correction(jacobian, point, pinned, misfit)) < relative(moved - z) / 2:
            excess = error / (ROUGH if occasion.stalled else CORRECTION)
            if f.size == z.size or excess > 1:
                return excess
    # Where the correction verifies nothing, the residual must be small beside the data.
    if occasion.stalled and max_abs(z) <= GROWN * max_abs(start.z):
        return min(left, largest(point.residual, terms) / ROUNDING)
    return left
