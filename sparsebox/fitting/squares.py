"""A fit's cost as the objective of a program with general constraints.

With psi the derivative of the loss at F, and J the Jacobian of F, the cost's Hessian is

    J^T W J + S,    W = diag(psi'),    S = sum_i psi_i (Hessian of F_i).

The first part is never formed: the KKT matrix takes W^(1/2) J as rows of its own. S is left out,
as in the Gauss-Newton method, until a step shows that it matters (Fletcher and Xu 1987).
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.monitor import Monitor
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Matrix, Vector
from sparsebox.derivatives.symmetric import DENSE_UP_TO, Effort, EstimatedHessian
from sparsebox.fitting.losses import Loss
from sparsebox.fitting.residual import CachedResidual, SumOfSquares
from sparsebox.inputs.function import VectorFunction
from sparsebox.sparse.matrices import is_finite, scaled, transposed_times
from sparsebox.sparse.patterns import Pattern
from sparsebox.sparse.sparsifier import Sparsifier, is_too_big_to_form
from sparsebox_kernels.vectors import dot

_FAST_DECREASE = 0.2  # Fletcher and Xu: Gauss-Newton steps serve while they cut the cost so much.
_SLOW_CONTRACTION = 0.25  # They cut the error by s.S s / |J s|^2. Beyond this, S is worth its cost.


class _Linearised(NamedTuple):
    x: Vector
    f: Vector
    cost: float
    jacobian: sp.csr_array
    root: sp.csr_array


class Squares(SumOfSquares):
    """`hessian` gives S, and `hessian_root` gives W^(1/2) J."""

    def __init__(
        self, function: VectorFunction, loss: Loss, box: Box, sizes: Sizes, monitor: Monitor
    ) -> None:
        super().__init__(CachedResidual(function, loss), box, sizes, monitor)
        self._function, self._loss = function, loss
        self._sparse = Sparsifier()
        self.exact_gradient = function.exact
        self._estimate = EstimatedHessian(None, box, sizes)
        self._zero = Pattern.from_blocks([], (box.size,) * 2).matrix(np.zeros(box.size))
        self._last: _Linearised | None = None
        self._is_curved = False  # whether a step has shown that S matters

    def gradient(self, x: Vector, value: float) -> Vector:
        f = self.residual.value(x)
        jacobian = self.residual.jacobian(x, f)
        # A large operator has no rows to give, so its fit is left to the methods for gradients.
        self.has_root = self.second.exact = not is_too_big_to_form(jacobian)
        return transposed_times(jacobian, f)

    def hessian_root(self, x: Vector) -> sp.csr_array:
        return self._at(x).root

    def hessian(self, x: Vector, gradient: Vector) -> Matrix:
        at = self._at(x)
        if not (self._is_curved and (self._estimate.is_sparse or x.size <= DENSE_UP_TO)):
            return self._zero
        self._monitor.nhev += 1
        psi = self._loss.slopes(at.f)[0]
        found = self._estimate.at(partial(self._pull, psi), x, transposed_times(at.jacobian, psi))
        return self._zero if is_too_big_to_form(found) or not is_finite(found) else found

    def _at(self, x: Vector) -> _Linearised:
        if (last := self._last) is not None and np.array_equal(last.x, x):
            return last
        f = self.residual.raw_value(x)
        root = jacobian = self._sparse.of(self.residual.both_jacobians(x, f)[0])
        weights = self._loss.weights(f, f if last is None else f - last.f)
        if (weights != 1).any():
            root = scaled(jacobian, np.sqrt(weights), np.ones(x.size))
        self._last = new = _Linearised(x.copy(), f, self.value(x)[0], jacobian, root)
        if last is not None and not self._is_curved and self._is_slow(last, new):
            self._is_curved = True
            if self.exact_gradient and x.size > DENSE_UP_TO:
                # With random weights every residual adds its entries, and none cancel.
                psi = np.random.default_rng(0).uniform(0.5, 1.0, f.size)
                self._estimate.find_pattern(partial(self._pull, psi), x, Effort())
        return new

    def _is_slow(self, old: _Linearised, new: _Linearised) -> bool:
        if abs(new.cost - old.cost) > _FAST_DECREASE * old.cost:
            return False
        s = new.x - old.x
        missed = dot(self._loss.slopes(new.f)[0], new.jacobian @ s - old.jacobian @ s)  # s.S s
        image = new.root @ s
        return abs(missed) > _SLOW_CONTRACTION * dot(image, image)

    def _pull(self, psi: Vector, x: Vector) -> Vector:
        """J^T psi, whose derivative by x is S."""
        return transposed_times(self._function.jacobian(x, self._function.value(x)), psi)
