"""What comes before and after any method for equations or complementarity."""

from collections.abc import Callable

import numpy as np

from sparsebox.core.status import Status, Stop
from sparsebox.core.types import Vector
from sparsebox.equations.root_system import RootSystem
from sparsebox.equations.system import Iterate
from sparsebox.model.arrays import describe_non_finite


def drive(
    system: RootSystem, x0: Vector, method: Callable[[Iterate], Status], *, interior: bool
) -> Status:
    """Run `method` from a point with a finite Jacobian, strictly inside the box if `interior`."""
    status = method(_begin(system, x0, interior))
    # An interior method can only approach a solution on the boundary.
    best = system.best()
    z = system.box.snapped(best.z, 1e-10 * np.abs(best.z) + 1e-100)
    if not np.array_equal(z, best.z) and (landed := system.evaluate(z)).finite:
        system.monitor.offer(landed)
    system.concede_to_rounding(system.best())
    return status


def _begin(system: RootSystem, x0: Vector, interior: bool) -> Iterate:
    point = system.evaluate(system.box.project(system.free.reduce(x0)))
    if not point.finite:
        point = system.move_inside(point)
    system.monitor.begin(point)
    if not point.finite:
        raise Stop(Status.NON_FINITE, describe_non_finite(point.fun, "fun(x)"))
    system.settle_tolerance(point)
    system.monitor.check()
    if point.z.size == 0:
        raise Stop(Status.NOT_A_ROOT, "Every variable is fixed.")
    first = system.move_inside(point) if interior or system.jacobian(point) is None else point
    if system.jacobian(first) is None:
        raise Stop(Status.NON_FINITE, system.describe_bad_jacobian(first))
    return first
