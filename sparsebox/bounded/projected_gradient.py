"""The projected gradient method: Algorithm 3 of Zhang 2023 with the direction d = -g / c.

Here g is the gradient outside the working set, and c = s.y / s.s is Barzilai and Borwein's estimate
of the curvature, from the last changes s in x and y in the gradient.
"""

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.framework import Directions, SearchOptions, first_curvature, projected_search
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.types import Vector
from sparsebox_kernels.vectors import secant_products


def projected_gradient(problem: Minimisation, start: BoxPoint, options: SearchOptions) -> None:
    projected_search(problem, start, SteepestDescent(), options)


class SteepestDescent(Directions):
    """Gives the negative gradient, scaled so that a unit step is Barzilai and Borwein's."""

    def __init__(self) -> None:
        self._curvature = 0.0

    def at(self, point: BoxPoint) -> tuple[Vector, float]:
        return point.gradient, -1 / (self._curvature or first_curvature(point))

    def learn(self, old: BoxPoint, new: BoxPoint) -> None:
        ss, sy = secant_products(old.x, new.x, old.gradient, new.gradient)
        if sy > 0 and ss > 0:
            self._curvature = sy / ss

    def reset(self) -> bool:
        known, self._curvature = self._curvature, 0.0
        return known > 0
