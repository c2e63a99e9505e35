"""A point of a nonlinear program, and its distance from the KKT conditions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.point import Point
from sparsebox.core.types import Vector
from sparsebox.model.rescaled import Units
from sparsebox_kernels.box import largest_excess, largest_product
from sparsebox_kernels.vectors import max_abs

FEASIBLE = 1e-6  # the usual tolerance: smaller violations rank alike
_NEAR_SOLUTION = 100 * FEASIBLE  # in optimality


@dataclass(slots=True, eq=False)
class KktPoint(Point):
    """Before any weighting, with gradient + J^T multipliers = reduced."""

    violation: float
    c: Vector
    gradient: Vector
    reduced: Vector
    multipliers: Vector
    box: Box
    split: Callable[[Vector], list[Vector]]
    values: Any  # which has the Jacobian

    @classmethod
    def of(
        cls,
        x: Vector,
        f: float,
        c: Vector,
        gradient: Vector,
        reduced: Vector,
        multipliers: Vector,
        boxes: tuple[Box, Box],
        split: Callable[[Vector], list[Vector]],
        values: Any,
    ) -> "KktPoint":
        """`boxes` holds the bounds on x and on c."""
        box, rows = boxes
        violation = largest_excess(c, rows.lb, rows.ub)
        dual = max(dual_error(box, x, -reduced), dual_error(rows, c, multipliers))
        optimality = max(dual / max(1.0, max_abs(gradient)), violation)
        return cls(
            x, f, optimality, violation, c, gradient, reduced, multipliers, box, split, values
        )

    def beats(self, other: Point, start: Point) -> bool:
        assert isinstance(other, KktPoint)
        return self._rank() <= other._rank()

    def scalars(self) -> dict[str, float]:
        return {"optimality": self.optimality, "fun": self.fun, "constr_violation": self.violation}

    def fields(self) -> dict[str, Any]:
        held = _room(self.box, self.x, -self.reduced) < 1
        return Point.fields(self) | {
            "jac": self.gradient.copy(),
            "constr_violation": self.violation,
            "multipliers": self.split(self.multipliers),
            "bound_multipliers": np.where(held, -self.reduced, 0.0),
        }

    def _rank(self) -> tuple[float, float, float]:
        """Near a solution optimality decides; elsewhere feasibility does, and then f."""
        return min(self.optimality, _NEAR_SOLUTION), max(self.violation, FEASIBLE), self.fun


def in_units(units: Units, boxes: tuple[Box, Box], p: KktPoint) -> KktPoint:
    """A point of the rescaled problem, as the user sees it."""
    slope, price = units.objective / units.x, units.objective / units.rows
    functions = units.x * p.x, units.objective * p.fun, units.rows * p.c
    slopes = slope * p.gradient, slope * p.reduced, price * p.multipliers
    return KktPoint.of(*functions, *slopes, boxes, p.split, None)


def dual_error(box: Box, values: Vector, multipliers: Vector) -> float:
    """The largest multiplier times its distance, 1 at most, from the bound its sign points to."""
    return largest_product(values, multipliers, box.lb, box.ub)


def _room(box: Box, values: Vector, multipliers: Vector) -> Vector:
    room = np.where(multipliers > 0, box.ub - values, values - box.lb)
    room[box.fixed] = 0.0
    return room
