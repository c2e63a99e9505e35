"""The default method for equations: fast stages first, then ever more robust ones."""

import contextlib
from dataclasses import dataclass

from sparsebox.core.options import at_least
from sparsebox.core.status import Status
from sparsebox.equations.homotopy import newton_homotopy
from sparsebox.equations.marquardt import Scaling, levenberg_marquardt
from sparsebox.equations.newton import projected_newton
from sparsebox.equations.restarts import restart
from sparsebox.equations.stationarity import at_rounding_level, diagnose
from sparsebox.equations.system import System, SystemPoint
from sparsebox.sparse.matrices import NoTranspose

_FEW_VARIABLES = 1000  # up to here a restart takes milliseconds
_MANY_RESTARTS, _FEW_RESTARTS = 18, 3  # whole rounds of the three kinds of restart
_GOOD_FALL, _ANY_FALL = 0.3, 1e-4  # of the residual: what a stage, or the diagnosis, calls progress


@dataclass(frozen=True)
class AutoOptions:
    restarts: int | None = at_least(None, 0)

    def restarts_for(self, n: int) -> int:
        """By default few in high dimensions, where each is costly and a lucky one is rare."""
        if self.restarts is not None:
            return self.restarts
        return _MANY_RESTARTS if n <= _FEW_VARIABLES else _FEW_RESTARTS

    def costly_restarts_for(self, n: int) -> int:
        """A third as many, where each runs several methods."""
        return self.restarts_for(n) // 3


def auto(system: System, start: SystemPoint, options: AutoOptions) -> Status:
    best = _newton(system, start)
    if (inside := system.move_inside(start)) is not start and best is start:
        best = _newton(system, inside)  # a Jacobian is often singular on the boundary alone
    start = inside
    if start.residual.size == start.z.size and not at_rounding_level(system, best):
        system.monitor.stages.run("homotopy", newton_homotopy, system, start)
    best = _marquardt(system, system.move_inside(best), "columns")
    if not at_rounding_level(system, best):
        best = _lowest(
            best,
            _newton(system, start, damped=False),
            _marquardt(system, start, "rows"),
            _marquardt(system, start, "none"),
        )
    for attempt in range(options.restarts_for(start.z.size)):
        if at_rounding_level(system, best):
            break
        point = system.evaluate(restart(system.box, start.z, best.z, attempt))
        if point.finite:
            system.monitor.note(f"restart {attempt + 1}")
            system.step(point)
            scaling: Scaling = "rows" if attempt % 2 else "columns"
            best = _lowest(best, descend(system, point, scaling))
    return settle(system, best)


def descend(system: System, point: SystemPoint, scaling: Scaling = "columns") -> SystemPoint:
    return _marquardt(system, _newton(system, point), scaling)


def settle(system: System, best: SystemPoint) -> Status:
    """The stages give up early, but the diagnosis needs the minimum itself."""
    return diagnose(system, _marquardt(system, best, "columns", fraction=_ANY_FALL))


def _newton(system: System, point: SystemPoint, damped: bool = True) -> SystemPoint:
    return system.monitor.stages.run("newton", projected_newton, system, point, damped=damped)


def _marquardt(
    system: System, point: SystemPoint, scaling: Scaling, fraction: float = _GOOD_FALL
) -> SystemPoint:
    with contextlib.suppress(NoTranspose):
        run = system.monitor.stages.run
        return run("levenberg-marquardt", levenberg_marquardt, system, point, scaling, fraction)
    return point


def _lowest(*points: SystemPoint) -> SystemPoint:
    return min(points, key=lambda point: point.norm)
