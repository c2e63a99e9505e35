"""A primal-dual barrier method with a filter search: the main stage of `auto`.

It follows Waechter and Biegler 2006, and chooses mu by Mehrotra's rule while steps go well.
"""

import math

import numpy as np

from sparsebox.constrained.barrier import (
    Barrier,
    Direction,
    Iterate,
    Primal,
    longest_step,
    relative_metric,
)
from sparsebox.constrained.barrier_restoration import ENOUGH, Restoration
from sparsebox.constrained.filter import Filter
from sparsebox.constrained.kkt import KktSystem
from sparsebox.constrained.lagrangian import Lagrangian, gradient
from sparsebox.constrained.linear_start import spread_start
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.core.types import Vector
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.box import step_to_zero
from sparsebox_kernels.vectors import dot, max_abs, sum_abs

_FIRST_MU, _MARGIN = 0.1, 1e-2  # the paper's
_LARGEST_FIRST_MULTIPLIER = 1e3
_CRAWL, _CRAWLS = 1e-2, 3  # more steps this short in a row will not reach the constraints
_NEARLY_FEASIBLE = 100  # times mu; further out, a rising mu would feed on the growing multipliers
_CORRECTORS, _LONG = 2, 0.5  # each costs a solve, which a step this long does not repay
_NEAR = 10  # products within this factor of mu are central enough
# A step that the bounds cut to a tenth shows an iterate too near them for its violation.
# A far larger mu would outweigh the scaled objective, and bend the path.
_CRAMPED, _WIDENING, _WIDEST_MU = 0.1, 3, 3.0
_SHORTEST = 1e-9  # of the step to the boundary


class PathFollowing:
    def __init__(self, program: Program, lagrangian: Lagrangian, adaptive: bool = True) -> None:
        self._program, self._lagrangian, self._adaptive = program, lagrangian, adaptive
        self._barrier, self._kkt = Barrier(program), KktSystem(program)
        self._bounds, self.mu, self._went_well = self._barrier.bounds, _FIRST_MU, True
        self._linear = all(block.linear for block in program.constraints.blocks)
        self._crawls, self._longest, self._taken = 0, 1.0, 1.0

    def run(self, start: Evaluation, iterations: int) -> None:
        """Iterate until `iterations` in a row bring little, or no step is found."""
        program, explain = self._program, self._program.monitor.stages.explain
        values = program.inside(start, _MARGIN)
        v = np.append(values.x, program.rows.pushed_inside(values.c, _MARGIN))
        at = self._with_multipliers(self._barrier.primal(values, v))
        if self._adaptive and self._linear:
            at, self.mu = spread_start(self._barrier, self._kkt, self._lagrangian, at, self.mu)
        self._filter, stagnation = (
            Filter(at.primal.violation),
            FilterStagnation(iterations, program.goal),
        )
        while not stagnation.detected:
            if (moved := self._step(at)) is not None:
                self._note_crawl(at.primal, moved.primal)
                at = moved
                stagnation.record(at.primal, program.step(at.primal.values, at.y).optimality)
            elif (restored := self._restore(at.primal)) is not None:
                at = self._with_multipliers(restored)
                stagnation.record(at.primal, math.inf)
            else:
                stuck = at.primal.violation > program.goal
                return explain("the violation stays" if stuck else "no step is acceptable")

    def _step(self, at: Iterate) -> Iterate | None:
        """None if the violation must be cut first."""
        if self._crawls > _CRAWLS:
            return None
        self._lower_mu(at)
        try:
            return self._search(at, self._recentred(at, self._direction(at)))
        except Singular:
            return None

    def _with_multipliers(self, primal: Primal) -> Iterate:
        """By least squares, unless H does not need them or they come out huge."""
        w = np.minimum(1.0, 1e3 * self.mu / primal.gaps)
        at = Iterate(primal, np.zeros(primal.residual.size), w)
        if self._linear:
            return at
        dual, ones = self._stationarity(at) - self._bounds.spread(w), np.ones(primal.v.size)
        flat, jacobian = self._lagrangian.zero(primal.values), primal.values.jacobian
        try:
            y = self._kkt.solve(flat, jacobian, ones, 0.0, dual, at.y)[1]
        except Singular:
            return at
        return Iterate(primal, y, w) if max_abs(y) <= _LARGEST_FIRST_MULTIPLIER else at

    def _stationarity(self, at: Iterate) -> Vector:
        return np.concatenate([gradient(at.primal.values, at.y), at.y])

    def _set_mu(self, mu: float, may_rise: bool = False) -> None:
        if (mu := max(mu, 0.01 * self._program.goal)) < self.mu or may_rise:
            self.mu = mu
            self._filter.clear()

    def _lower_mu(self, at: Iterate) -> None:
        """Fiacco and McCormick's rule: move on once the barrier problem is roughly solved."""
        self._slopes = self._stationarity(at)
        dual = self._slopes - self._bounds.spread(at.w)
        dual[self._program.joint.fixed] = 0.0
        count = max(1, at.y.size + at.w.size)
        scale = max(1.0, (sum_abs(at.y) + sum_abs(at.w)) / count / 100)
        error = max(max_abs(dual) / scale, max_abs(at.primal.residual))
        products = at.primal.gaps * at.w
        for _ in range(5):
            if max(error, max_abs(products - self.mu) / scale) > 10 * self.mu:
                break
            self._set_mu(min(0.2 * self.mu, self.mu**1.5))

    def _note_crawl(self, before: Primal, after: Primal) -> None:
        """Count short steps towards the constraints, and raise mu if the bounds cut them."""
        slow = after.violation > (1 - _CRAMPED) * before.violation
        slow = slow and max_abs(before.residual) > self._program.goal
        self._crawls = self._crawls + 1 if slow and self._taken < _CRAWL else 0
        if slow and self._longest < _CRAMPED:
            self._set_mu(max(self.mu, min(_WIDENING * self.mu, _WIDEST_MU)), may_rise=True)
            self._went_well = False

    def _direction(self, at: Iterate) -> Direction:
        primal, bounds, w = at.primal, self._bounds, at.w
        predicts = self._adaptive and self._went_well and bounds.size > 0
        target = 0.0 if predicts else self.mu
        hessian, diagonal = self._lagrangian.at(primal.values, at.y), bounds.total(w / primal.gaps)
        self._kkt.metric = relative_metric(primal.values.x)
        solved = self._kkt.solve(
            hessian, primal.values.jacobian, diagonal, 0.0, self._dual(at, target), primal.residual
        )
        direction = self._barrier.direction(at, *solved, target)
        if not predicts:
            return direction
        if self._kkt.correction.shift > 0:
            return self._resolve(at, self.mu, primal.residual)
        primal_step = min(1.0, step_to_zero(primal.gaps, direction.gaps))
        dual_step = min(1.0, step_to_zero(w, direction.w))
        now = dot(primal.gaps, w)
        predicted = dot(primal.gaps + primal_step * direction.gaps, w + dual_step * direction.w)
        centring = max(min(1.0, predicted / now) ** 3, 1e-3)
        may_rise = max_abs(primal.residual) < _NEARLY_FEASIBLE * self.mu
        self._set_mu(centring * now / bounds.size, may_rise)
        second_order = primal_step * dual_step * direction.gaps * direction.w
        corrected = self._resolve(at, self.mu - second_order, primal.residual)
        if step_to_zero(primal.gaps, corrected.gaps) >= 0.5 * primal_step:
            return corrected
        return self._resolve(at, self.mu, primal.residual)

    def _recentred(self, at: Iterate, direction: Direction) -> Direction:
        """Gondzio's correctors (1996): pull the products that cut the step back towards mu."""
        gaps, w, mu = at.primal.gaps, at.w, self.mu

        def lengths(d: Direction) -> Vector:
            return np.array([longest_step(gaps, d.gaps, mu), longest_step(w, d.w, mu)])

        now = lengths(direction)
        for _ in range(_CORRECTORS):
            if now.min() > _LONG:
                break
            primal_step, dual_step = np.minimum(1.5 * now + 0.1, 1.0)
            products = (gaps + primal_step * direction.gaps) * (w + dual_step * direction.w)
            change = np.maximum(np.clip(products, mu / _NEAR, _NEAR * mu) - products, -_NEAR * mu)
            corrected = self._resolve(at, direction.target + change, at.primal.residual)
            before, now = now, lengths(corrected)
            if now.sum() < 1.01 * before.sum() or now[0] < 0.9 * before[0]:
                break
            direction = corrected
        return direction

    def _dual(self, at: Iterate, target: Vector | float) -> Vector:
        pull = self._bounds.spread(target / at.primal.gaps)
        return self._slopes + self.mu * self._barrier.damping - pull

    def _resolve(self, at: Iterate, target: Vector | float, residual: Vector) -> Direction:
        return self._barrier.direction(
            at, *self._kkt.again(self._dual(at, target), residual), target
        )

    def _search(self, at: Iterate, direction: Direction) -> Iterate | None:
        barrier, primal, mu = self._barrier, at.primal, self.mu
        old = barrier.measures(primal, mu)
        slope = dot(primal.values.g, direction.v[: self._program.n])
        slope += mu * barrier.term_slope(primal, direction)
        step = first = self._longest = longest_step(primal.gaps, direction.gaps, mu)
        negligible = max_abs(direction.v / (1 + np.abs(primal.v))) < 1e-13
        while step > max(_SHORTEST * first, 1e-14):
            trial = barrier.trial(primal, direction, step)
            new = barrier.measures(trial, mu)
            if (negligible or self._filter.accepts(old, new, step, slope)) and trial.values.smooth:
                self._went_well = step == first
                return self._move(at, trial, direction, step)
            curved = step == first and old[0] <= trial.violation < math.inf
            if curved and (corrected := self._correct(at, trial, direction, step, slope)):
                return corrected
            if not isinstance(direction.target, float):  # the corrector is no descent direction
                return self._search(at, self._resolve(at, mu, primal.residual))
            step /= 2
        return None

    def _correct(
        self, at: Iterate, trial: Primal, direction: Direction, step: float, slope: float
    ) -> Iterate | None:
        """Second-order corrections, against the Maratos effect."""
        barrier, residual, length = self._barrier, at.primal.residual, step
        old = barrier.measures(at.primal, self.mu)
        for _ in range(4):
            residual, before = length * residual + trial.residual, trial.violation
            direction = self._resolve(at, direction.target, residual)
            length = longest_step(at.primal.gaps, direction.gaps, self.mu)
            trial = barrier.trial(at.primal, direction, length)
            new = barrier.measures(trial, self.mu)
            if self._filter.accepts(old, new, step, slope) and trial.values.smooth:
                return self._move(at, trial, direction, length)
            if not trial.violation < 0.99 * before:
                break
        return None

    def _move(self, at: Iterate, trial: Primal, direction: Direction, step: float) -> Iterate:
        self._program.monitor.describe(step=step, mu=self.mu, shift=self._kkt.correction.shift)
        self._taken = step
        w = self._barrier.moved_multipliers(at, direction, trial, self.mu)
        return Iterate(trial, at.y + step * direction.y, w)

    def _restore(self, start: Primal) -> Primal | None:
        """Cut the violation until the filter lets the method go on."""
        if max_abs(start.residual) <= 0.01 * self._program.goal:
            return None
        self._program.monitor.note("restoring feasibility")
        self._filter.forbid(*self._barrier.measures(start, self.mu))

        def enough(at: Primal) -> bool:
            lower = at.violation <= ENOUGH * start.violation
            return lower and self._filter.allows(*self._barrier.measures(at, self.mu))

        self._went_well, self._crawls = False, 0
        restoration = Restoration(self._barrier, self._kkt, self._lagrangian.zero(start.values))
        return restoration.run(start, self.mu, enough)


class FilterStagnation:
    """Lasts while iterates pass a filter with wide margins, or the optimality falls."""

    def __init__(self, iterations: int, feasible: float) -> None:
        self._iterations, self._feasible, self._idle = iterations, feasible, 0
        self._corners: list[tuple[float, float]] = []
        self._optimality = math.inf

    @property
    def detected(self) -> bool:
        return self._idle >= self._iterations

    def record(self, at: Primal, optimality: float) -> None:
        violation, value = max(at.violation, self._feasible), at.values.f
        self._idle += 1
        if all(violation < a or value < b for a, b in self._corners):
            self._corners.append((0.9 * violation, value - 1e-4 * abs(value)))
            self._idle = 0
        if optimality < 0.7 * self._optimality:
            self._optimality, self._idle = optimality, 0
