"""The directions at one iterate: Newton's, with Mehrotra's and Gondzio's correctors."""

import numpy as np

from sparsebox.constrained.barrier import Direction, Iterate, longest_step, relative_metric
from sparsebox.constrained.barrier_update import LEAST_CENTRING
from sparsebox.constrained.kkt import KktMatrix, KktSystem
from sparsebox.constrained.lagrangian import Hessian
from sparsebox.constrained.subproblem import Subproblem
from sparsebox.core.types import Vector
from sparsebox_kernels.box import step_to_zero
from sparsebox_kernels.vectors import dot

_MISLED = 0.5  # of the predictor's step: a corrector that allows less is dropped
_CORRECTORS, _LONG = 2, 0.5  # each costs a solve, which a step this long does not repay
_STRETCH, _REACH = 1.5, 0.1  # a corrector aims at a step so many times as long, and so much more
_NEAR = 10  # products within this factor of mu are central enough
_LEAST_GAIN, _MOST_LOSS = 1.01, 0.9  # in the two steps together, and in the primal one


class Directions:
    """The Newton equations, factored. With `predict`, the first solve is Mehrotra's predictor."""

    def __init__(
        self,
        subproblem: Subproblem,
        kkt: KktSystem,
        hessian: Hessian,
        at: Iterate,
        predict: bool,
        least_shift: float,
    ) -> None:
        self._subproblem, self._at = subproblem, at
        barrier, primal, values = subproblem.barrier, at.primal, at.primal.values
        self._predict = predict and barrier.bounds.size > 0
        target = 0.0 if self._predict else subproblem.mu
        diagonal = barrier.bounds.total(at.w / primal.gaps)
        metric = relative_metric(values.x)
        matrix = KktMatrix(hessian, values.jacobian, diagonal, subproblem.delta, metric)
        residual = primal.residual if self._predict else subproblem.residual(primal, at.y)
        dv, dy, self.factor = kkt.solve(matrix, self._dual(target), residual, least_shift)
        self.factor.hold()
        self._first = barrier.direction(at, dv, dy, target)

    def towards(self, target: Vector | float, residual: Vector | None = None) -> Direction:
        """The step to gaps * w = target that removes `residual`, by default the iterate's."""
        if residual is None:
            residual = self._subproblem.residual(self._at.primal, self._at.y)
        dv, dy = self.factor.solve(self._dual(target), residual)
        return self._subproblem.barrier.direction(self._at, dv, dy, target)

    def corrected(self, least_mu: float) -> Direction:
        """With all the correctors that help. Mehrotra's also sets mu, to `least_mu` or more."""
        if not self._predict:
            return self._gondzio(self._first)
        if self.factor.shift > 0:  # the predictor of a shifted matrix says little about mu
            return self._gondzio(self.towards(self._subproblem.mu))
        return self._gondzio(self._mehrotra(self._first, least_mu))

    def _mehrotra(self, predictor: Direction, least_mu: float) -> Direction:
        subproblem, gaps, w = self._subproblem, self._at.primal.gaps, self._at.w
        primal_step = min(1.0, step_to_zero(gaps, predictor.gaps))
        dual_step = min(1.0, step_to_zero(w, predictor.w))
        now = dot(gaps, w)
        predicted = dot(gaps + primal_step * predictor.gaps, w + dual_step * predictor.w)
        centring = max(min(1.0, predicted / now) ** 3, LEAST_CENTRING)
        subproblem.set_mu(max(centring * now / gaps.size, least_mu))
        second_order = primal_step * dual_step * predictor.gaps * predictor.w
        corrected = self.towards(subproblem.mu - second_order)
        if step_to_zero(gaps, corrected.gaps) >= _MISLED * primal_step:
            return corrected
        return self.towards(subproblem.mu)

    def _gondzio(self, direction: Direction) -> Direction:
        """Centrality correctors (1996): pull the products that cut the step back towards mu."""
        gaps, w, mu = self._at.primal.gaps, self._at.w, self._subproblem.mu

        def lengths(d: Direction) -> Vector:
            return np.array([longest_step(gaps, d.gaps, mu), longest_step(w, d.w, mu)])

        now = lengths(direction)
        for _ in range(_CORRECTORS):
            if now.min() > _LONG:
                break
            primal_step, dual_step = np.minimum(_STRETCH * now + _REACH, 1.0)
            products = (gaps + primal_step * direction.gaps) * (w + dual_step * direction.w)
            change = np.maximum(np.clip(products, mu / _NEAR, _NEAR * mu) - products, -_NEAR * mu)
            corrected = self.towards(direction.target + change)
            before, now = now, lengths(corrected)
            if now.sum() < _LEAST_GAIN * before.sum() or now[0] < _MOST_LOSS * before[0]:
                break
            direction = corrected
        return direction

    def _dual(self, target: Vector | float) -> Vector:
        barrier = self._subproblem.barrier
        pull = barrier.bounds.spread(target / self._at.primal.gaps)
        return self._at.slopes + self._subproblem.mu * barrier.damping - pull
