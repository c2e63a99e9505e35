"""Deterministic new starts, for when the residual has a local minimum that is no root."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from sparsebox.core.box import Box
from sparsebox.core.types import Vector

_LAPS = 6  # then the reach starts afresh, with other random numbers
_SHRINK = 0.1  # of the start, for each of three laps
_JITTER = 0.9, 1.1  # breaks any symmetry of the start
_BOX_IN_REACH = 100  # times the spread: a wider box says nothing of where a root is


def restart(box: Box, first: Vector, best: Vector, attempt: int) -> Vector:
    """An interior point. Attempts take turns at three kinds, and each lap reaches further."""
    rng, lap = np.random.default_rng(attempt), attempt // 3 % _LAPS
    if attempt % 3 == 0:
        z = _nearer_the_origin(box, first, lap, rng)
    elif attempt % 3 == 1:
        z = best + 2.0 ** (lap - 1) * _size(box, best) * rng.standard_normal(box.size)
    else:
        z = _anywhere(box, first, lap, rng)
    reflected = np.where(z < box.lb, 2 * box.lb - z, np.where(z > box.ub, 2 * box.ub - z, z))
    return box.interior(reflected)


def every_kind_of_restart(box: Box, first: Vector, best: Vector) -> Iterator[Vector]:
    return (restart(box, first, best, attempt) for attempt in range(3 * _LAPS))


def _nearer_the_origin(box: Box, first: Vector, lap: int, rng: Generator) -> Vector:
    """In case the start was far too large; or away from the origin, if it was there."""
    centre = box.project(np.zeros(box.size))
    way = _SHRINK ** (1 + lap % 3) * (first - centre) if (first != centre).any() else 2.0**lap
    return centre + way * rng.uniform(*_JITTER, box.size)


def _anywhere(box: Box, first: Vector, lap: int, rng: Generator) -> Vector:
    """In a finite box, or else widely around the start."""
    spread = 4.0 ** (1 + lap % 4) * np.maximum(_size(box, first), 1.0)
    narrow = box.ub - box.lb < _BOX_IN_REACH * spread
    low = np.where(narrow, box.lb, np.maximum(box.lb, first - spread))
    high = np.where(narrow, box.ub, np.minimum(box.ub, first + spread))
    return rng.uniform(low, high)


def _size(box: Box, z: Vector) -> Vector:
    return np.minimum(np.maximum(np.abs(z), 0.5), box.ub - box.lb)
