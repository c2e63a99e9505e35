"""Algorithm 4 of Zhang 2023: one step towards the minimum of the shifted merit function."""

from typing import Literal

import numpy as np

from sparsebox.constrained.kkt import KktFactor, KktMatrix, KktSystem
from sparsebox.constrained.lagrangian import Lagrangian, gradient
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.constrained.shifted.merit import Merit, PrimalDual
from sparsebox.core.types import EPS, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.inertia import SHIFT_RISE
from sparsebox.model.finite_bounds import FiniteBounds
from sparsebox_kernels.box import step_to_zero
from sparsebox_kernels.vectors import all_finite, dot, max_abs, norm

# Table 5.1, with gamma_A and eta_F corrected.
ETA_A, ETA_F, GAMMA_A, SIGMA, M_MAX, F_MAX = 1e-2, 0.9, 0.5, 0.8, 1e12, 1e8
_MAX_TRIALS, _ROUNDING = 40, 10 * EPS  # after so many halvings, rounding hides any change in M
_LONG = 0.2  # a shorter step that only cuts the path's error is a crawl, and must lower M
_TO_BOUNDARY, _LEAST_LEFT = 0.99, 0.005  # usual fractions to the boundary, for a step and an entry
_WORTH_CORRECTING, _NEARLY_LINEAR = 1e-3, 1e-3  # of a step and a residual; below, a solve is wasted
_SHORT = 0.1  # such a step raises the shift
_FIRST_SHIFT, _UNFELT_SHIFT = 1e-8, 1e-10  # the least that is tried, and that is kept

Variant = Literal["pdProj", "pdbAll", "pdb"]
XBounds = Literal["clip", "barrier", "shift"]
Direction = tuple[Vector, Vector, Vector]  # of v, y and w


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
        self.movable = (~program.joint.fixed).astype(float)
        shifted = ((self.bounds.index >= program.n) | (x_bounds != "barrier")).astype(float)
        self.merit = Merit(self.bounds, program.rows.size, shifted, variant != "pdb", mu)
        self.mu_l, self.passed_at_mu_l = max(1.0, mu), False
        self._path_goal, self._least_shift = F_MAX, 0.0

    def step(self, at: PrimalDual) -> PrimalDual | None:
        """Steps 6 to 19."""
        merit, bounds = self.merit, self.bounds
        pi_w, ratio = merit.pi_w(at), merit.ratio(at)
        dual = np.append(gradient(at.values, at.y), at.y) - bounds.spread(pi_w)
        hessian, primal = self._lagrangian.at(at.values, at.y), merit.shifted_residual(at)
        matrix = KktMatrix(hessian, at.values.jacobian, bounds.total(ratio), merit.mu_p)
        self.passed_at_mu_l = False
        try:  # (4.14)
            dv, dy, factor = self._kkt.solve(matrix, dual, primal, self._least_shift)
            factor.hold()
            return self._search(at, (dv, dy, pi_w - at.w - ratio * bounds.along(dv)), factor)
        except Singular:
            return None

    def evaluate(self, v: Vector) -> Evaluation:
        x = v[: self._program.n]
        return self._program.at(x if self._leaves_box else self._program.box.project(x))

    def join(
        self, values: Evaluation, v: Vector, y: Vector, w: Vector, slopes: Evaluation | None = None
    ) -> PrimalDual:
        """Beyond the box, f and c go on linearly, with the derivatives of `slopes` if given."""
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
        path_goal = ETA_F * min(merit.path_error(at, self.movable), self._path_goal)
        for _ in range(_MAX_TRIALS):
            trial = self._trial(at, direction, step)
            if step > _WORTH_CORRECTING and merit.value(trial, self.mu_l) > before[self.mu_l]:
                trial = self._corrected(at, trial, direction, step, factor)
            after = {mu: merit.value(trial, mu) for mu in before}
            change = step * ETA_A * slope
            wanted = {mu: value + change + _ROUNDING * abs(value) for mu, value in before.items()}
            passed = [mu for mu in before if after[mu] <= wanted[mu]]
            bounded = all(after[mu] < max(before[mu], M_MAX) for mu in before)
            if (passed or (bounded and step >= _LONG)) and trial.values.smooth:
                self.passed_at_mu_l = self.mu_l in passed
                if not passed and merit.path_error(trial, self.movable) <= path_goal:
                    passed, self._path_goal = [merit.mu_p], ETA_F * self._path_goal
                if passed:
                    self._adapt_shift(step)
                    return self._reset_slacks(trial, passed[0])
            step *= GAMMA_A
        return None

    def _first_step(self, at: PrimalDual, direction: Direction) -> float:
        if self._projected:
            return 1.0
        primal = step_to_zero(at.gaps + self.merit.a, self.bounds.along(direction[0]))
        dual = step_to_zero(at.w + self.merit.b, direction[2])
        return min(1.0, _TO_BOUNDARY * primal, _TO_BOUNDARY * dual)

    def _trial(
        self, at: PrimalDual, direction: Direction, step: float, bend: Vector | float = 0.0
    ) -> PrimalDual:
        (dv, dy, dw), n = direction, self._program.n
        v, y, w = at.v + step * dv + bend, at.y + step * dy, at.w + step * dw
        if self._projected:  # (4.15)
            v = self.bounds.clip(v, _floor(at.gaps, self.merit.a))
            w = np.maximum(w, _floor(at.w, self.merit.b))
        trial = self.join(self.evaluate(v), v, y, w, at.values)
        # The slacks of loose constraints take up their curvature, which the penalty would punish.
        error = self._model_error(at, trial, v - at.v)
        taken = self.movable[n:] * np.where(np.isfinite(error), error, 0)
        absorbed = np.append(v[:n], v[n:] + taken)
        v = self.bounds.clip(absorbed, np.minimum(trial.gaps, 0.5 * trial.gaps))
        return self.join(trial.values, v, y, w, at.values)

    def _corrected(
        self,
        at: PrimalDual,
        trial: PrimalDual,
        direction: Direction,
        step: float,
        factor: KktFactor,
    ) -> PrimalDual:
        """A second-order correction, without which a small mu^P crawls along curved constraints."""
        n, error = self._program.n, self._model_error(at, trial, step * direction[0])
        if not all_finite(error) or max_abs(error) <= _NEARLY_LINEAR * max_abs(trial.residual):
            return trial
        bend, _ = factor.solve(np.zeros_like(at.v), error)
        if norm(bend[:n]) > step * norm(direction[0][:n]):
            return trial
        bent = self._trial(at, direction, step, bend)
        return min(trial, bent, key=lambda p: self.merit.value(p, self.mu_l))

    def _model_error(self, at: PrimalDual, trial: PrimalDual, move: Vector) -> Vector:
        n = self._program.n
        return trial.residual - at.residual - (at.values.jacobian @ move[:n] - move[n:])

    def _adapt_shift(self, step: float) -> None:
        """A nearly singular H gives long directions and short steps, in which y cannot move."""
        if step < _SHORT and self._projected:
            self._least_shift = max(_FIRST_SHIFT, SHIFT_RISE * self._kkt.correction.shift)
        elif step == 1:
            felt = self._least_shift > _UNFELT_SHIFT
            self._least_shift = self._least_shift / SHIFT_RISE if felt else 0.0

    def _reset_slacks(self, at: PrimalDual, mu: float) -> PrimalDual:
        """Steps 17 and 18, for the slacks with one bound."""
        merit, n, bounds = self.merit, self._program.n, self.bounds
        at = self.join(at.values, at.v, at.y, at.w)
        side = bounds.spread(np.ones(bounds.size))[n:]  # 0 for two bounds or an equality
        multipliers = merit.y_e + 0.5 * (bounds.spread(at.w)[n:] - at.y)
        move = at.residual - mu * (multipliers + bounds.spread(merit.b)[n:])
        v = np.append(at.v[:n], at.v[n:] + np.where(side * move > 0, move, 0.0))
        return self.join(at.values, v, at.y, at.w)


def _floor(values: Vector, shift: Vector | float) -> Vector:
    """The edge of the region (4.15); without a shift the usual fraction to the boundary."""
    nearer = values - SIGMA * (values + shift)
    return np.where(np.asarray(shift) > 0, np.minimum(nearer, 0.0), _LEAST_LEFT * values)
