"""Algorithm 4 of Zhang 2023: one step towards the minimum of the shifted merit function M.

The direction d solves the Newton equations (4.14) of the path-following conditions F = 0. In the
variant `pdProj`, trial points are projected onto the region (4.15), inside the shifted bounds.
By (4.16), a step length a is accepted if, for the penalty parameter mu^P or the larger mu^L,

    M(trial) <= M(iterate) + ETA_A * a * (gradient of M) . d,

or else if M stays below max(M(iterate), M_MAX) for both, and

    ||F(trial)|| <= ETA_F * min(||F(iterate)||, ETA_F^m * F_MAX),

where m counts the steps accepted in this second way. `merit` defines M and its symbols.
"""

from typing import Literal, NamedTuple

import numpy as np

from sparsebox.constrained.kkt import KktFactor, KktMatrix, KktSystem
from sparsebox.constrained.lagrangian import Lagrangian, gradient
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.constrained.shifted.merit import Merit, PrimalDual
from sparsebox.core.constants import FRACTION_TO_BOUNDARY, MERIT_ROUNDING
from sparsebox.core.factor import Factor
from sparsebox.core.types import Vector
from sparsebox.inputs.finite_bounds import FiniteBounds
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.box import step_to_zero
from sparsebox_kernels.vectors import all_finite, dot, max_abs, norm

# The values of Table 5.1.
ETA_A = 1e-2
ETA_F = 0.9  # Corrects the table's 0.01.
GAMMA_A = 0.5  # The backtracking factor. Corrects the table's 0.001.
SIGMA = 0.8  # In (4.15), a gap or multiplier may go this fraction of the way to its shifted bound.
M_MAX = 1e12
F_MAX = 1e8

_MAX_TRIALS = 40  # After so many halvings, rounding hides any change in M.
_BOUNDARY_MARGIN = 0.005  # The usual fraction-to-the-boundary rule, for each unshifted entry.
_SHORT_STEP = 0.1  # In `pdProj`, a shorter step suggests a nearly singular Hessian.
_FIRST_SHIFT = 1e-8  # The Hessian's least shift after such a step.
_SHIFT_FACTOR = 8  # That shift rises and falls as fast as the correction of the inertia does.
_NEGLIGIBLE_SHIFT = 1e-10  # A full step drops so small a least shift to zero.

Variant = Literal["pdProj", "pdbAll", "pdb"]
XBounds = Literal["clip", "barrier", "shift"]


class Direction(NamedTuple):
    v: Vector
    y: Vector
    w: Vector


class FlexibleSearch:
    def __init__(
        self,
        program: Program,
        lagrangian: Lagrangian,
        variant: Variant,
        x_bounds: XBounds,
        mu: float,
    ) -> None:
        self._program, self._lagrangian, self._kkt = program, lagrangian, KktSystem(program)
        self._projected, self._leaves_box = variant == "pdProj", x_bounds == "shift"
        self.bounds = FiniteBounds(program.joint)
        self.movable = self._kkt.movable
        shifted = ((self.bounds.index >= program.n) | (x_bounds != "barrier")).astype(float)
        self.merit = Merit(self.bounds, program.rows.size, shifted, variant != "pdb", mu)
        self.mu_l, self.passed_at_mu_l = max(1.0, mu), False
        self._path_ceiling = F_MAX  # ETA_F^m * F_MAX
        self._least_shift = 0.0
        self.factor: Factor | None = None  # that of the last step

    def step(self, at: PrimalDual) -> PrimalDual | None:
        """Steps 6 to 19 of Algorithm 4. Return None if no step is found."""
        merit, bounds = self.merit, self.bounds
        pi_w, ratio = merit.pi_w(at), merit.ratio(at)
        dual = gradient(at.values, at.y, with_slacks=True) - bounds.spread(pi_w)
        hessian, primal = self._lagrangian.at(at.values, at.y), merit.shifted_residual(at)
        matrix = KktMatrix(hessian, at.values.jacobian, bounds.total(ratio), merit.mu_p)
        self.passed_at_mu_l, self.factor = False, None
        try:
            dv, dy, factor = self._kkt.solve(matrix, dual, primal, self._least_shift)  # (4.14)
            self.factor = factor.for_gradients()
            dw = pi_w - at.w - ratio * bounds.along(dv)
            return self._search(at, Direction(dv, dy, dw), factor)
        except Singular:
            return None

    def evaluate(self, v: Vector) -> Evaluation:
        x = v[: self._program.n]
        return self._program.at(x if self._leaves_box else self._program.box.project(x))

    def join(
        self, values: Evaluation, v: Vector, y: Vector, w: Vector, slopes: Evaluation | None = None
    ) -> PrimalDual:
        """Build an iterate. Beyond the box, extend f and c along the derivatives of `slopes`."""
        n, slopes = self._program.n, slopes or values
        f, c, outside = values.f, values.c, v[:n] - values.x
        if outside.any():
            f, c = f + dot(slopes.g, outside), c + slopes.jacobian @ outside
        return PrimalDual(values, v, y, w, self.bounds.gaps(v), f, c - v[n:])

    def _search(self, at: PrimalDual, direction: Direction, factor: KktFactor) -> PrimalDual | None:
        """The flexible quasi-Armijo search (4.16)."""
        merit, step = self.merit, self._first_step(at, direction)
        slope = sum(dot(g, d) for g, d in zip(merit.gradient(at), direction, strict=True))
        before = {mu: merit.value(at, mu) for mu in (self.mu_l, merit.mu_p)}
        rounding = {mu: MERIT_ROUNDING * abs(value) for mu, value in before.items()}
        path_goal = ETA_F * min(merit.path_error(at, self.movable), self._path_ceiling)
        for _ in range(_MAX_TRIALS):
            trial = self._trial(at, direction, step)
            if merit.value(trial, self.mu_l) > before[self.mu_l]:
                trial = self._corrected(at, trial, direction, step, factor)
            after = {mu: merit.value(trial, mu) for mu in before}
            change = step * ETA_A * slope
            passed = [mu for mu in before if after[mu] <= before[mu] + change + rounding[mu]]
            bounded = all(after[mu] < max(before[mu], M_MAX) for mu in before)
            if (passed or bounded) and trial.values.smooth:
                self.passed_at_mu_l = self.mu_l in passed
                if not passed and merit.path_error(trial, self.movable) <= path_goal:
                    passed = [merit.mu_p]
                    self._path_ceiling *= ETA_F
                if passed:
                    self._adapt_shift(step)
                    return self._reset_slacks(trial, passed[0])
            step *= GAMMA_A
        return None

    def _first_step(self, at: PrimalDual, direction: Direction) -> float:
        if self._projected:
            return 1.0
        primal = step_to_zero(at.gaps + self.merit.a, self.bounds.along(direction.v))
        dual = step_to_zero(at.w + self.merit.b, direction.w)
        return min(1.0, FRACTION_TO_BOUNDARY * primal, FRACTION_TO_BOUNDARY * dual)

    def _trial(
        self, at: PrimalDual, direction: Direction, step: float, correction: Vector | float = 0.0
    ) -> PrimalDual:
        n, v = self._program.n, at.v + step * direction.v + correction
        y, w = at.y + step * direction.y, at.w + step * direction.w
        if self._projected:  # Project onto the region (4.15).
            v = self.bounds.clip(v, _floor(at.gaps, self.merit.a))
            w = np.maximum(w, _floor(at.w, self.merit.b))
        trial = self.join(self.evaluate(v), v, y, w, at.values)
        # The slacks absorb the linearisation error, which the penalty would punish. Each goes at
        # most half way to a bound, and no further beyond one.
        error = self._model_error(at, trial, v - at.v)
        taken = self.movable[n:] * np.where(np.isfinite(error), error, 0)
        absorbed = np.append(v[:n], v[n:] + taken)
        v = self.bounds.clip(absorbed, np.minimum(trial.gaps, 0.5 * trial.gaps))
        return self.join(trial.values, v, y, w, at.values)

    def _corrected(
        self, at: PrimalDual, trial: PrimalDual, d: Direction, step: float, factor: KktFactor
    ) -> PrimalDual:
        """Try a second-order correction, or a small mu^P allows only tiny steps on curved rows."""
        n, error = self._program.n, self._model_error(at, trial, step * d.v)
        if not (all_finite(error) and max_abs(error)):
            return trial
        correction, _ = factor.solve(np.zeros_like(at.v), error)
        if norm(correction[:n]) > step * norm(d.v[:n]):
            return trial
        corrected = self._trial(at, d, step, correction)
        return min(trial, corrected, key=lambda p: self.merit.value(p, self.mu_l))

    def _model_error(self, at: PrimalDual, trial: PrimalDual, move: Vector) -> Vector:
        n = self._program.n
        return trial.residual - at.residual - (at.values.jacobian @ move[:n] - move[n:])

    def _adapt_shift(self, step: float) -> None:
        """Damp a nearly singular H, whose long directions give steps too short for y to move."""
        if step < _SHORT_STEP and self._projected:
            self._least_shift = max(_FIRST_SHIFT, _SHIFT_FACTOR * self._kkt.correction.shift)
        elif step == 1:
            matters = self._least_shift > _NEGLIGIBLE_SHIFT
            self._least_shift = self._least_shift / _SHIFT_FACTOR if matters else 0.0

    def _reset_slacks(self, at: PrimalDual, mu: float) -> PrimalDual:
        """Reset the slacks that have one bound, as in steps 17 and 18 of Algorithm 4."""
        merit, n, bounds = self.merit, self._program.n, self.bounds
        at = self.join(at.values, at.v, at.y, at.w)
        # `side` is 1 for a slack with only a lower bound, -1 with only an upper one, and else 0.
        side = bounds.spread(np.ones(bounds.size))[n:]
        multipliers = merit.y_e + 0.5 * (bounds.spread(at.w)[n:] - at.y)
        move = at.residual - mu * (multipliers + bounds.spread(merit.b)[n:])
        v = np.append(at.v[:n], at.v[n:] + np.where(side * move > 0, move, 0.0))
        return self.join(at.values, v, at.y, at.w)


def _floor(values: Vector, shift: Vector) -> Vector:
    """The lower edge of the region (4.15), or a fraction of the value if it is unshifted."""
    nearer = values - SIGMA * (values + shift)
    return np.where(shift > 0, np.minimum(nearer, 0.0), _BOUNDARY_MARGIN * values)
