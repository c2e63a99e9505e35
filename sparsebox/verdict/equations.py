"""The test for roots and for solutions of complementarity problems; see docs/statuses.md."""

from typing import Any

import numpy as np

from sparsebox.core.types import EPS, Mask, Vector
from sparsebox.sparse.matrices import term_sizes, times
from sparsebox.verdict.judge import CORRECTION, EQUATIONS, GROWN, ROUGH, ROUNDING, Occasion
from sparsebox.verdict.probes import Probes, ratios, room, sizes, unless_constant
from sparsebox_kernels.vectors import max_abs

VANISHED = 1e-12  # of its typical size: a variable below this has vanished
_STRETCH, _VISIBLE = 30, 1e-10  # a move so many times rounding's effect, and this share of x, shows


def root_excess(system: Any, typical: Vector, point: Any, occasion: Occasion) -> float:
    """For a `RootSystem` and one of its points. `typical` is zero where a size is unknown."""
    z = point.z
    # An iterative solve, or a norm that has stopped falling, does not see the smallest variables.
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
    """Each F_i must be small beside its terms (Oettli and Prager 1964), or pin x_i to a bound."""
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
    """Newton's correction must be small beside x, or gain nothing (Deuflhard 2004, section 2.1)."""
    z, start, f = point.z, occasion.start, np.where(pinned, 0.0, point.residual)
    if pinned.all() or (jacobian := system.latest_jacobian(point, occasion.stalled)) is None:
        return 0.0
    if pinned.any():  # the step takes these to their bounds, which the other rows may feel
        gaps = np.where(pinned, np.sign(point.residual) * room(system.box, z, point.residual), 0.0)
        f = np.where(pinned, 0.0, f - times(jacobian, np.where(np.isfinite(gaps), gaps, 0.0)))
    if not f.any():
        return 0.0
    terms, row_norms = term_sizes(jacobian, size), term_sizes(jacobian, np.ones(z.size))

    def largest(values: Vector, scale: Vector) -> float:
        return max_abs(np.where(pinned | (scale == 0), 0.0, values / scale))

    def relative(d: Vector | None) -> float:
        return np.inf if d is None else largest(term_sizes(jacobian, d), terms)

    # Running off along a null vector of J raises the terms, but not J x or the first residual.
    image = np.maximum(np.abs(times(jacobian, z)) - CORRECTION * terms, 0.0)  # J may be inexact
    data = max(largest(start.residual, row_norms), largest(image, row_norms))
    left = float(ratios(np.array(largest(f, row_norms)), EQUATIONS * data))
    if left > 1:  # then rounding may hide an error, which a near-singular J magnifies
        f = f + EPS * terms * np.random.default_rng(0).choice([-1, 1], f.size)
    error = relative(d := system.correction(jacobian, point, pinned, f))
    if error < np.inf and (error > CORRECTION or left > 1):
        # J is regular if its model holds along d, which is stretched to show above rounding.
        stretch = 1.0 if error > ROUGH else max(_STRETCH, _VISIBLE / max(error, EPS))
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
