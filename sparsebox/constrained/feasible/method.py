"""Algorithm A of Tits, Waechter, Bakhtiari, Urban and Lawrence 2002, with section 5's settings.

Each equality c_j = 0 is relaxed to c_j >= 0, signed so that the start satisfies it. The method is
then a feasible primal-dual iteration on the exact penalty problem

    minimise f_rho = f + rho * sum(c_j)  subject to  gaps >= 0,

where `gaps` holds those c_j and the inequalities d_j, with multipliers z. The paper's system L is
Newton's for stationarity and gaps * z = mu. The "plain" step dx0 solves it with mu = 0. The
"tilted" step dx mixes dx0 with the step for mu = ||dx0||^NU * z, which points into the interior.
The search follows the arc x + a dx + a^2 bend, where `correction` is a second-order correction.
The penalty parameter rho rises until the equalities are active at the solution.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsebox.constrained.infeasibility import diagnose
from sparsebox.constrained.kkt import KktFactor, KktMatrix, KktSystem
from sparsebox.constrained.lagrangian import Hessian, Lagrangian, gradient
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.core.box import Box
from sparsebox.core.constants import MERIT_ROUNDING
from sparsebox.core.stages import NO_STEP
from sparsebox.core.stagnation import Stagnation
from sparsebox.core.status import Status
from sparsebox.core.types import Mask, Vector
from sparsebox.inputs.finite_bounds import FiniteBounds
from sparsebox.linalg.backend import Singular
from sparsebox.sparse.matrices import rounding_errors
from sparsebox_kernels.vectors import dot, max_abs, norm

# A step must lower the penalised objective by this fraction of the decrease that its slope predicts
# (the Armijo constant; Tits et al., section 5).
XI = 1e-4
# The arc search multiplies the step length by this factor after each failed trial (Tits et al.,
# section 5).
ETA = 0.8
# The penalty parameter rho rises if the relative step is at most this (or an equality's violation
# has grown very large), some equality's multiplier is below this, and no multiplier is below minus
# this. The first rho makes every equality's multiplier at least this. It is gamma_1, gamma_2 and
# gamma_3 of Tits et al., section 5.
GAMMA = 1.0
# The barrier parameters are the multipliers times min(||dx0||, _MAX_TILT_NORM) to this power, where
# dx0 is the Newton step without a barrier (Tits et al., section 5).
NU = 3.0
# The step that is tilted into the interior keeps at least this fraction of the slope of the Newton
# step without a barrier (Tits et al., section 5).
THETA = 0.8
# Each increase multiplies the penalty parameter rho by this factor (Tits et al., section 5). The
# first rho is rounded up to a power of it.
DELTA = 2.0
# The second-order correction aims active constraints at the gap psi, which is at least ||dx|| to
# this power unless half the present gap is less (Tits et al., section 5).
TAU = 2.5
# The second-order correction aims active constraints at the gap max(||dx||^TAU, r^KAPPA ||dx||^2),
# or at half the present gap if that is less. Here r is the largest relative change of an active
# multiplier (Tits et al., section 5).
KAPPA = 0.5
# After a step, the multipliers are raised to at least this, or to ||dx||^2 if that is less and no
# multiplier is at or below minus its gap (Tits et al., section 5 and Remark 2). In a warm start,
# the first multipliers of the inequalities are at least this.
W_MIN = 1e-4
# After a step, the multipliers are capped at this (Tits et al., section 5). The method gives up if
# the equalities' penalty parameter rho reaches it.
W_MAX = 1e20
# In a cold start, the first multipliers of the inequalities are at least this (Tits et al., section
# 5).
FIRST_Z = 0.1
# A step longer than (1 + max|x|) divided by this shows a nearly singular Hessian, which is then
# shifted by at least this amount (the value is from Tits et al., section 5).
LEAST_CURVATURE = 1e-5
# In the barrier parameters ||dx0||^3 * z, the norm is capped at this. A larger barrier term would
# drown the Newton step dx0 in rounding error.
_MAX_TILT_NORM = 1e4
# A step with a norm above this gets no second-order correction, so that its powers stay finite.
_MAX_CORRECTED_NORM = 1e30
# In the first iteration, the gaps are raised to at least this before they serve as divisors, since
# the start may lie on the boundary.
_MIN_FIRST_GAP = 1e-8
# After the first iteration, the gaps and multipliers are raised to at least this, so that no
# division is by zero.
_MIN_DIVISOR = 1e-30
# This is added to the diagonal of the least-squares system for the first multipliers, to make it
# nonsingular.
_LEAST_SQUARES_SHIFT = 1e-8
# The second-order correction weights active constraints by this penalty, which holds them as
# equalities to rounding error. The inactive ones are weighted by its reciprocal.
_CORRECTION_PENALTY = 1e14
# The penalty parameter rho normally rises only when the Newton step is short. If an equality's
# violation exceeds this multiple of (1 + the largest one at the start), rho may rise despite a long
# step, since the penalised problem may be unbounded.
_MAX_VIOLATION_GROWTH = 1e3
# The arc search tries at most this many steps. The last is about 1e-19 of the first, which is below
# any rounding error.
_MAX_TRIALS = 200
# The method gives up after this many iterations without progress in the KKT error. The limit is
# generous, since no fallback follows a method that the user chose by name.
_STALL_LIMIT = 300


@dataclass(slots=True)
class _Step:
    x: Vector
    z: Vector  # These are the new multipliers, z + dz.


class _Model(NamedTuple):
    """What the steps at one iterate share."""

    gaps: Vector
    hessian: Hessian
    factor: KktFactor


class FeasibleInterior:
    """The state of Algorithm A.

    `_bounds` lists the paper's inequalities d_j >= 0 and its relaxed equalities c_j >= 0. `_z`
    holds the multipliers of both, which the paper calls z and y.
    """

    def __init__(self, program: Program, values: Evaluation) -> None:
        """The start must satisfy the inequalities."""
        self._program, self._at, self._lagrangian = program, values, Lagrangian(program)
        n, rows = program.n, program.rows
        # Remark 3 (ii): each equality keeps the side that it starts on.
        lb = np.where(rows.fixed & (values.c < rows.lb), -np.inf, rows.lb)
        ub = np.where(rows.fixed & (values.c >= rows.lb), np.inf, rows.ub)
        relaxed = Box(np.append(program.box.lb, lb), np.append(program.box.ub, ub))
        self._bounds, movable = FiniteBounds(relaxed), (~relaxed.fixed).astype(float)
        self._kkt, self._arc_kkt = (KktSystem(program, role, movable) for role in ("kkt", "arc"))
        self._is_equality = np.append(np.zeros(n, bool), rows.fixed)[self._bounds.index]
        self._penalty_rows = self._bounds.spread(self._is_equality.astype(float))[n:]
        self._far = _MAX_VIOLATION_GROWTH * (1 + max_abs((values.c - rows.lb)[rows.fixed]))
        self._rho, self._z = 1.0, np.ones(self._bounds.size)

    def run(self, warm_y: Vector | None) -> Status:
        try:
            self._choose_multipliers(warm_y)
            self._iterate()
        except Singular:
            self._program.monitor.stages.explain("the KKT matrix is singular")
        return diagnose(self._program, self._at)

    def _iterate(self) -> None:
        stagnation, least_gap = Stagnation(math.inf, _STALL_LIMIT), _MIN_FIRST_GAP
        explain = self._program.monitor.stages.explain
        while not stagnation.detected:
            # Steps 1 i and ii find the Newton step without a barrier, and raise rho if need be.
            if (found := self._plain_step(least_gap)) is None:
                return explain("no penalty makes the equalities hold")
            (plain, model), least_gap = found, _MIN_DIVISOR
            step = self._tilted(plain, model)  # Steps 1 iii to v tilt the step inwards.
            # Step 1 vi finds the set J of constraints whose multipliers are clearly negative.
            leaving = step.z <= -model.gaps
            # Step 1 vii corrects the step for the constraints' curvature, unless some multiplier is
            # clearly negative.
            correction = 0 * step.x if leaving.any() else self._second_order(step, model)
            moved = self._arc_search(step.x, correction, leaving)  # Step 2 searches along the arc.
            self._at, z = moved or self._at, step.z if moved else plain.z
            point = self._program.step(self._at, self._y(np.maximum(z, 0.0)))
            if moved is None:
                return explain(NO_STEP)
            # Step 3 keeps the new multipliers positive, with the lower limit of Remark 2.
            floor = W_MIN if leaving.any() else min(W_MIN, dot(step.x, step.x))
            self._z = np.clip(step.z, max(floor, _MIN_DIVISOR), W_MAX)
            stagnation.record(point.optimality)

    def _gaps_at(self, x: Vector, c: Vector) -> Vector:
        return self._bounds.gaps(np.append(x, c))

    def _y(self, z: Vector) -> Vector:
        """The multipliers of the original problem (Proposition 3)."""
        return self._bounds.spread(z)[self._program.n :] - self._rho * self._penalty_rows

    def _penalised_gradient(self) -> Vector:
        return self._at.g + self._rho * (self._at.jacobian.T @ self._penalty_rows)

    def _choose_multipliers(self, warm_y: Vector | None) -> None:
        at, bounds, m = self._at, self._bounds, self._at.c.size
        if warm_y is None:  # Estimate the multipliers by least squares.
            barrier = bounds.total(np.ones(bounds.size)) + _LEAST_SQUARES_SHIFT
            dual = np.append(at.g, np.zeros(m))
            matrix = KktMatrix(self._lagrangian.zero(at), at.jacobian, barrier)
            dv = self._kkt.solve(matrix, dual, np.zeros(m))[0]
            z, floor = -bounds.along(dv), FIRST_Z
        else:
            z, floor = bounds.along(np.append(at.g - at.jacobian.T @ warm_y, warm_y)), W_MIN
        needed = max(1.0, (GAMMA - z[self._is_equality]).max(initial=1.0))
        self._rho = DELTA ** math.ceil(math.log(needed, DELTA))
        self._z = np.where(self._is_equality, z + self._rho, np.maximum(z, floor))

    def _plain_step(self, least_gap: float) -> tuple[_Step, _Model] | None:
        """Solve the system L with mu = 0, and raise rho until the equalities look set to hold."""
        at, equal = self._at, self._is_equality
        gaps = np.maximum(self._gaps_at(at.x, at.c), least_gap)
        hessian = self._lagrangian.at(at, self._y(self._z))
        # If rho is too small, the penalised problem may be unbounded, and the steps never become
        # short. So a large violation of an equality lets rho rise too.
        diverging = gaps[equal].max(initial=0) > self._far
        while self._rho < W_MAX:
            step, factor = self._factor(gaps, hessian, 0.0)
            if factor.shift > 0:  # Section 5 uses twice the shift that the inertia needs.
                step, factor = self._factor(gaps, hessian, 2 * factor.shift)
            elif max_abs(step.x) > (1 + max_abs(at.x)) / LEAST_CURVATURE:
                # The inertia needed no shift, but so long a step shows a nearly singular Hessian. A
                # small shift is added.
                step, factor = self._factor(gaps, hessian, LEAST_CURVATURE)
            near = diverging or norm(step.x / np.maximum(np.abs(at.x), 1.0)) <= GAMMA
            if not (near and (step.z[equal] < GAMMA).any() and step.z.min() >= -GAMMA):
                return step, _Model(gaps, hessian, factor)
            # The equalities' multipliers rise with rho, so that y stays the same (Remark 1).
            self._z = self._z + (DELTA - 1) * self._rho * equal
            self._rho *= DELTA
        return None

    def _factor(self, gaps: Vector, hessian: Hessian, shift: float) -> tuple[_Step, KktFactor]:
        matrix = KktMatrix(hessian, self._at.jacobian, self._bounds.total(self._z / gaps))
        dv, _, factor = self._kkt.solve(matrix, self._dual(gaps, 0.0), 0 * self._at.c, shift)
        return self._complete(gaps, dv, 0.0), factor

    def _dual(self, gaps: Vector, mu: Vector | float) -> Vector:
        """Return the dual residual for the barrier parameters `mu`.

        It is taken about the present multipliers, so that regularisation acts only on their change.
        """
        rows = self._bounds.spread(self._z)[self._program.n :]
        balance = np.append(gradient(self._at, self._y(self._z)), rows)
        return balance - self._bounds.spread(mu / gaps)

    def _complete(self, gaps: Vector, dv: Vector, mu: Vector | float) -> _Step:
        return _Step(dv[: self._program.n], (mu - self._z * self._bounds.along(dv)) / gaps)

    def _tilted(self, plain: _Step, model: _Model) -> _Step:
        """Tilt the step into the interior, keeping a fraction THETA of its descent."""
        tilt = min(norm(plain.x), _MAX_TILT_NORM) ** NU
        mu, g = tilt * self._z, self._penalised_gradient()
        dv, _ = model.factor.solve(self._dual(model.gaps, mu), 0 * self._at.c)
        inward = self._complete(model.gaps, dv, mu)
        slope, inward_slope = dot(g, plain.x), dot(g, inward.x)
        phi = 1.0
        if inward_slope > THETA * slope and inward_slope > slope:
            phi = (1 - THETA) * slope / (slope - inward_slope)
        return _Step((1 - phi) * plain.x + phi * inward.x, (1 - phi) * plain.z + phi * inward.z)

    def _second_order(self, step: _Step, model: _Model) -> Vector:
        """Return the second-order correction (46), or zero where the paper rejects it.

        The equalities of (46) are imposed by stiff penalties.
        """
        program, at, length = self._program, self._at, norm(step.x)
        active = model.gaps <= step.z  # Step 1 vi finds the set I of constraints that look active.
        if not active.any() or length > _MAX_CORRECTED_NORM:
            return 0 * step.x
        ahead = program.at(program.box.project(at.x + step.x))
        c = ahead.c + at.jacobian @ (at.x + step.x - ahead.x)
        change = max_abs(((step.z - self._z) / step.z)[active])
        psi = np.minimum(max(length**TAU, change**KAPPA * length**2), 0.5 * model.gaps)
        stiffness = np.where(active, _CORRECTION_PENALTY, 1 / _CORRECTION_PENALTY)
        dual = -self._bounds.spread(stiffness * active * (psi - self._gaps_at(at.x + step.x, c)))
        matrix = KktMatrix(model.hessian, at.jacobian, self._bounds.total(stiffness))
        try:
            dv, _, factor = self._arc_kkt.solve(matrix, dual, 0 * at.c, model.factor.shift)
        except Singular:
            return 0 * step.x
        correction = dv[: program.n]
        is_usable = norm(correction) <= length and factor.shift == model.factor.shift
        return correction if is_usable else 0 * correction

    def _arc_search(self, dx: Vector, correction: Vector, leaving: Mask) -> Evaluation | None:
        """Backtrack along the arc. f is evaluated last, and only where all inequalities hold."""
        program, at = self._program, self._at
        old = self._gaps_at(at.x, at.c)
        # A relaxed equality c_j >= 0 may be violated by its rounding error, or the search would
        # reject every step once that equality holds.
        terms = rounding_errors(at.jacobian, np.maximum(np.abs(at.x), 1.0))
        slack = self._is_equality * np.append(np.zeros(at.x.size), terms)[self._bounds.index]
        least = np.where(leaving, old, 0.0) - slack
        before, slope = self._penalised(at, old), dot(self._penalised_gradient(), dx)
        for alpha in ETA ** np.arange(_MAX_TRIALS):
            x = at.x + alpha * dx + alpha * alpha * correction
            if np.array_equal(x, at.x):
                break
            if not np.array_equal(x, program.box.project(x)):
                continue
            trial = program.at(x)
            gaps = self._gaps_at(x, trial.c)
            if not (gaps >= least).all() or (gaps[old > 0] + slack[old > 0] == 0).any():
                continue
            rounding = MERIT_ROUNDING * abs(before) + self._rho * slack.sum()
            wanted = before + XI * alpha * slope + rounding
            if self._penalised(trial, gaps) <= wanted and trial.smooth:
                return trial
        return None

    def _penalised(self, values: Evaluation, gaps: Vector) -> float:
        return values.f + self._rho * float(gaps[self._is_equality].sum())
