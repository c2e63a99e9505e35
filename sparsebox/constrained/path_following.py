"""A primal-dual barrier method with a filter search: the fast first stage of `auto`.

It follows Waechter and Biegler 2006, and lowers mu by Mehrotra's rule while steps go well.
"""

import math
from dataclasses import dataclass

import numpy as np

from sparsebox.constrained.filter import Filter
from sparsebox.constrained.kkt import KktSystem
from sparsebox.constrained.lagrangian import Lagrangian, gradient
from sparsebox.constrained.program import Program, Sample
from sparsebox.constrained.restoration import Feasibility
from sparsebox.core.types import Vector
from sparsebox.equations.marquardt import levenberg_marquardt
from sparsebox.equations.patience import Patience
from sparsebox.linalg.backend import Singular
from sparsebox.model.sides import Sides
from sparsebox_kernels.box import advance_inside, step_to_zero
from sparsebox_kernels.vectors import dot, max_abs


@dataclass(slots=True)
class _Primal:
    sample: Sample
    v: Vector
    gaps: Vector
    residual: Vector  # c - s
    violation: float
    logs: float


@dataclass(slots=True)
class _Direction:
    v: Vector
    y: Vector
    gaps: Vector
    w: Vector
    target: Vector | float  # for gaps * w


class PathFollowing:
    def __init__(self, program: Program, lagrangian: Lagrangian, adaptive: bool = True) -> None:
        self._program, self._lagrangian, self._adaptive = program, lagrangian, adaptive
        self._sides, self._kkt = Sides(program.joint), KktSystem(program)
        # A variable bounded on one side only could otherwise run off on the barrier's slope.
        self._drag = 1e-5 * self._sides.spread(np.ones(self._sides.size))

    def run(self, start: Sample, iterations: int) -> None:
        """Iterate until `iterations` in a row bring little, or no step is found."""
        program = self._program
        self._begin(program.inside(start, 1e-2), 1e-2, 0.1)
        self._filter, restorations = Filter(self.at.violation), 0
        patience = Patience(math.inf, iterations)
        while patience.remains:
            self._lower_mu()
            try:
                moved = self._search(self._direction())
            except Singular:
                moved = False
            if moved:
                optimality = program.step(self.at.sample, self.y).optimality
                patience.note(optimality)
            elif (restorations := restorations + 1) > 8 or not self._restore():
                return

    def _begin(self, sample: Sample, margin: float, mu: float) -> None:
        v = np.append(sample.x, self._program.rows.pushed_inside(sample.c, margin))
        self.at, self.mu, self._went_well = self._primal(sample, v), mu, True
        self.y, self._w = np.zeros(sample.c.size), np.minimum(1.0, 1e3 * mu / self.at.gaps)
        self._fresh = True

    def _primal(self, sample: Sample, v: Vector) -> _Primal:
        gaps, residual = self._sides.gaps(v), sample.c - v[sample.x.size :]
        return _Primal(
            sample, v, gaps, residual, float(np.abs(residual).sum()), float(np.log(gaps).sum())
        )

    def _measures(self, at: _Primal) -> tuple[float, float]:
        if not at.violation < math.inf:
            return math.inf, math.inf
        return at.violation, at.sample.f + self.mu * (dot(self._drag, at.v) - at.logs)

    def _set_mu(self, mu: float) -> None:
        if (mu := max(mu, 0.01 * self._program.goal)) < self.mu:
            self.mu = mu
            self._filter.clear()

    def _lower_mu(self) -> None:
        """Fiacco and McCormick's rule: move on once the barrier problem is roughly solved."""
        self._stationarity = np.append(gradient(self.at.sample, self.y), self.y)
        dual = (self._stationarity - self._sides.spread(self._w))[~self._program.joint.fixed]
        count = max(1, self.y.size + self._w.size)
        scale = max(1.0, (np.abs(self.y).sum() + self._w.sum()) / count / 100)
        self._error = error = max(max_abs(dual) / scale, max_abs(self.at.residual))
        products = self.at.gaps * self._w
        for _ in range(5):
            if max(error, max_abs(products - self.mu) / scale) > 10 * self.mu:
                break
            self._set_mu(min(0.2 * self.mu, self.mu**1.5))

    def _direction(self) -> _Direction:
        at, sides, w = self.at, self._sides, self._w
        if self._fresh:
            self._estimate_multipliers()
        predicts = self._adaptive and self._went_well and sides.size > 0
        target = 0.0 if predicts else self.mu
        hessian, barrier = self._lagrangian.at(at.sample, self.y), sides.total(w / at.gaps)
        solved = self._kkt.solve(
            hessian, at.sample.jacobian, barrier, 0.0, self._dual(target), at.residual
        )
        direction = self._complete(*solved, target)
        if not predicts:
            return direction
        if self._kkt.correction.shift > 0:
            return self._resolve(self.mu, at.residual)
        primal, dual = (
            min(1.0, step_to_zero(at.gaps, direction.gaps)),
            min(1.0, step_to_zero(w, direction.w)),
        )
        now, predicted = (
            dot(at.gaps, w),
            dot(at.gaps + primal * direction.gaps, w + dual * direction.w),
        )
        self._set_mu(max(min(1.0, predicted / now) ** 3, 1e-3) * now / sides.size)
        corrected = self._resolve(
            self.mu - primal * dual * direction.gaps * direction.w, at.residual
        )
        if step_to_zero(at.gaps, corrected.gaps) >= 0.5 * primal:
            return corrected
        return self._resolve(self.mu, at.residual)

    def _estimate_multipliers(self) -> None:
        """Least squares, unless H does not need them, they are costly, or they come out huge."""
        self._fresh, program, at = False, self._program, self.at
        if all(block.linear for block in program.constraints.blocks) or program.n > 5000:
            return
        hessian = self._lagrangian.zero()
        dual = self._stationarity - self._sides.spread(self._w)
        y = self._kkt.solve(hessian, at.sample.jacobian, np.ones(at.v.size), 0.0, dual, 0 * self.y)[
            1
        ]
        if max_abs(y) <= 1e3:
            self.y = y
            self._stationarity = np.append(gradient(at.sample, y), y)

    def _dual(self, target: Vector | float) -> Vector:
        return self._stationarity + self.mu * self._drag - self._sides.spread(target / self.at.gaps)

    def _resolve(self, target: Vector | float, residual: Vector) -> _Direction:
        return self._complete(*self._kkt.again(self._dual(target), residual), target)

    def _complete(self, dv: Vector, dy: Vector, target: Vector | float) -> _Direction:
        dgaps = self._sides.along(dv)
        return _Direction(
            dv, dy, dgaps, (target - self._w * dgaps) / self.at.gaps - self._w, target
        )

    def _search(self, direction: _Direction) -> bool:
        at, n = self.at, self._program.n
        old = self._measures(at)
        slope = dot(at.sample.g, direction.v[:n]) + self.mu * (
            dot(self._drag, direction.v) - float((direction.gaps / at.gaps).sum())
        )
        step = first = self._longest(at.gaps, direction.gaps)
        negligible = max_abs(direction.v / (1 + np.abs(at.v))) < 1e-13
        while step > 1e-9 * first and step > 1e-14:
            trial = self._trial(direction, step)
            if (
                negligible or self._filter.accepts(old, self._measures(trial), step, slope)
            ) and trial.sample.smooth:
                self._went_well = step == first
                return self._move(trial, direction, step)
            if (
                step == first
                and old[0] <= trial.violation < math.inf
                and self._correct(trial, direction, step, slope)
            ):
                return True
            if not isinstance(direction.target, float):  # the corrector is no descent direction
                return self._search(self._resolve(self.mu, at.residual))
            step /= 2
        return False

    def _correct(self, trial: _Primal, direction: _Direction, step: float, slope: float) -> bool:
        """Second-order corrections, against the Maratos effect."""
        at, residual, length = self.at, self.at.residual, step
        for _ in range(4):
            residual, before = length * residual + trial.residual, trial.violation
            direction = self._resolve(direction.target, residual)
            trial = self._trial(direction, length := self._longest(at.gaps, direction.gaps))
            if (
                self._filter.accepts(self._measures(at), self._measures(trial), step, slope)
                and trial.sample.smooth
            ):
                return self._move(trial, direction, length)
            if not trial.violation < 0.99 * before:
                break
        return False

    def _longest(self, values: Vector, change: Vector) -> float:
        return min(1.0, max(0.99, 1 - self.mu) * step_to_zero(values, change))

    def _trial(self, direction: _Direction, step: float) -> _Primal:
        program, v = self._program, np.empty_like(direction.v)
        advance_inside(self.at.v, step * direction.v, program.joint.lb, program.joint.ub, v)
        return self._primal(program.at(v[: program.n]), v)

    def _move(self, trial: _Primal, direction: _Direction, step: float) -> bool:
        w = self._w + self._longest(self._w, direction.w) * direction.w
        central = self.mu / trial.gaps
        self._program.monitor.describe(step=step, mu=self.mu, shift=self._kkt.correction.shift)
        self.at, self.y, self._w = (
            trial,
            self.y + step * direction.y,
            np.clip(w, 1e-10 * central, 1e10 * central),
        )
        return True

    def _restore(self) -> bool:
        """Cut the violation until the filter lets the method go on."""
        program, before = self._program, self.at.violation
        if max_abs(self.at.residual) <= 0.01 * program.goal:
            return False
        self._filter.forbid(*self._measures(self.at))

        def enough(sample: Sample, v: Vector) -> bool:
            return self._primal(sample, v).violation <= 0.1 * before

        system = Feasibility(program, enough)
        sample, v, _ = system.run(lambda s, p: levenberg_marquardt(s, p, "none"), self.at.v)
        if not self._primal(sample, v).violation <= 0.9 * before or not sample.smooth:
            return False
        mu = max(self.mu, min(0.1, max_abs(self.at.residual)))
        margin = min(1e-2, mu)
        self._begin(program.inside(sample, 0.01 * margin), margin, mu)
        self._filter.clear()
        return True
