"""Leaving a point that meets the KKT conditions but is no minimum.

Conjugate gradients look for a direction d along the active constraints with d^T H d < 0, where H
is the Hessian of the Lagrangian L = f - y . c. If L falls along d or -d by a fair fraction of the
predicted a^2 |d^T H d| / 2, for some step length a, the solve starts again from that point.
"""

from collections.abc import Callable

import numpy as np

from sparsebox.constrained.kkt import KktMatrix, KktSystem
from sparsebox.constrained.kkt_point import KktPoint
from sparsebox.constrained.lagrangian import Lagrangian
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.core.status import Status, Stop
from sparsebox.core.types import EPS, Vector
from sparsebox.inputs.finite_bounds import FiniteBounds
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.iterative.conjugate import CURVATURE_SEARCH_RTOL, conjugate_gradients
from sparsebox.sparse.matrices import column_term_sizes
from sparsebox.verdict.certificate import MINIMUM_RTOL, ROUGH_RTOL
from sparsebox.verdict.minima import VALUE_ROUNDING
from sparsebox_kernels.vectors import dot, max_abs

_MAX_CG_STEPS = 30  # Few are needed, since the shifted KKT matrix is a close preconditioner.
# Relative to max(|x_i|, 1). At the shortest, the change in f still shows above MINIMUM_RTOL.
_STEP_LENGTHS = 0.25 ** np.arange(1, 6)
_ARMIJO = 0.25  # A step must achieve this fraction of the predicted fall.
_MAX_RELEASES = 3  # Only the most promising variables are tried off their bounds.


def leave_saddles(program: Program, descend: Callable[[Evaluation], object]) -> None:
    """Call `descend` from a lower point along negative curvature, while that improves f."""
    monitor = program.monitor
    while True:
        saddle = monitor.best
        assert isinstance(saddle, KktPoint)
        try:
            lower = _off_a_bound(program, saddle)
            is_refuted = lower is not None  # That point is feasible, so the saddle is no answer.
            if not is_refuted and program.may_be_at_saddle and program.has_exact_hessian:
                lower = _along_curvature(program, saddle)
        except (Stop, Singular):  # The check could not finish, so the solution stands.
            return
        if lower is None:
            return
        monitor.begin_again(program.point(lower, np.zeros(lower.c.size)))
        try:
            descend(lower)
        except Stop as stop:
            if stop.status is not Status.SUCCESS:
                raise
        assert monitor.best is not None
        if monitor.solved and monitor.best.fun < saddle.fun - MINIMUM_RTOL * abs(saddle.fun):
            continue
        if is_refuted:
            monitor.begin_again(monitor.best)
        else:
            monitor.keep(saddle)
        return


def _off_a_bound(program: Program, point: KktPoint) -> Evaluation | None:
    """Return a feasible point with a lower f, reached by taking one variable off its bound.

    Where the constraints' gradients vanish, as a product's does at zero, huge multipliers can meet
    the KKT conditions close to a point from which f falls to first order.
    """
    x, box, rows, y = point.x, program.box, program.constraints.box, point.multipliers
    size, jacobian = program.scales.sizes(x), point.values.raw_jacobian
    corner = box.snapped(x, ROUGH_RTOL * size)
    pulled = (corner != x) & (np.sign(point.gradient) == np.sign(corner - x))
    if not pulled.any() or not (landed := program.at(corner)).smooth:
        return None
    # The share of the rows' force on each variable that remains on the bounds.
    support = column_term_sizes(landed.raw_jacobian, y) / column_term_sizes(jacobian, y)
    gains = np.where(pulled & (support < 0.5), np.abs(point.gradient) * size, 0.0)
    for j in np.argsort(-gains)[: min(_MAX_RELEASES, np.count_nonzero(gains))]:
        for length in _STEP_LENGTHS[:2]:
            trial = corner.copy()
            trial[j] -= length * size[j] * np.sign(point.gradient[j])
            moved = program.at(box.project(trial))
            feasible = max_abs(rows.excess(moved.raw_c)) <= point.violation
            wanted = max(_ARMIJO * length * gains[j], ROUGH_RTOL * abs(point.fun))
            if moved.raw_f < point.fun - wanted and feasible and moved.smooth:
                return moved
    return None


def _along_curvature(program: Program, point: KktPoint) -> Evaluation | None:
    """Follow negative curvature to a lower Lagrangian, which f will equal once the rows hold."""
    values, y = point.values, program.scaled_multipliers(point.multipliers)
    if (found := _negative_curvature(program, point, y)) is None:
        return None
    direction, curvature = found
    before, rounding = values.f - dot(y, values.c), VALUE_ROUNDING * abs(values.f)
    for length in _STEP_LENGTHS:
        wanted = max(-0.5 * _ARMIJO * curvature * length**2, MINIMUM_RTOL * abs(values.f), rounding)
        for sign in (1, -1):
            trial = program.at(program.box.project(values.x + sign * length * direction))
            if trial.finite and trial.f - dot(y, trial.c) < before - wanted and trial.smooth:
                return trial
    return None


def _negative_curvature(
    program: Program, point: KktPoint, y: Vector
) -> tuple[Vector, float] | None:
    """A direction along the active constraints, and the Lagrangian's curvature in it."""
    values, bounds, n = point.values, FiniteBounds(program.joint), program.n
    v = np.append(values.x, values.c)
    size = np.maximum(np.abs(v), 1.0)
    w = np.maximum(bounds.along(np.append(program.weight * point.reduced, y)), 0.0)
    gaps = np.maximum(bounds.gaps(v), EPS * size.take(bounds.index))
    barrier = bounds.total(w / gaps)  # Huge at the active bounds, so the direction keeps to them.
    # A factor of the user's that reports no inertia could not show negative curvature.
    role = "kkt" if program.algebra.knows_inertia("kkt") else "saddle"
    hessian, kkt = Lagrangian(program).at(values, y), KktSystem(program, role)
    random, no_rows = np.random.default_rng(0).standard_normal(v.size), np.zeros(y.size)
    factor = kkt.solve(KktMatrix(hessian, values.jacobian, barrier), random, no_rows)[2]
    if not factor.shift:
        return None

    def product(dv: Vector) -> Vector:
        return np.append(hessian.times(dv[:n]), no_rows) + barrier * dv

    def along_constraints(slopes: Vector) -> Vector:
        return factor.solve(-slopes, no_rows)[0]

    found = conjugate_gradients(
        product, along_constraints, random, CURVATURE_SEARCH_RTOL, _MAX_CG_STEPS
    )
    dv = found.negative_curvature
    if dv is None or not 0 < (reach := max_abs(dv[:n] / size[:n])) < np.inf:
        return None
    dx = dv[:n] / reach
    return dx, dot(dx, hessian.times(dx))
