"""The interior-point gradient method of Y. Zhang 2004.

With g the gradient of f and d a positive scaling vector, each iteration takes the step

    x <- x - alpha d * g,

where products are entry by entry. The step length alpha comes from a Wolfe search, and goes at most
the fraction tau of the way to the boundary. With h of (8) the distance to the bound that -g points
at, capped at 1, the built-in scalings are d = h^power, from (18), and d = h / (g + r), from (19).
The vector r keeps the denominator positive; its choice here is not from the paper.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.framework import GRADIENT_STALL_LIMIT, first_curvature, longest_step
from sparsebox.bounded.problem import Minimisation
from sparsebox.bounded.stagnation import ValueStagnation
from sparsebox.core.arrays import real_vector
from sparsebox.core.box import NEGLIGIBLE_WIDTH, Box, rounding_width
from sparsebox.core.options import at_least, between, check_choice
from sparsebox.core.stages import NO_STEP
from sparsebox.core.types import TINY, Vector
from sparsebox.line_search.path import Path
from sparsebox.line_search.quasi_wolfe import quasi_wolfe
from sparsebox_kernels.box import step_to_boundary
from sparsebox_kernels.vectors import dot, max_abs, secant_products

_MIN_CURVATURE_FRACTION = 0.1  # Keeps the reciprocal scaling bounded as the gradient vanishes.


@dataclass(frozen=True)
class InteriorGradientOptions:
    scaling: Any = "reciprocal"  # "power", "reciprocal", or scaling(x, gradient)
    power: float = at_least(1.0, 1)
    tau: float = between(0.99, 0, 1)

    def __post_init__(self) -> None:
        if not callable(self.scaling):
            check_choice("options['scaling']", self.scaling, ("power", "reciprocal"))


def interior_gradient(
    problem: Minimisation, start: BoxPoint, options: InteriorGradientOptions
) -> None:
    box, point = problem.box, problem.enter(start)
    stagnation = ValueStagnation(problem, point, GRADIENT_STALL_LIMIT)
    scaling = _scaling(problem, options)
    curvature = first_curvature(point)
    while not stagnation.detected and point.free_gradient > 0:
        # Step (1) forms the direction. A variable that is within rounding of its bound stays put.
        g = point.gradient
        d = scaling(point, curvature)
        gap = box.distance_downhill(point.x, g)
        p = np.where(gap > rounding_width(point.x) + NEGLIGIBLE_WIDTH, -d * g, 0.0)
        if not -np.inf < (slope := dot(g, p)) < 0:
            return

        # Steps (2) and (3) find the step to the boundary, and search short of it.
        to_boundary = options.tau * step_to_boundary(point.x, p, box.lb, box.ub)
        longest = min(to_boundary, longest_step(p, slope, point))
        guess = problem.exact_step(p, slope) or -slope / (curvature * dot(p, p) or np.inf)
        trial = quasi_wolfe(Path(problem, point, p, slope, box), guess or 1.0, longest)
        if trial is None:
            if problem.raise_noise_estimate():
                continue
            problem.monitor.stages.explain(NO_STEP)
            break

        # Step (4) accepts the point. Its secant gives the curvature for the next iteration.
        ss, sy = secant_products(point.x, trial.point.x, g, trial.point.gradient)
        if sy > 0 and ss > 0:
            curvature = sy / ss
        point = trial.point
        problem.step(point)
        stagnation.record_point(point)


def _scaling(
    problem: Minimisation, options: InteriorGradientOptions
) -> Callable[[BoxPoint, float], Vector]:
    def users(point: BoxPoint, _: float) -> Vector:
        given = problem.monitor.call(options.scaling, point.x.copy(), point.gradient.copy())
        d = real_vector(given, "options['scaling'](x, gradient)", point.x.size)
        if not (d >= 0).all():
            k = (d >= 0).argmin()
            raise ValueError(f"options['scaling'] must not be negative, but entry {k} is {d[k]}.")
        return d

    def power(point: BoxPoint, _: float) -> Vector:  # (18)
        unit, h = _standard_form(problem.box, point)
        return unit * unit * h**options.power

    # (19), with r = c + 2 max(-g, 0), so that g + r = |g| + c.
    def reciprocal(point: BoxPoint, curvature: float) -> Vector:
        unit, h = _standard_form(problem.box, point)
        reach = min(1.0, max_abs(h * point.gradient) / curvature) ** 0.5
        c = max(reach, _MIN_CURVATURE_FRACTION) * curvature * unit
        return unit * h / (np.abs(point.gradient) + c + TINY)

    if callable(options.scaling):
        return users
    return power if options.scaling == "power" else reciprocal


def _standard_form(box: Box, point: BoxPoint) -> tuple[Vector, Vector]:
    """Return each variable's unit, min(1, ub - lb), and the vector h of (8) in those units."""
    unit = np.minimum(box.ub - box.lb, 1.0)
    gap = box.distance_downhill(point.x, point.gradient)
    return unit, np.fmin(gap / unit, 1.0)
