"""Newton's method with known roots deflated (Farrell, Birkisson and Funke 2015).

F is multiplied by M(x), the product of 1 + 1 / |x - root|^2 over those roots. Newton's step for
M F is that for F, divided by 1 - (its slope of log M), so it costs no other factorisation.
"""

import numpy as np

from sparsebox.core.types import Vector
from sparsebox.equations.system import System, SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox.sparse.matrices import NoTranspose
from sparsebox_kernels.vectors import dot, max_abs

_MAX_STEPS = 60
_MAX_CUTS = 10
_CONVERGED = 1e-7  # relative to x; the solve that verifies the root gains the last digits
_LONGEST_STEP = 2  # times the larger of x and the radius; beside a root the step can be huge


def deflated_newton(
    system: System, point: SystemPoint, roots: list[Vector], radii: Vector
) -> SystemPoint | None:
    """Return a point at which the steps have converged. Distances are mean squares over `radii`."""
    for _ in range(_MAX_STEPS):
        system.monitor.check_time()
        if not point.finite or (jacobian := system.jacobian(point)) is None:
            return None
        try:
            step = system.inverse(point, jacobian)(-point.residual)
        except (Singular, NoTranspose):
            return None
        if (size := max_abs(step / np.maximum(np.abs(point.z), radii))) <= _CONVERGED:
            return point
        length = np.divide(1.0, 1 - sum(_log_slope(point.z - r, step, radii) for r in roots))
        length = np.clip(length, -_LONGEST_STEP / size, _LONGEST_STEP / size)
        for cut in 0.5 ** np.arange(_MAX_CUTS):
            if (trial := system.advance(point, system.clipped(point, cut * length * step))).finite:
                break
        if np.array_equal(trial.z, point.z):
            return None
        point = trial
    return None


def _log_slope(offset: Vector, step: Vector, radii: Vector) -> float:
    weighted = offset / (radii**2 * radii.size)
    square = dot(weighted, offset)
    return np.divide(-2 * dot(weighted, step), square * (1 + square))
