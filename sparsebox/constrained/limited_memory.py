"""Damped BFGS as a multiple of I plus outer products, which leaves the KKT matrix sparse."""

from collections import deque

import numpy as np

from sparsebox.core.types import Dense, Vector
from sparsebox_kernels.vectors import dot


class LimitedMemory:
    """sigma I + vectors^T diag(signs) vectors."""

    def __init__(self, n: int) -> None:
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=6 if n > 200 else 15)
        self.sigma, self.vectors, self.signs = 1.0, np.empty((0, n)), np.empty(0)

    def learn(self, s: Vector, change: Vector) -> None:
        """Take in a step and the change in the gradient over it."""
        image = self._times(s, self.vectors)
        expected, found = dot(s, image), dot(s, change)
        if not (0 < expected < np.inf and abs(found) < np.inf):
            return
        if found < 0.2 * expected:  # Powell's damping
            share = 0.8 * expected / (expected - found)
            change = share * change + (1 - share) * image
        self._pairs.append((s, change))
        self.sigma = min(max(dot(s, change) / dot(s, s), 1e-8), 1e8)
        self.vectors = vectors = np.zeros((2 * len(self._pairs), s.size))
        self.signs = np.resize([1.0, -1.0], len(vectors))
        for k, (s, change) in enumerate(self._pairs):
            image = self._times(s, vectors[: 2 * k])
            if (curvature := dot(s, image)) > 0:
                vectors[2 * k] = change / np.sqrt(dot(s, change))
                vectors[2 * k + 1] = image / np.sqrt(curvature)

    def _times(self, s: Vector, vectors: Dense) -> Vector:
        return self.sigma * s + (self.signs[: len(vectors)] * (vectors @ s)) @ vectors
