"""The start and the landing of a solve of equations."""

from dataclasses import dataclass

import numpy as np

from sparsebox.core.arrays import describe_non_finite
from sparsebox.core.driver import Course
from sparsebox.core.schedule import Winner
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import GAVE_UP, Status, Stop
from sparsebox.core.verdict import Verdict
from sparsebox.equations.root_system import RootSystem
from sparsebox.equations.structure import structural_fault
from sparsebox.equations.system import SystemPoint

_SNAP_RTOL, _SNAP_ATOL = 1e-10, 1e-100  # A variable so near a bound is tried on it at the end.


@dataclass
class RootCourse(Course):
    system: RootSystem
    sizes: Sizes
    interior: bool  # whether the method must start strictly inside the box

    def __post_init__(self) -> None:
        self.monitor = self.system.monitor

    def default_verdict(self) -> Verdict:
        return self.system.default_verdict(self.sizes)

    def first_point(self) -> tuple[SystemPoint, str]:
        system = self.system
        point = system.evaluate(system.box.project(system.free.reduce(self.sizes.start)))
        if not point.finite:
            self.monitor.keep_partial_start(point)
            point = system.move_inside(point)
        if point.finite:
            return point, ""
        return point, describe_non_finite(point.fun, "fun(x)") or "The norm of fun(x) overflows."

    def prepare(self, point: SystemPoint) -> SystemPoint:
        system = self.system
        self.monitor.check()
        if point.z.size == 0:
            raise Stop(Status.NOT_A_ROOT, "Every variable is fixed.")
        if self.interior:
            return system.with_jacobian(system.move_inside(point))
        system.inherit(point)
        system.is_warm = self.sizes.start is not self.sizes.x0
        return point

    def land(self, status: Status) -> None:
        system, monitor = self.system, self.monitor
        solved = status is Status.SUCCESS
        if monitor.start is not None and monitor.stages.records:
            winner = monitor.stages.last if solved else ""
            monitor.parts.keep(Winner(winner, monitor.start.optimality))
        if solved and not self.interior:
            system.keep_jacobian()
        if status in GAVE_UP or (solved and system.best().optimality > monitor.goal):
            self._try_bounds()

    def remark(self, status: Status) -> str:
        if self.system.complementary or status not in GAVE_UP:
            return ""
        errors = np.abs(self.system.best().fun).ravel()
        worst = f"The largest error is in F[{errors.argmax()}]: {errors.max():.1e}."
        return structural_fault(self.system) or (worst if errors.size > 1 else "")

    def _try_bounds(self) -> None:
        """Try the nearly active bounds as active, since interior steps only approach them."""
        system, monitor = self.system, self.monitor
        best, solved = system.best(), monitor.solved
        z = system.box.snapped(best.z, _SNAP_RTOL * np.abs(best.z) + _SNAP_ATOL)
        if not np.array_equal(z, best.z) and (landed := system.evaluate(z)).finite:
            monitor.offer(landed)
            if solved and not monitor.solved:
                monitor.keep(best)
