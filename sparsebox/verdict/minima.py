"""The default test of success for minima, with or without bounds and constraints, and for fits.

g is the gradient of the Lagrangian, H its Hessian, s holds the sizes of the variables, and gap is
the distance to the bound that -g points to. The accuracy a is 1e-6 if the optimality is within the
absolute tolerance, and otherwise that of rounding. Variable i is settled if

    |g_i| <= C_i + a (|H| s)_i    or    gap_i <= 1e-12 min(s_i, ub_i - lb_i),

where C allows for cancellation among the terms of g, and |H| s is estimated by `probes`. The
decrease still available from the other variables, and the duality gap G, must be negligible:

    sum_i |g_i| min(s_i, gap_i) + G <= a min(|f|, |grad f|^T s).

docs/statuses.md adds the tests of violation, divergence and Newton's step, and those after a stall.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsebox.core.box import ROUNDING_WIDTH, Box
from sparsebox.core.point import Point
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.model.rescaled import rescaled_box
from sparsebox.sparse.matrices import column_term_sizes, term_sizes
from sparsebox.verdict.judge import (
    DIVERGENCE_RATIO,
    FORWARD_ERROR_RTOL,
    LOOSE_RTOL,
    MINIMUM_RTOL,
    ROUNDING,
    Context,
)
from sparsebox.verdict.probes import Probes, ratio, sizes, unless_constant
from sparsebox_kernels.probing.errors import stationarity_excess, worst_ratio
from sparsebox_kernels.vectors import dot, max_abs, norm

# A decrease in the objective below this fraction of |f| cannot be told from rounding error.
VALUE_ROUNDING = 100 * EPS

# A gradient entry below the smallest normal float has lost its digits, so it counts as zero.
_UNDERFLOW = float(np.finfo(float).tiny)

# If the duality gap is at least this fraction of |f|, the minimum may be zero. The allowance for
# the gap is then not limited to a fraction of |f|.
_LARGE_DUALITY_GAP = 0.1

# A variable counts as on a bound if its distance from it is within this fraction of min(its
# size, ub - lb), plus rounding.
_ACTIVE_BOUND_DISTANCE = 1e-12

# A constraint may be violated by this fraction of its terms (|J| times the sizes of x), up to the
# absolute tolerance. It is a tenth of the accuracy for minima, since a violation is a first-order
# error while the decrease left in f is second-order.
_VIOLATION_RTOL = 0.1 * MINIMUM_RTOL

# A violation below this fraction of the terms |J| |x| passes even above the absolute tolerance,
# since interior steps leave it some way above rounding. It is also the least relative change of x
# used to work out the allowance for the duality gap.
_STRICT_VIOLATION_RTOL = 1e-12


class Stationarity(NamedTuple):
    """The first-order data at x. `gradient` is that of f, and `slopes` that of the Lagrangian."""

    x: Vector
    value: float
    optimality: float
    gradient: Vector
    slopes: Vector
    # Each slope may be this large merely from cancellation among its terms.
    cancelled: Vector | float = 0.0
    # This is the duality gap: the sum of each multiplier times its row's distance from its bound.
    row_gap: float = 0.0


@dataclass(frozen=True)
class MinimumTest:
    """The first-order test of a minimum.

    A variable is settled if its slope is small beside the terms that make it up. The decrease in f
    available from the other variables, each moving by its own size or to its bound, plus that from
    the slack constraints, must be small beside f.
    """

    box: Box
    typical: Vector
    # This is the size 1 in the user's units, converted to the rescaled variables: min(1, 1 / the
    # largest unit). Where x is near zero, it caps the sizes that scale the test of success.
    one: float = 1.0

    def rescaled(self, units: Vector) -> "MinimumTest":
        box = rescaled_box(self.box, units)
        return MinimumTest(box, self.typical / units, min(1, 1 / units.max()))

    def size(self, x: Vector) -> Vector:
        return sizes(x, self.typical, one=self.one)

    def excess(
        self, at: Stationarity, slopes_at: Callable[[Vector], Vector] | None, context: Context
    ) -> float:
        """Return the first-order error divided by the error allowed.

        `slopes_at` gives the Lagrangian's gradient at another x. Its changes estimate |H| s.
        """
        small, stalled = at.optimality <= context.limit, context.stalled
        change, share = MINIMUM_RTOL if small else ROUNDING, context.accuracy(at.optimality)
        size, allowed = self.size(at.x), at.cancelled + _UNDERFLOW
        # A negligible decrease is a fraction of the lesser of |f| and f's first-order terms, since
        # f may include a large constant, or be far smaller than those terms.
        linear = dot(np.abs(at.gradient), size)
        negligible = share * min(abs(at.value), linear) + stalled * VALUE_ROUNDING * abs(at.value)
        excess = self._excess(at, size, allowed, negligible)
        grown = max_abs(at.x) > DIVERGENCE_RATIO * max_abs(context.start.x)
        if slopes_at is None or excess <= (ROUNDING / MINIMUM_RTOL if grown else 1):
            return max(excess, self._divergence(at, context.start, 0.0))
        probes = Probes(slopes_at, self.box, at.x, at.slopes, thorough=stalled)
        reach = size if at.row_gap else probes.short_of_bounds(size)
        own = np.where(self.typical > 0, reach, np.abs(at.x))
        # Each probe of the gradient can only raise the error allowed, so probing ends once the
        # point passes, unless x has grown enough to be diverging.
        for gradient_change in _gradient_changes(
            probes, reach, None if small else own, change, context.limit
        ):
            decrease = negligible + _duality_allowance(
                at, change, linear, dot(gradient_change, size)
            )
            excess = self._excess(at, size, allowed + gradient_change, decrease)
            if excess <= 1 and not grown:
                break
        if excess > 1 and stalled:
            noise = probes.noise(size if small else own)
            excess = self._excess(at, size, allowed + gradient_change + noise, decrease)
        return max(excess, self._divergence(at, context.start, gradient_change * (EPS / change)))

    def violation(self, x: Vector, excess: Vector, jacobian: Matrix, limit: float) -> float:
        """Return the largest ratio of a constraint's violation, `excess`, to that allowed."""
        if not max_abs(excess):
            return 0.0
        size = self.size(x)
        lenient = np.minimum(_VIOLATION_RTOL * term_sizes(jacobian, size), limit)
        strict = _STRICT_VIOLATION_RTOL * term_sizes(jacobian, np.where(self.typical > 0, size, x))
        return worst_ratio(excess, unless_constant(np.maximum(lenient, strict)))

    def correction(self, x: Vector, d: Vector) -> float:
        """Return the largest ratio of Newton's projected step d to a negligible change of x."""
        return worst_ratio(self.box.project(x + d) - x, FORWARD_ERROR_RTOL * self.size(x))

    def _divergence(self, at: Stationarity, start: Point, rounding: Vector | float) -> float:
        """Test for divergence: above 1 if x has grown and f may change much if it grows again."""
        decrease, travel = start.scalars()["fun"] - at.value, at.x - start.x
        if decrease <= 0 or max_abs(at.x) <= DIVERGENCE_RATIO * max_abs(start.x):
            return 0.0
        again = self.box.project(at.x + travel) - at.x
        ahead = abs(dot(at.slopes, again)) + norm(rounding * again)
        behind = max(decrease, dot(np.abs(at.gradient), np.abs(travel)))
        return ahead / (LOOSE_RTOL * behind + VALUE_ROUNDING * abs(at.value))

    def _excess(
        self, at: Stationarity, size: Vector, allowed: Vector | float, negligible: float
    ) -> float:
        """The errors in stationarity are tested singly, and the predicted falls in f as a sum."""
        allowed = allowed if isinstance(allowed, np.ndarray) else np.full(size.size, allowed)
        on_bound, is_sized = (_ACTIVE_BOUND_DISTANCE, ROUNDING_WIDTH), max_abs(size) != 0
        variables = at.x, at.slopes, self.box.lb, self.box.ub, size, allowed
        error, gain = stationarity_excess(*variables, on_bound, float(negligible), is_sized)
        return max(error, gain + ratio(at.row_gap, negligible))


def _gradient_changes(
    probes: Probes, reach: Vector, own: Vector | None, change: float, limit: float
) -> Iterable[Vector]:
    """Estimates of change * |H| reach. Above `limit`, the sizes `own` replace `reach` if given."""
    if own is None or np.array_equal(own, reach):
        return probes.effects(reach, change)
    return [np.maximum(np.minimum(probes.effect(reach, change), limit), probes.effect(own, change))]


def _duality_allowance(at: Stationarity, change: float, linear: float, quadratic: float) -> float:
    """A further negligible decrease: multipliers never quite vanish, though f and its gradient may.

    `linear` is |grad f| . s, and `quadratic` is change * s . |H| s.
    """
    if not at.row_gap:
        return 0.0
    scale = max(change, _STRICT_VIOLATION_RTOL) * linear + quadratic
    vanishing = at.row_gap >= _LARGE_DUALITY_GAP * abs(at.value)
    return MINIMUM_RTOL * (scale if vanishing else min(scale, abs(at.value)))


def fit_slopes(jacobian: Matrix, residual: Vector, size: Vector, stalled: bool) -> Vector:
    """Return the largest |J^T F| allowed, which bounds the cosine between F and each column of J.

    A residual that rounding in x explains counts as zero, so no angle is required of it.
    """
    rounding, residual = ROUNDING * term_sizes(jacobian, size), np.abs(residual)
    excused = rounding * (stalled | (residual <= rounding))
    return column_term_sizes(jacobian, MINIMUM_RTOL * residual + excused)
