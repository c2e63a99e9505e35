"""The bounds on the variables."""

from dataclasses import dataclass

import numpy as np

from sparsebox.core.constants import BOUND_PUSH
from sparsebox.core.lazy import lazy
from sparsebox.core.types import EPS, TINY, Indices, Mask, Vector
from sparsebox_kernels.box import push_inside

NO_BOUND = 1e20  # From here a bound is infinite, as modelling languages mean it.
ROUNDING_WIDTH = 4 * EPS  # A smaller relative difference is only rounding.
NEGLIGIBLE_WIDTH = 1e-200  # Around x = 0, a narrower box would overflow a barrier term.


def rounding_width(x: Vector) -> Vector:
    return ROUNDING_WIDTH * np.abs(x)


@dataclass(frozen=True, eq=False)
class Box:
    lb: Vector
    ub: Vector
    units: Vector | None = None  # of the variables; None if all are 1

    @classmethod
    def stack(cls, *boxes: "Box") -> "Box":
        lower, upper = [box.lb for box in boxes], [box.ub for box in boxes]
        return cls(np.concatenate([np.empty(0), *lower]), np.concatenate([np.empty(0), *upper]))

    @property
    def size(self) -> int:
        return self.lb.size

    @lazy
    def fixed(self) -> Mask:
        return self.lb == self.ub

    def sides(self, part: slice) -> tuple[Vector, Vector]:
        return self.lb[part], self.ub[part]

    def part(self, index: Indices) -> "Box":
        units = None if self.units is None else self.units[index]
        return Box(self.lb[index], self.ub[index], units)

    def project(self, x: Vector) -> Vector:
        return np.minimum(np.maximum(x, self.lb), self.ub)

    def around(self, x: Vector) -> "Box":
        """The box of the steps d for which x + d stays in this box."""
        return Box(self.lb - x, self.ub - x)

    def step_to(self, x: Vector, d: Vector) -> Vector:
        """Return x + d, with each entry that reaches a bound set exactly to that bound."""
        return np.where(d <= self.lb - x, self.lb, np.where(d >= self.ub - x, self.ub, x + d))

    def random_step(self, x: Vector, lengths: Vector, least: float = 0.5, seed: int = 0) -> Vector:
        """A step towards each entry's farther bound, of `least` to 1 times its length.

        A length is first cut to half the way there.
        """
        above, below = self.ub - x, x - self.lb
        step = np.minimum(lengths, np.maximum(above, below) / 2)
        step *= np.random.default_rng(seed).uniform(least, 1.0, x.size)
        return np.where(above >= below, step, -step)

    def excess(self, x: Vector) -> Vector:
        """How far each entry lies above its upper bound, or, if negative, below its lower one."""
        return x - self.project(x)

    def distance_downhill(self, x: Vector, slopes: Vector) -> Vector:
        """Each variable's distance to the bound that it meets by moving against its slope."""
        return np.maximum(np.where(slopes > 0, x - self.lb, self.ub - x), 0.0)

    def coleman_li_term(self, x: Vector, gradient: Vector) -> Vector:
        """The term on a Hessian's diagonal that stops x at its bounds (Coleman and Li 1996)."""
        return np.abs(gradient) / np.maximum(self.distance_downhill(x, gradient), TINY**0.5)

    def largest_finite_bounds(self) -> Vector:
        """The larger magnitude of each variable's finite bounds, or 0 if it has none."""
        lower, upper = np.abs(self.lb), np.abs(self.ub)
        lower[lower == np.inf] = upper[upper == np.inf] = 0.0
        return np.maximum(lower, upper)

    def pinned(self, x: Vector) -> "Box":
        """This box, with the variables whose bounds differ only by rounding fixed at x."""
        thin = self.ub - self.lb <= rounding_width(x) + NEGLIGIBLE_WIDTH
        return Box(np.where(thin, x, self.lb), np.where(thin, x, self.ub)) if thin.any() else self

    def shrunk_towards(self, x: Vector, fraction: float) -> "Box":
        """The box of the points at most `fraction` of the way from x to each bound.

        Where rounding would put a new bound on the old one, the new bound is x instead.
        """
        lb, ub = x + fraction * (self.lb - x), x + fraction * (self.ub - x)
        on_lower, on_upper = (lb <= self.lb) & (lb > -np.inf), (ub >= self.ub) & (ub < np.inf)
        return Box(np.where(on_lower, x, lb), np.where(on_upper, x, ub))

    def snapped(self, x: Vector, reach: Vector | float) -> Vector:
        """Put each entry that is within `reach` of its nearer bound on that bound."""
        below, above = x - self.lb, self.ub - x
        nearer = np.where(below <= above, self.lb, self.ub)
        return np.where(np.minimum(below, above) <= reach, nearer, x)

    def interior(self, x: Vector, margin: float = BOUND_PUSH) -> Vector:
        """Push inside only the entries on or past a bound; return x itself if there are none."""
        stuck = np.flatnonzero((x <= self.lb) | (x >= self.ub))
        if stuck.size == 0:
            return x
        inside = x.copy()
        inside[stuck] = self.part(stuck).pushed_inside(x[stuck], margin)
        return inside

    def pushed_inside(self, x: Vector, margin: float) -> Vector:
        """Keep each entry at least margin * min(max(unit, |bound|), ub - lb) from its bounds."""
        units = np.array((1.0,)) if self.units is None else self.units
        inside = np.empty(x.size)
        push_inside(x, self.lb, self.ub, units, float(margin), inside)
        return inside
