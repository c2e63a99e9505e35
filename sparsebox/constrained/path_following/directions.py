"""The directions at one iterate: Newton's, with Mehrotra's and Gondzio's correctors."""

from sparsebox.constrained.kkt import KktMatrix, KktSystem
from sparsebox.constrained.lagrangian import Hessian
from sparsebox.constrained.path_following.barrier import Direction, Iterate
from sparsebox.constrained.path_following.subproblem import Subproblem
from sparsebox.constrained.path_following.update import MIN_CENTRING
from sparsebox.core.types import Vector
from sparsebox.line_search.predictor_corrector import PredictorCorrector
from sparsebox_kernels.vectors import dot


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
        matrix = KktMatrix(hessian, values.jacobian, diagonal, subproblem.delta, values.x)
        residual = primal.residual if self._predict else subproblem.residual(primal, at.y)
        dv, dy, self.factor = kkt.solve(matrix, self._dual(target), residual, least_shift)
        self._first = barrier.direction(at, dv, dy, target)

    def towards(self, target: Vector | float, residual: Vector | None = None) -> Direction:
        """The step to gaps * w = target that removes `residual`, by default the iterate's."""
        if residual is None:
            residual = self._subproblem.residual(self._at.primal, self._at.y)
        dv, dy = self.factor.solve(self._dual(target), residual)
        return self._subproblem.barrier.direction(self._at, dv, dy, target)

    def corrected(self, least_mu: float) -> Direction:
        """Apply the correctors that help. The predictor also sets mu, to `least_mu` or more."""
        subproblem, gaps, w = self._subproblem, self._at.primal.gaps, self._at.w
        correctors = PredictorCorrector(gaps, w, self.towards, one_length=False)
        direction = None if self._predict else self._first
        if self._predict and self.factor.shift == 0:  # A shift would distort the predictor.
            centring = max(correctors.centring(self._first), MIN_CENTRING)
            subproblem.set_mu(max(centring * dot(gaps, w) / gaps.size, least_mu))
            # On curved rows, the second-order term trusts the predictor only within the bounds.
            curved = not subproblem.barrier.program.has_linear_rows
            direction = correctors.mehrotra(self._first, subproblem.mu, damped=curved)
        return correctors.gondzio(direction or self.towards(subproblem.mu), subproblem.mu)

    def _dual(self, target: Vector | float) -> Vector:
        at, subproblem = self._at, self._subproblem
        return subproblem.barrier.dual_residual(at.slopes, at.primal.gaps, target, subproblem.mu)
