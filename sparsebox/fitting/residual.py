"""A fit's residual and its sum of squares, each evaluated once for a point."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.box import Box
from sparsebox.core.monitor import Monitor
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import Stop
from sparsebox.core.types import Matrix, Vector
from sparsebox.fitting.losses import Loss, RobustLoss
from sparsebox.inputs.function import VectorFunction
from sparsebox.inputs.objective import Objective
from sparsebox_kernels.vectors import dot


class _Value(NamedTuple):
    x: Vector
    raw: Vector
    residual: Vector


class CachedResidual:
    """Keeps F at the last few points and J at the last, since two kinds of method ask for them.

    `value` and `jacobian` are those of the loss's residual; names with `raw` are the user's.
    """

    def __init__(self, function: VectorFunction, loss: Loss) -> None:
        self._function, self.loss = function, loss
        self.differenced = not function.exact
        self._values: list[_Value] = []
        self._slopes: tuple[_Value, Matrix, Matrix] | None = None  # a point and `both_jacobians`

    def value(self, x: Vector) -> Vector:
        return self._at(x).residual

    def raw_value(self, x: Vector) -> Vector:
        return self._at(x).raw

    def jacobian(self, x: Vector, f: Vector) -> Matrix:
        if self._slopes is not None and self._slopes[0].residual is f:
            return self._slopes[2]
        known = next((value for value in self._values if value.residual is f), None)
        if known is None:  # Without a robust loss, f is the user's own F, and need not be redone.
            known = self._at(x) if isinstance(self.loss, RobustLoss) else _Value(x.copy(), f, f)
        return self._differentiate(known)[1]

    def both_jacobians(self, x: Vector, raw: Vector) -> tuple[Matrix, Matrix]:
        """Return the Jacobians of the user's F and of the residual after the loss."""
        if self._slopes is not None and np.array_equal(self._slopes[0].x, x):
            return self._slopes[1:]
        return self._differentiate(_Value(x.copy(), raw, self.loss.residual(raw)))

    def reported_jacobian(self, x: Vector, raw: Vector) -> Matrix | None:
        """Return a copy of J for a result, or None for an operator or if a limit is reached."""
        with suppress(Stop), np.errstate(all="ignore"):
            if not isinstance(jacobian := self.both_jacobians(x, raw)[0], LinearOperator):
                return self.loss.reported_jacobian(raw, jacobian).copy()
        return None

    def _at(self, x: Vector) -> _Value:
        for known in self._values:
            if np.array_equal(known.x, x):
                return known
        x = x.copy()
        raw = self._function.value(x)
        self._values = [_Value(x, raw, self.loss.residual(raw)), *self._values[:1]]
        return self._values[0]

    def _differentiate(self, at: _Value) -> tuple[Matrix, Matrix]:
        raw = self._function.jacobian(at.x, at.raw)
        self._slopes = at, raw, self.loss.jacobian(at.raw, raw)
        return self._slopes[1:]


class SumOfSquares(Objective):
    """The objective |F|^2 / 2. Evaluations are counted by the residual's function, not here."""

    def __init__(self, residual: CachedResidual, box: Box, sizes: Sizes, monitor: Monitor) -> None:
        hessians = None, None, None
        super().__init__(residual.value, self.gradient_at, hessians, (), box, sizes, monitor)
        self.residual, self.differenced = residual, residual.differenced

    def value(self, x: Vector) -> tuple[float, None]:
        f = self.residual.value(x)
        return 0.5 * dot(f, f), None

    def gradient(self, x: Vector, value: float) -> Vector:
        f = self.residual.value(x)
        return self.residual.jacobian(x, f).T @ f
