"""The landing of the default method for complementarity: active variables go on their bounds."""

import contextlib

import numpy as np

from sparsebox.complementarity.active_set import ActiveSet
from sparsebox.complementarity.problem import Complementarity
from sparsebox.core.status import Status, Stop
from sparsebox.equations.course import RootCourse

_MAX_CLEANUP_STEPS = 5  # to restore the accuracy after landing, when the active set is known
_CLEANUP_SHIFT = 1e-7  # in case the matrix is singular


class LandingCourse(RootCourse):
    system: Complementarity

    def land(self, status: Status) -> None:
        if status is Status.SUCCESS and self.monitor.stages.last not in ("", "active-set"):
            land_on_bounds(self.system)
        super().land(status)


def land_on_bounds(problem: Complementarity) -> None:
    """Put the active variables of the best point on their bounds, unless it is then worse."""
    monitor = problem.monitor
    point, solved = problem.best(), monitor.solved
    z = problem.box.snapped(point.z, max(monitor.goal, point.optimality))
    if np.array_equal(z, point.z):
        return
    with contextlib.suppress(Stop):
        landed = problem.evaluate(z)
        if landed.finite and not monitor.passes(landed):
            method = ActiveSet(problem, landed, shifts=(_CLEANUP_SHIFT,))
            # Each step offers its Newton point to the monitor.
            for _ in range(_MAX_CLEANUP_STEPS):
                if method.step() is not None or monitor.passes(method.point):
                    break
    if solved and not monitor.solved:
        monitor.keep(point)
