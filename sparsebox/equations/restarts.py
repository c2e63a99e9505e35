"""Deterministic new starts, for when the residual has a local minimum that is no root."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from sparsebox.core.box import Box
from sparsebox.core.types import Vector

FEW_VARIABLES = 1000  # With more, a restart is costly, and unlikely to land near a root.
_ROUNDS_PER_CYCLE = 6  # Then the distances repeat, with other random numbers.
_SHRINKAGE = 0.1  # Restarts towards the origin scale the start by this, its square and its cube.
_JITTER_RANGE = 0.9, 1.1  # Random factors in this range break any symmetry of the start.
_MAX_SAMPLED_WIDTH = 100  # in sampling radii; wider bounds say nothing about where a root is


def restart(box: Box, first: Vector, best: Vector, attempt: int) -> Vector:
    """Return an interior start. Attempts cycle through three kinds, further away each round."""
    rng = np.random.default_rng(attempt)
    lap, kind = attempt // 3 % _ROUNDS_PER_CYCLE, attempt % 3
    if kind == 0:
        z = _nearer_the_origin(box, first, lap, rng)
    elif kind == 1:
        z = best + 2.0 ** (lap - 1) * _size(box, best) * rng.standard_normal(box.size)
    else:
        z = _anywhere(box, first, lap, rng)
    reflected = np.where(z < box.lb, 2 * box.lb - z, np.where(z > box.ub, 2 * box.ub - z, z))
    return box.interior(reflected)


def every_kind_of_restart(box: Box, first: Vector, best: Vector) -> Iterator[Vector]:
    return (restart(box, first, best, attempt) for attempt in range(3 * _ROUNDS_PER_CYCLE))


def _nearer_the_origin(box: Box, first: Vector, lap: int, rng: Generator) -> Vector:
    """Shrink the start, in case it was far too large. One at the origin is moved away instead."""
    centre = box.project(np.zeros(box.size))
    way = _SHRINKAGE ** (1 + lap % 3) * (first - centre) if (first != centre).any() else 2.0**lap
    return centre + way * rng.uniform(*_JITTER_RANGE, box.size)


def _anywhere(box: Box, first: Vector, lap: int, rng: Generator) -> Vector:
    """Sample each variable between its bounds if they are near, or else widely around `first`."""
    spread = 4.0 ** (1 + lap % 4) * np.maximum(_size(box, first), 1.0)
    narrow = box.ub - box.lb < _MAX_SAMPLED_WIDTH * spread
    low = np.where(narrow, box.lb, np.maximum(box.lb, first - spread))
    high = np.where(narrow, box.ub, np.minimum(box.ub, first + spread))
    return rng.uniform(low, high)


def _size(box: Box, z: Vector) -> Vector:
    return np.minimum(np.maximum(np.abs(z), 0.5), box.ub - box.lb)
