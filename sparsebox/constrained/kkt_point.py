"""A point of a nonlinear program, and its distance from the KKT conditions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.point import Point
from sparsebox.core.types import Vector
from sparsebox.inputs.rescaled import Units
from sparsebox_kernels.methods.kkt import kkt_errors
from sparsebox_kernels.vectors import max_abs

FEASIBILITY_TOL = 1e-6  # Counts as feasible whatever `tol` is, but not in the test of success.
_NEAR_SOLUTION = 100 * FEASIBILITY_TOL  # Below this KKT error, points are ranked by it alone.


@dataclass(slots=True, eq=False)
class KktPoint(Point):
    """A point whose values carry no scaling weights; reduced = gradient + J^T multipliers."""

    violation: float
    c: Vector
    gradient: Vector
    reduced: Vector
    multipliers: Vector
    box: Box
    split: Callable[[Vector], list[Vector]]
    values: Any  # the `Evaluation` at x, which holds the Jacobian, or None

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
        violation, by_rows = kkt_errors(c, multipliers, 1.0, rows.lb, rows.ub)
        dual = max(kkt_errors(x, reduced, -1.0, box.lb, box.ub)[1], by_rows)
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
        held = self.box.distance_downhill(self.x, self.reduced) < 1
        return Point.fields(self) | {
            "jac": self.gradient.copy(),
            "constr_violation": self.violation,
            "multipliers": self.split(self.multipliers),
            "bound_multipliers": np.where(held, -self.reduced, 0.0),
        }

    def _rank(self) -> tuple[float, float, float]:
        """Near a solution optimality decides; elsewhere feasibility does, and then f."""
        return min(self.optimality, _NEAR_SOLUTION), max(self.violation, FEASIBILITY_TOL), self.fun


def in_units(units: Units, boxes: tuple[Box, Box], point: KktPoint) -> KktPoint:
    """Convert a point of the rescaled problem to the user's units."""
    x, f, c = units.x * point.x, units.objective * point.fun, units.rows * point.c
    slope, price = units.objective / units.x, units.objective / units.rows
    gradient, reduced = slope * point.gradient, slope * point.reduced
    multipliers = price * point.multipliers
    return KktPoint.of(x, f, c, gradient, reduced, multipliers, boxes, point.split, None)
