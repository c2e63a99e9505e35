"""The start of a minimisation in a box: its first point and its units."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sparsebox.bounded.box_point import BoxPoint, in_units
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.arrays import describe_non_finite
from sparsebox.core.driver import Course
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import Status
from sparsebox.core.types import Vector
from sparsebox.core.verdict import Verdict
from sparsebox.inputs.rescaled import Units
from sparsebox.inputs.units import power_of_two
from sparsebox.verdict.certificate import MINIMUM_RTOL
from sparsebox.verdict.judge import Judge
from sparsebox_kernels.vectors import max_abs


@dataclass
class BoxCourse(Course):
    problem: Minimisation
    sizes: Sizes
    is_warm: bool

    def __post_init__(self) -> None:
        self.monitor = self.problem.monitor

    def default_verdict(self) -> Verdict:
        return Judge(MINIMUM_RTOL, self.problem.certify, eager=self.problem.is_nonlinear_fit)

    def first_point(self) -> tuple[BoxPoint, str]:
        problem = self.problem
        problem.scales = problem.typical(self.sizes)
        if (point := problem.first_point(problem.box.project(self.sizes.start))).finite:
            return point, ""
        point.optimality = np.nan
        if not point.has_gradient:
            point.gradient[:] = np.nan
        fault = describe_non_finite(point.fun, "fun(x)")
        return point, fault or describe_non_finite(point.gradient, "jac(x)") or "fun(x) overflows."

    def prepare(self, point: BoxPoint) -> BoxPoint:
        problem, monitor = self.problem, self.monitor
        if not monitor.solved and (units := problem.units(point, self.sizes)) is not None:
            point = self._rescale(point, units)
        problem.warm_point = point if self.is_warm else None
        point, final = problem.conclude(point)
        monitor.offer(point)
        monitor.check(may_succeed=final)
        return point

    def remark(self, status: Status) -> str:
        return self.problem.remark()

    def _rescale(self, point: BoxPoint, units: Vector) -> BoxPoint:
        """Change to the given units of x, and return `point` in them.

        f is scaled too, to bring the gradient near 1, since some methods' first steps assume that.
        """
        value_unit = power_of_two(np.array([max_abs(units * point.gradient) or 1.0]))[0]
        chosen = Units(units, np.empty(0), float(value_unit))
        for_user = partial(in_units, chosen, self.problem.box)
        self.sizes.units = units
        self.problem.change_units(chosen)
        rescaled = self.problem.first_point(point.x / units)
        least_factor = min((units / value_unit).min(), (1 / units).min())
        self.monitor.change_units(rescaled, for_user, least_factor)
        return rescaled
