"""Telling a local minimum of the residual from a mere stall."""

import numpy as np

from sparsebox.core.status import Status
from sparsebox.core.types import Mask
from sparsebox.equations.system import System, SystemPoint
from sparsebox.sparse.matrices import NoTranspose, column_norms, rounding_errors
from sparsebox_kernels.vectors import max_abs

_STATIONARITY_TOL = 1e-3  # At this cosine, moving a variable lowers |F|^2 by a millionth at most.


def unfinished_rows(system: System, point: SystemPoint) -> Mask:
    """Mark the rows whose residual exceeds any given tol, and the rounding error of their terms."""
    if (jacobian := system.jacobian(point)) is None:
        return np.ones(point.residual.size, bool)
    sizes = np.maximum(np.abs(point.z), min(1.0, max_abs(point.z)) or 1.0)
    allowed = np.maximum(system.monitor.verdict.given_tol, rounding_errors(jacobian, sizes))
    return ~(system.errors(point) <= allowed)


def diagnose(system: System, point: SystemPoint) -> Status:
    """Say why no progress is made from `point`.

    It is a local minimum if the residual is well above its rounding error, and a short move of any
    one variable, as far as its bound allows, promises next to nothing. A variable is judged by the
    cosine between its column and the residual, or by the effect of a move of its own size.
    """
    if (jacobian := system.jacobian(point)) is None:
        return Status.STALLED
    if not unfinished_rows(system, point).any():
        system.monitor.stages.explain("only rounding error is left in the residual")
        return Status.STALLED
    try:
        slopes = jacobian.T @ (point.residual / point.norm)
        cosines = np.abs(slopes) / column_norms(jacobian)
    except NoTranspose:
        return Status.STALLED
    gap = system.box.distance_downhill(point.z, slopes)
    gains = np.abs(slopes) * np.minimum(gap, np.maximum(1.0, np.abs(point.z))) / point.norm
    if not np.fmin(cosines, gains).max() <= _STATIONARITY_TOL:
        return Status.STALLED
    system.monitor.stages.explain("the residual is at a local minimum")
    return Status.NOT_A_ROOT
