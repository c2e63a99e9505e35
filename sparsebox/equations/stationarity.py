"""Telling a local minimum of the residual from a mere stall."""

import numpy as np

from sparsebox.core.status import Status
from sparsebox.equations.system import Iterate, System
from sparsebox.equations.tolerance import noise
from sparsebox.sparse.matrices import NoTranspose, column_norms


def at_rounding_level(system: System, point: Iterate) -> bool:
    """Whether each equation is within tol, or as near to zero as its terms can be summed."""
    if (jacobian := system.jacobian(point)) is None:
        return False
    allowed = np.maximum(system.monitor.tol, noise(jacobian, point.z, unit=1.0))
    return bool((np.abs(point.residual) <= allowed).all())


def verdict(system: System, point: Iterate) -> Status:
    """Say why no progress is made from `point`.

    It is a local minimum if the residual is well above its rounding error, and a short move of any
    one variable, as far as its bound allows, promises next to nothing. A variable is judged by the
    cosine between its column and the residual, or by the effect of a move of its own size.
    """
    jacobian = system.jacobian(point)
    if jacobian is None or at_rounding_level(system, point):
        return Status.STALLED
    try:
        slopes = jacobian.T @ (point.residual / point.norm)
        cosines = np.abs(slopes) / column_norms(jacobian)
    except NoTranspose:
        return Status.STALLED
    room = np.where(slopes > 0, point.z - system.box.lb, system.box.ub - point.z)
    gains = np.abs(slopes) * np.minimum(room, np.maximum(1.0, np.abs(point.z))) / point.norm
    return Status.NOT_A_ROOT if np.fmin(cosines, gains).max() <= 1e-3 else Status.STALLED
