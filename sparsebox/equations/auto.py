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
from sparsebox.equations.system import Iterate, System
from sparsebox.sparse.matrices import NoTranspose


@dataclass(frozen=True)
class AutoOptions:
    restarts: int | None = at_least(None, 0)

    def restarts_for(self, n: int) -> int:
        """By default few in high dimensions, where each is costly and a lucky one is rare."""
        if self.restarts is not None:
            return self.restarts
        return 18 if n <= 1000 else 3


def auto(system: System, start: Iterate, options: AutoOptions) -> Status:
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


def descend(system: System, point: Iterate, scaling: Scaling = "columns") -> Iterate:
    return _marquardt(system, _newton(system, point), scaling)


def settle(system: System, best: Iterate) -> Status:
    """The stages give up early, but the diagnosis needs the minimum itself."""
    return diagnose(system, _marquardt(system, best, "columns", fraction=1e-4))


def _newton(system: System, point: Iterate, damped: bool = True) -> Iterate:
    return system.monitor.stages.run("newton", projected_newton, system, point, damped=damped)


def _marquardt(system: System, point: Iterate, scaling: Scaling, fraction: float = 0.3) -> Iterate:
    with contextlib.suppress(NoTranspose):
        run = system.monitor.stages.run
        return run("levenberg-marquardt", levenberg_marquardt, system, point, scaling, fraction)
    return point


def _lowest(*points: Iterate) -> Iterate:
    return min(points, key=lambda point: point.norm)
