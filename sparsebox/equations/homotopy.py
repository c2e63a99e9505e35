"""Homotopies from a problem that the start solves, at t = 0, to the user's, at t = 1.

    equations:        F(x) - (1 - t) F(x0)           Newton's, which ramps up a load from rest
    complementarity:  t F(x) + (1 - t) r (x - x0)    Chow, Mallet-Paret and Yorke's (1978)

The second has only one solution at t = 0, so its path cannot return there. Either path may turn
back on its way. r holds the sizes of the Jacobian's rows.
"""

from collections.abc import Callable

import numpy as np

from sparsebox.continuation.curve import Curve, Value
from sparsebox.continuation.follower import Follower, Pace
from sparsebox.core.schedule import Steps, Stride
from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.types import Matrix, Vector
from sparsebox.equations.system import System, SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox.sparse.matrices import scaled

# Only the end of the path matters, so it is followed loosely.
_PACE = Pace(
    min_step=1e-3, max_step=1.0, turn=0.4, tolerance=1e-2, groups_kinks=True, locates=False
)
_EARLIEST = -10.0  # Newton's path may pass below t = 0, and come back.


class NewtonHomotopy(Curve):
    def __init__(self, system: System, start: SystemPoint) -> None:
        super().__init__(
            system.box, (_EARLIEST, 1.0), is_complementary=False, algebra=system.algebra
        )
        self.system, self.start = system, start

    def evaluate(self, u: Vector) -> Value:
        point = self.system.evaluate(u[:-1])
        return Value(u, point.residual - (1 - u[-1]) * self.start.residual, point)

    def linearise(self, value: Value) -> tuple[Matrix, Vector] | None:
        jacobian = self.system.jacobian(value.point)
        return None if jacobian is None else (jacobian, self.start.residual)


class FixedPointHomotopy(Curve):
    def __init__(self, system: System, start: SystemPoint, sizes: Vector) -> None:
        super().__init__(system.box, (0.0, 1.0), is_complementary=True, algebra=system.algebra)
        self.system, self.start, self._sizes = system, start, sizes

    def evaluate(self, u: Vector) -> Value:
        point, t = self.system.evaluate(u[:-1]), u[-1]
        return Value(u, t * point.residual + (1 - t) * self._pull(point), point)

    def linearise(self, value: Value) -> tuple[Matrix, Vector] | None:
        if (jacobian := self.system.jacobian(point := value.point)) is None:
            return None
        t, ones = value.u[-1], np.ones(point.z.size)
        blend = scaled(jacobian, t * ones, ones, (1 - t) * self._sizes)
        return blend, point.residual - self._pull(point)

    def _pull(self, point: SystemPoint) -> Vector:
        return self._sizes * (point.z - self.start.z)


def homotopy_steps(
    curve: NewtonHomotopy | FixedPointHomotopy, finish: Callable[[SystemPoint], Steps]
) -> Steps:
    """Follow the path, and `finish` the solve from its end."""
    system, monitor = curve.system, curve.system.monitor
    stops = np.array([curve.box.lb[-1], 1.0])
    try:
        first = curve.evaluate(np.append(curve.start.z, 0.0))
        follower = Follower(curve, first, stops, way=1.0, pace=_PACE, units=None, width=1.0)
    except Singular:
        return monitor.stages.explain(BAD_JACOBIAN)
    for _ in follower.stations():
        point, t = follower.at.value.point, follower.at.y[-1]
        monitor.describe(step=follower.step, mu=1 - t)
        system.step(point)
        if t == 1:
            yield Stride(point, np.zeros(2))
            return (yield from finish(point))
        if t == stops[0]:
            break
        yield Stride(point, np.array([1 - t, 1 / t if t > 0 else np.inf]))
    monitor.stages.explain(f"the path ends near t = {follower.at.y[-1]:.3g}")
