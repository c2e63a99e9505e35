"""The affine-scaling Newton method: Algorithm 4.3 of Kanzow and Klug 2004, with a line search.

With g and H the gradient and Hessian of f, the optimality conditions in the box are D(x) g = 0 for
a diagonal scaling D. The diagonal matrix S holds g times the derivative of D, and P projects onto
the box. Each iteration takes a Newton step d and stays strictly inside the box:

    (D H + S) d = -D g,
    x <- x + max(sigma, 1 - |P(x + d) - x|) (P(x + d) - x).

The paper's method is local. With `globalise`, the model is made convex, and a line search replaces
any step that fails an Armijo test.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.problem import Minimisation
from sparsebox.bounded.stagnation import OPTIMALITY_DECREASE, ValueStagnation
from sparsebox.core.box import NO_BOUND
from sparsebox.core.constants import FRACTION_TO_BOUNDARY
from sparsebox.core.options import between
from sparsebox.core.stages import NO_STEP
from sparsebox.core.types import Mask, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.line_search.path import Path
from sparsebox.line_search.quasi_wolfe import quasi_wolfe
from sparsebox.sparse.matrices import scaled
from sparsebox_kernels.box import advance_inside, clip_step
from sparsebox_kernels.methods import scalings
from sparsebox_kernels.vectors import dot, norm

_STALL_LIMIT = 30  # Twice projected Newton's, since an interior method only approaches each bound.
_SUFFICIENT_DECREASE = 0.1  # Strict, since the search that replaces a refused step does better.
_MIN_SLOPE_KEPT = 0.1  # Steps that the projection leaves with less of their slope only crawl.
_LARGEST_BARRIER = 1e200  # Products with larger entries of S / D could overflow.


@dataclass(frozen=True)
class AffineNewtonOptions:
    """The defaults are the constants of section 6 of the paper."""

    scaling: Literal["identification", "coleman-li", "heinkenschloss"] = "identification"
    identification: Literal["rho1", "rho2"] = "rho2"
    gamma: float = between(1e-3, 0)
    sigma: float = between(0.9995, 0, 1)
    globalise: bool = True


def affine_newton(problem: Minimisation, start: BoxPoint, options: AffineNewtonOptions) -> None:
    box, point = problem.box, problem.enter(start)
    stagnation = ValueStagnation(problem, point, _STALL_LIMIT)
    step = np.empty(box.size)
    trial: BoxPoint | None
    problem.curvature.truncated.order = 2  # Looser solves would lose the paper's quadratic rate.
    while not stagnation.detected:
        # (S.2), (S.3): solve (D H + S) d = -D g, here in symmetric form.
        d, s = scaling(point, options)
        free = ~box.fixed & (d > 0)
        if options.globalise:
            direction = problem.curvature.step(point, free, _barrier(d, s))
        else:
            direction = _unmodified_step(problem, point, free, d, s)

        # (S.4), (S.5): project the step, and shorten it to stay strictly inside.
        length = math.sqrt(clip_step(point.x, direction, box.lb, box.ub, 1.0, 1.0, step))
        x = problem.buffer()
        advance_inside(point.x, max(options.sigma, 1 - length) * step, box.lb, box.ub, x)
        trial = problem.visit(x)
        if options.globalise:
            trial = _safeguarded(problem, point, trial, dot(point.gradient, direction))
        elif not trial.finite:
            trial = _search(problem, point)
        if trial is None:
            if problem.raise_noise_estimate():
                continue
            problem.monitor.stages.explain(NO_STEP)
            break
        point = trial
        problem.step(point)
        stagnation.record_point(point)


def degenerate(point: BoxPoint, options: AffineNewtonOptions) -> Mask:
    """Estimate the degenerate set A_00 of (11): variables on a bound with a zero multiplier.

    The multiplier estimate is the gradient, signed by the nearer bound.
    """
    box, x, g = point.box, point.x, point.gradient
    residual = norm(np.clip(g, x - box.ub, x - box.lb))
    rho = math.sqrt(residual if options.identification == "rho1" else 2 * residual)
    scalings.degenerate_set(x, g, box.lb, box.ub, rho, found := np.empty(x.size, bool))
    return found & ~box.fixed


def scaling(point: BoxPoint, options: AffineNewtonOptions) -> tuple[Vector, Vector]:
    """Return the diagonals of D and S in the Newton matrix D H + S of (19)."""
    arrays = point.x, point.gradient, point.box.lb, point.box.ub
    d, s = np.empty((2, point.x.size))
    if options.scaling == "identification":
        scalings.identification(*arrays, options.gamma, degenerate(point, options), d, s)
    else:
        scalings.coleman_li_family(*arrays, options.scaling == "heinkenschloss", d, s)
    return d, s


def _barrier(d: Vector, s: Vector) -> Vector:
    """Return S / D, clipped at zero to keep the model convex."""
    return np.clip(s / d, 0.0, _LARGEST_BARRIER)


def _safeguarded(
    problem: Minimisation, point: BoxPoint, trial: BoxPoint, slope: float
) -> BoxPoint | None:
    """Return `trial`, or the line search's point if `trial` fails or that point is lower.

    `slope` is the directional derivative along the Newton direction before its projection.
    """
    if not _descends(problem, point, trial):
        return _search(problem, point)
    # The paper's step is short under negative curvature, or if the projection cuts off most of it.
    cut = dot(point.gradient, trial.x - point.x) > _MIN_SLOPE_KEPT * slope
    if cut or not problem.curvature.seemed_convex:
        other = _search(problem, point)
        if other is not None and other.value < trial.value - problem.noise(trial.value):
            return other
    return trial


def _descends(problem: Minimisation, point: BoxPoint, trial: BoxPoint) -> bool:
    """Whether the paper's step is good enough, as it always is near a solution."""
    if not trial.finite:
        return False
    change, slope = trial.value - point.value, dot(point.gradient, trial.x - point.x)
    if abs(change) <= problem.noise(point.value):
        return trial.optimality < OPTIMALITY_DECREASE * point.optimality
    return change <= _SUFFICIENT_DECREASE * slope < 0


def _search(problem: Minimisation, point: BoxPoint) -> BoxPoint | None:
    """Search along the Coleman-Li direction, which does not run into a bound that is active."""
    box, x, g = problem.box, point.x, point.gradient
    d, s = np.empty((2, x.size))
    scalings.coleman_li_family(x, g, box.lb, box.ub, False, d, s)
    p = problem.curvature.step(point, ~box.fixed & (d > 0), _barrier(d, s))
    inner = box.shrunk_towards(x, FRACTION_TO_BOUNDARY)
    p[np.where(p < 0, inner.lb, inner.ub) == x] = 0.0  # Rounding has left these no room to move.
    if not -math.inf < (slope := dot(g, p)) < 0:
        return None
    trial = quasi_wolfe(Path(problem, point, p, slope, inner), 1.0, NO_BOUND)
    return None if trial is None else trial.point


def _unmodified_step(
    problem: Minimisation, point: BoxPoint, free: Mask, d: Vector, s: Vector
) -> Vector:
    """Solve (D H + S) d = -D g as the paper does, even if the matrix is indefinite."""
    root = np.sqrt(free * d)
    matrix = scaled(problem.hessian(point), root, root, np.where(free, s, 1.0))
    try:
        return root * problem.algebra.factor("newton", matrix)(-root * point.gradient)
    except Singular:
        return np.zeros_like(root)
