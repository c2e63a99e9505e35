"""Algorithm A of Tits, Waechter, Bakhtiari, Urban and Lawrence 2002, with section 5's settings.

Each equality c_j = 0 is relaxed to c_j >= 0, signed so that the start satisfies it. The method is
then a feasible primal-dual iteration on the exact penalty problem

    minimise f_rho = f + rho * sum(c_j)  subject to  gaps >= 0,

where `gaps` holds those c_j and the inequalities d_j, with multipliers z. The paper's system L is
Newton's for stationarity and gaps * z = mu. The "plain" step dx0 solves it with mu = 0. The
"tilted" step dx mixes dx0 with the step for mu = ||dx0||^NU * z, which points into the interior.
The search follows the arc x + a dx + a^2 bend, where `bend` is a second-order correction.
The penalty parameter rho rises until the equalities are active at the solution.
"""

import math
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

# The values of section 5.
XI = 1e-4  # Armijo's constant.
ETA = 0.8  # The backtracking factor.
GAMMA = 1.0  # gamma_1, gamma_2 and gamma_3, the thresholds of the test that raises rho.
NU = 3.0  # The power of ||dx0|| in mu.
THETA = 0.8  # The tilted step keeps this fraction of the slope of the plain one.
DELTA = 2.0  # The factor by which rho rises.
TAU = 2.5  # TAU and KAPPA are the powers in psi, the gap at which the correction aims.
KAPPA = 0.5
W_MIN = 1e-4  # W_MIN and W_MAX are the limits on the multipliers.
W_MAX = 1e20
FIRST_Z = 0.1  # The least multiplier of a cold start's inequalities.
LEAST_CURVATURE = 1e-5  # The shift of a nearly singular Hessian.

_MAX_TILT_NORM = 1e4  # A larger ||dx0|| in mu would drown the plain step in rounding.
_MAX_CORRECTED_NORM = 1e30  # Keeps the powers of ||dx|| finite.
_MIN_FIRST_GAP = 1e-8  # Gaps are divisors, and the start may lie on the boundary.
_MIN_DIVISOR = 1e-30  # The floor of later gaps and multipliers.
_LEAST_SQUARES_SHIFT = 1e-8  # Makes the system for the first multipliers nonsingular.
_CORRECTION_PENALTY = 1e14  # Holds the active constraints of (46) to rounding error.
_MAX_VIOLATION_GROWTH = 1e3  # Beyond this, the penalised problem may be unbounded.
_MAX_TRIALS = 200  # The last step is 1e-19 of the first, which is below any rounding error.
_STALL_LIMIT = 300  # Generous, since no fallback follows a method chosen by name.


class _Step(NamedTuple):
    x: Vector
    z: Vector  # the new multipliers, z + dz


class _Model(NamedTuple):
    """What the steps at one iterate share."""

    gaps: Vector
    hessian: Hessian
    factor: KktFactor


class FeasibleInterior:
    """The state of Algorithm A. `_bounds` lists the d_j and c_j, and `_z` the paper's z and y."""

    def __init__(self, program: Program, values: Evaluation) -> None:
        """The start must satisfy the inequalities."""
        self._program, self._at, self._lagrangian = program, values, Lagrangian(program)
        n, rows = program.n, program.rows
        # Remark 3 (ii): each equality keeps the side that it starts on.
        lb = np.where(rows.fixed & (values.c < rows.lb), -np.inf, rows.lb)
        ub = np.where(rows.fixed & (values.c >= rows.lb), np.inf, rows.ub)
        relaxed = Box(np.append(program.box.lb, lb), np.append(program.box.ub, ub))
        self._bounds, movable = FiniteBounds(relaxed), (~relaxed.fixed).astype(float)
        self._kkt = KktSystem(program, "kkt", movable)
        self._arc_kkt = KktSystem(program, "arc", movable)
        self._is_equality = np.append(np.zeros(n, bool), rows.fixed)[self._bounds.index]
        self._penalty_rows = self._bounds.spread(self._is_equality.astype(float))[n:]
        self._far = _MAX_VIOLATION_GROWTH * (1 + max_abs((values.c - rows.lb)[rows.fixed]))
        self._no_residual = np.zeros(rows.size)  # The slacks always equal c(x).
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
            if (found := self._plain_step(least_gap)) is None:  # steps 1 i and ii
                explain("no penalty makes the equalities hold")
                return
            plain, model = found
            least_gap = _MIN_DIVISOR
            step = self._tilted(plain, model)  # steps 1 iii to v
            leaving = step.z <= -model.gaps  # step 1 vi: the set J of clearly negative multipliers
            bend = self._second_order(step, model, leaving)  # step 1 vii
            moved = self._arc_search(step.x, bend, leaving)  # step 2
            self._at = moved or self._at
            z = step.z if moved else plain.z
            point = self._program.step(self._at, self._y(np.maximum(z, 0.0)))
            if moved is None:
                explain(NO_STEP)
                return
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
        at, bounds = self._at, self._bounds
        if warm_y is None:  # Estimate the multipliers by least squares.
            barrier = bounds.total(np.ones(bounds.size)) + _LEAST_SQUARES_SHIFT
            dual = np.append(at.g, np.zeros(at.c.size))
            matrix = KktMatrix(self._lagrangian.zero(at), at.jacobian, barrier)
            dv = self._kkt.solve(matrix, dual, self._no_residual)[0]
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
        # On an unbounded penalised problem the steps never become short, yet rho must rise.
        diverging = gaps[equal].max(initial=0) > self._far
        while self._rho < W_MAX:
            step, factor = self._factor(gaps, hessian, 0.0)
            if factor.shift > 0:  # Section 5 uses twice the shift that the inertia needs.
                step, factor = self._factor(gaps, hessian, 2 * factor.shift)
            elif max_abs(step.x) > (1 + max_abs(at.x)) / LEAST_CURVATURE:
                # So long a step shows a nearly singular Hessian.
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
        dv, _, factor = self._kkt.solve(matrix, self._dual(gaps, 0.0), self._no_residual, shift)
        return self._complete(gaps, dv, 0.0), factor

    def _dual(self, gaps: Vector, mu: Vector | float) -> Vector:
        """The dual residual about the present z, so that regularisation acts only on its change."""
        rows = self._bounds.spread(self._z)[self._program.n :]
        balance = np.append(gradient(self._at, self._y(self._z)), rows)
        return balance - self._bounds.spread(mu / gaps)

    def _complete(self, gaps: Vector, dv: Vector, mu: Vector | float) -> _Step:
        return _Step(dv[: self._program.n], (mu - self._z * self._bounds.along(dv)) / gaps)

    def _tilted(self, plain: _Step, model: _Model) -> _Step:
        """Tilt the step into the interior, keeping a fraction THETA of its descent."""
        tilt = min(norm(plain.x), _MAX_TILT_NORM) ** NU
        mu, g = tilt * self._z, self._penalised_gradient()
        dv, _ = model.factor.solve(self._dual(model.gaps, mu), self._no_residual)
        inward = self._complete(model.gaps, dv, mu)
        slope, inward_slope = dot(g, plain.x), dot(g, inward.x)
        phi = 1.0
        if inward_slope > THETA * slope and inward_slope > slope:
            phi = (1 - THETA) * slope / (slope - inward_slope)
        return _Step((1 - phi) * plain.x + phi * inward.x, (1 - phi) * plain.z + phi * inward.z)

    def _second_order(self, step: _Step, model: _Model, leaving: Mask) -> Vector | float:
        """The correction (46), by stiff penalties, or zero where the paper rejects it."""
        program, at, length = self._program, self._at, norm(step.x)
        active = model.gaps <= step.z  # step 1 vi: the set I
        if leaving.any() or not active.any() or length > _MAX_CORRECTED_NORM:
            return 0.0
        ahead = program.at(program.box.project(at.x + step.x))
        c = ahead.c + at.jacobian @ (at.x + step.x - ahead.x)
        change = max_abs(((step.z - self._z) / step.z)[active])
        psi = np.minimum(max(length**TAU, change**KAPPA * length**2), 0.5 * model.gaps)
        stiffness = np.where(active, _CORRECTION_PENALTY, 1 / _CORRECTION_PENALTY)
        dual = -self._bounds.spread(stiffness * active * (psi - self._gaps_at(at.x + step.x, c)))
        matrix = KktMatrix(model.hessian, at.jacobian, self._bounds.total(stiffness))
        try:
            dv, _, factor = self._arc_kkt.solve(matrix, dual, self._no_residual, model.factor.shift)
        except Singular:
            return 0.0
        bend = dv[: program.n]
        is_usable = norm(bend) <= length and factor.shift == model.factor.shift
        return bend if is_usable else 0.0

    def _arc_search(self, dx: Vector, bend: Vector | float, leaving: Mask) -> Evaluation | None:
        """Backtrack along the arc. f is evaluated last, and only where all inequalities hold."""
        program, at = self._program, self._at
        old = self._gaps_at(at.x, at.c)
        # Allow a relaxed equality its rounding error, or no step would pass once it holds.
        terms = rounding_errors(at.jacobian, np.maximum(np.abs(at.x), 1.0))
        slack = self._is_equality * np.append(np.zeros(at.x.size), terms)[self._bounds.index]
        least = np.where(leaving, old, 0.0) - slack
        before, slope = self._penalised(at, old), dot(self._penalised_gradient(), dx)
        for alpha in ETA ** np.arange(_MAX_TRIALS):
            x = at.x + alpha * dx + alpha * alpha * bend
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
