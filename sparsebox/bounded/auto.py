"""The default method for minimisation with bounds."""

from dataclasses import dataclass

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.faces import FaceFinder
from sparsebox.bounded.framework import SearchOptions, projected_search
from sparsebox.bounded.problem import Minimisation
from sparsebox.bounded.projected_interior import ProjectedInteriorOptions, projected_interior
from sparsebox.bounded.projected_newton import NewtonDirections
from sparsebox.bounded.ubopt import UboptOptions, ubopt
from sparsebox.bounded.valleys import Valley
from sparsebox.core.types import Vector
from sparsebox.model.hessians import DENSE_UP_TO
from sparsebox_kernels.paths import NEAR_LOWER, NEAR_UPPER

_UNSETTLED_STEPS = 25  # that change the working set: about the cost of a whole interior solve
_SETTLED = 0.1  # of the root of n, which is about the length of an active set's edge on a grid


@dataclass(frozen=True)
class AutoOptions(UboptOptions):
    cubic_secant: bool = True


def auto(problem: Minimisation, start: BoxPoint, options: AutoOptions) -> None:
    run = problem.monitor.stages.run
    if not problem.objective.second.available:
        run("ubopt", ubopt, problem, start, options)
        if problem.box.size > DENSE_UP_TO:
            return
        start = problem.best()
    directions = _Supervised(problem, options)
    run("projected-newton", directions.run, start)
    if np.isfinite(problem.box.lb).any() or np.isfinite(problem.box.ub).any():
        interior = ProjectedInteriorOptions()
        run("projected-interior", projected_interior, problem, problem.best(), interior)
        directions.allowance = np.inf
        run("projected-newton", directions.run, problem.best())
    if problem.objective.second.available:
        run("ubopt", ubopt, problem, problem.best(), options)


class _Supervised(NewtonDirections):
    """Newton directions, helped to their face, until the working set proves slow to settle."""

    def __init__(self, problem: Minimisation, options: SearchOptions) -> None:
        super().__init__(problem.curvature)
        self._problem, self._options, self._changes = problem, options, problem.box.size
        self._faces, self._valley = FaceFinder(problem), Valley(problem, options)
        self.allowance: float = _UNSETTLED_STEPS

    def run(self, point: BoxPoint) -> None:
        while True:
            point = projected_search(self._problem, point, self, self._options)
            if not self._valley.found:
                return
            point = self._valley.follow(point)

    def at(self, point: BoxPoint) -> tuple[Vector, float] | None:
        if self._valley.found:
            return None
        if self.allowance <= 0 and self._curvature.has_factored:
            self._problem.monitor.stages.explain("the working set is slow to settle")
            return None
        return super().at(point)

    def learn(self, old: BoxPoint, new: BoxPoint) -> None:
        super().learn(old, new)
        self._valley.note(new)
        self._changes = int(np.count_nonzero(old.working != new.working))
        self.allowance -= bool(self._changes)

    def _newton(self, point: BoxPoint) -> Vector:
        settled = self._changes < _SETTLED * point.x.size**0.5
        if settled or (d := self._faces.step(point, self._changes)) is None:
            return super()._newton(point)
        point.flags[d != 0] &= NEAR_LOWER | NEAR_UPPER  # the model releases these
        return d
