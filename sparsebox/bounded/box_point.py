"""A point of a bound-constrained minimisation."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.point import Point
from sparsebox.core.types import Flags, Mask, Vector
from sparsebox.inputs.rescaled import Units
from sparsebox_kernels.methods.paths import WORKING
from sparsebox_kernels.vectors import max_abs

_VALUE_TIE_RTOL = 1e-11  # Closer values of f differ by no more than a very long sum's rounding.

Arrays = tuple[Vector, Vector, Flags]  # x, the gradient and the flags


@dataclass(slots=True, eq=False)
class BoxPoint(Point):
    """A point x with its value, its gradient and the flags of its working set.

    The arrays return to `spare` for reuse when the point is deleted, so keep a reference to the
    point and not just to its arrays.
    """

    value: float
    gradient: Vector
    flags: Flags
    box: Box
    spare: list[Arrays]
    has_gradient: bool = False
    free_gradient: float = np.nan  # the max-norm of the gradient outside the working set

    def __del__(self) -> None:
        if hasattr(self, "spare"):  # Ctrl-C may have struck before the fields were set.
            self.spare.append((self.x, self.gradient, self.flags))

    @property
    def finite(self) -> bool:
        return abs(self.value) < np.inf and self.free_gradient < np.inf

    @property
    def working(self) -> Mask:
        return self.flags >= WORKING

    def face(self) -> tuple[Mask, Vector]:
        """Return the mask of free variables, and Coleman and Li's diagonal term for them."""
        g, box = self.gradient, self.box
        free = ~self.working & ~box.fixed & (box.distance_downhill(self.x, g) > 0)
        return free, np.where(free, box.coleman_li_term(self.x, g), 0.0)

    def beats(self, other: Point, start: Point) -> bool:
        assert isinstance(other, BoxPoint) and isinstance(start, BoxPoint)
        differs = abs(self.value - other.value) > _VALUE_TIE_RTOL * abs(other.value)
        if differs or self.value > start.value:
            return self.value < other.value
        return self.optimality <= other.optimality

    def scalars(self) -> dict[str, float]:
        return {"optimality": self.optimality, "fun": self.value}

    def fields(self) -> dict[str, Any]:
        g = self.gradient
        held = (g >= self.x - self.box.lb) | (g <= self.x - self.box.ub)
        return Point.fields(self) | {
            "jac": g.copy(),
            "constr_violation": 0.0,
            "multipliers": [],
            "bound_multipliers": np.where(held, -g, 0.0),
        }


def in_units(units: Units, box: Box, point: BoxPoint) -> BoxPoint:
    """Convert a point of the rescaled problem to the user's units."""
    x, gradient = units.x * point.x, units.objective * point.gradient / units.x
    optimality = max_abs(np.clip(gradient, x - box.ub, x - box.lb))
    value = units.objective * point.value
    return BoxPoint(x, value, optimality, value, gradient, point.flags, box, [], True)


def flat_curvature(point: BoxPoint, b: Vector) -> float:
    """Return the curvature c at which the step b / c moves x by about its own size.

    It stands in for the Hessian where that is zero or unusable.
    """
    return max_abs(b) / max(1.0, max_abs(point.x))
