"""Deterministic new starts, for when the residual has a local minimum that is no root."""

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.types import Vector


def restart(box: Box, first: Vector, best: Vector, attempt: int) -> Vector:
    """An interior point. Attempts take turns at three kinds, and each lap reaches further."""
    rng = np.random.default_rng(attempt)
    lap = attempt // 3 % 6
    reach = 2.0**lap
    if attempt % 3 == 0:  # nearer the origin, in case the start was far too large
        centre = box.project(np.zeros(box.size))
        shrink = 0.1 ** (1 + lap % 3)
        z = centre + shrink * (first - centre) * rng.uniform(0.9, 1.1, box.size)
        if not (first - centre).any():
            z = centre + reach * rng.uniform(0.9, 1.1, box.size)
    elif attempt % 3 == 1:  # around the best point
        z = best + 0.5 * reach * _size(box, best) * rng.standard_normal(box.size)
    else:  # anywhere in a finite box, or widely around the start
        spread = 4.0 ** (1 + lap % 4) * np.maximum(_size(box, first), 1.0)
        width = box.ub - box.lb
        low = np.where(width < 100 * spread, box.lb, np.maximum(box.lb, first - spread))
        high = np.where(width < 100 * spread, box.ub, np.minimum(box.ub, first + spread))
        z = rng.uniform(low, high)
    reflected = np.where(z < box.lb, 2 * box.lb - z, np.where(z > box.ub, 2 * box.ub - z, z))
    return box.interior(reflected)


def _size(box: Box, z: Vector) -> Vector:
    return np.minimum(np.maximum(np.abs(z), 0.5), box.ub - box.lb)
