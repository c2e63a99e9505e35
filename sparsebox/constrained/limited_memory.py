"""Damped BFGS as a multiple of I plus outer products, which leaves the KKT matrix sparse.

Starting from B = sigma I, each stored pair of a step s and a gradient change y updates

    B <- B + y y^T / (s^T y) - (B s)(B s)^T / (s^T B s),

where sigma = s^T y / s^T s for the newest pair. Powell's damping first moves y towards B s, if
that is needed to make s^T y >= 0.2 s^T B s.
"""

from collections import deque

import numpy as np

from sparsebox.core.types import Dense, Vector
from sparsebox_kernels.vectors import dot

_FEW_PAIRS = 6  # Ipopt's choice. Each pair costs two KKT solves.
_MANY_PAIRS = 15
_MAX_SMALL_SIZE = 200  # Up to this many variables, the solves for more pairs hardly count.
_DAMPING_THRESHOLD = 0.2  # Powell's value.
_MIN_SIGMA = 1e-8  # Ipopt's limits.
_MAX_SIGMA = 1e8


class LimitedMemory:
    """The BFGS matrix, stored as `sigma I + vectors^T diag(signs) vectors`."""

    def __init__(self, n: int) -> None:
        memory = _FEW_PAIRS if n > _MAX_SMALL_SIZE else _MANY_PAIRS
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=memory)
        self.sigma, self.vectors, self.signs = 1.0, np.empty((0, n)), np.empty(0)

    def learn(self, s: Vector, change: Vector) -> None:
        """Take in a step and the change in the gradient over it."""
        image = self._times(s, self.vectors)
        expected, found = dot(s, image), dot(s, change)
        if not (0 < expected < np.inf and abs(found) < np.inf):
            return
        if found < _DAMPING_THRESHOLD * expected:
            share = (1 - _DAMPING_THRESHOLD) * expected / (expected - found)
            change = share * change + (1 - share) * image
        self._pairs.append((s, change))
        self.sigma = min(max(dot(s, change) / dot(s, s), _MIN_SIGMA), _MAX_SIGMA)
        self._unroll()

    def _unroll(self) -> None:
        """Apply the updates afresh, since each B s depends on sigma."""
        self.vectors = vectors = np.zeros((2 * len(self._pairs), self.vectors.shape[1]))
        self.signs = np.resize([1.0, -1.0], len(vectors))
        for k, (s, change) in enumerate(self._pairs):
            image = self._times(s, vectors[: 2 * k])
            if (curvature := dot(s, image)) > 0:
                vectors[2 * k] = change / np.sqrt(dot(s, change))
                vectors[2 * k + 1] = image / np.sqrt(curvature)

    def _times(self, s: Vector, vectors: Dense) -> Vector:
        weights = self.signs[: len(vectors)] * np.einsum("ik,k", vectors, s)
        return self.sigma * s + np.einsum("i,ik", weights, vectors)
