"""The user's problem as a `Curve`, whose points must pass the test of success."""

from collections.abc import Callable

import numpy as np

from sparsebox.continuation.curve import Curve, Piece, Value
from sparsebox.core.box import Box
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Matrix, Vector
from sparsebox.derivatives.differences import Differences
from sparsebox.equations.root_system import RootSystem
from sparsebox.verdict.certificate import Demand, Scales
from sparsebox_kernels.vectors import all_finite


class UsersCurve(Curve):
    last: Value  # As in a warm start, the last point lends the verdict its sizes.

    def __init__(
        self,
        system: RootSystem,
        q: Vector,
        span: tuple[float, float],
        tol: float | None,
        solve_at: Callable[[Vector], Vector | None],
    ) -> None:
        """The system reads p from q[0], and so does `solve_at`, which takes a start."""
        super().__init__(system.box, span, system.complementary, system.algebra)
        self._system, self._q, self._tol, self._solve_at = system, q, tol, solve_at
        size = min(map(abs, span)) if span[0] * span[1] > 0 else abs(span[1] - span[0])
        sizes = Sizes(np.array([size]))
        sizes.units = sizes.start
        range_of_p = Box(self.box.lb[-1:], self.box.ub[-1:])
        self._by_p = Differences(self._at_other_p, range_of_p, sizes, central=True)

    def evaluate(self, u: Vector) -> Value:
        self._q[0] = u[-1]
        point = self._system.evaluate(u[:-1])
        return Value(u, point.residual, point)

    def linearise(self, value: Value) -> tuple[Matrix, Vector] | None:
        self._q[0] = value.u[-1]
        self._z = value.point.z  # for `_at_other_p`
        if (jacobian := self._system.jacobian(value.point)) is None:
            return None
        by_p = self._by_p.dense(value.u[-1:], value.f)[:, 0]
        return (jacobian, by_p) if all_finite(by_p) else None

    def accepts(self, value: Value, piece: Piece, is_last_try: bool) -> bool:
        if self._tol is not None:
            return bool(value.point.optimality <= self._tol)
        self._q[0] = value.u[-1]
        start, units = self.last.point.z, self._system.box.units
        scales = Scales(start, np.abs(start) if units is None else units)
        factor = None if is_last_try else piece.for_verdict()
        demand = Demand(allows_noise=is_last_try)
        return self._system.certify(scales, value.point, factor, demand).passes

    def solve_near(self, u: Vector) -> Value | None:
        self._q[0] = u[-1]
        return None if (z := self._solve_at(u[:-1])) is None else self.evaluate(np.append(z, u[-1]))

    def _at_other_p(self, p: Vector) -> Vector:
        self._q[0] = p[0]
        return self._system.residual_at(self._z)
