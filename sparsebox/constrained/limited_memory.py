"""Damped BFGS as a multiple of I plus outer products, which leaves the KKT matrix sparse."""

from collections import deque

import numpy as np

from sparsebox.core.types import Dense, Vector
from sparsebox_kernels.vectors import dot

_FEW_PAIRS, _MANY_PAIRS = 6, 15  # each costs two solves; the first is Ipopt's choice
_CHEAP_SOLVES = 200  # variables, up to which those solves hardly count
_DAMPED = 0.2  # of the expected curvature is the least that is believed: Powell's value
_LEAST_SIGMA, _MOST_SIGMA = 1e-8, 1e8  # as in Ipopt


class LimitedMemory:
    """sigma I + vectors^T diag(signs) vectors."""

    def __init__(self, n: int) -> None:
        memory = _FEW_PAIRS if n > _CHEAP_SOLVES else _MANY_PAIRS
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=memory)
        self.sigma, self.vectors, self.signs = 1.0, np.empty((0, n)), np.empty(0)

    def learn(self, s: Vector, change: Vector) -> None:
        """Take in a step and the change in the gradient over it."""
        image = self._times(s, self.vectors)
        expected, found = dot(s, image), dot(s, change)
        if not (0 < expected < np.inf and abs(found) < np.inf):
            return
        if found < _DAMPED * expected:
            share = (1 - _DAMPED) * expected / (expected - found)
            change = share * change + (1 - share) * image
        self._pairs.append((s, change))
        self.sigma = min(max(dot(s, change) / dot(s, s), _LEAST_SIGMA), _MOST_SIGMA)
        self.vectors = vectors = np.zeros((2 * len(self._pairs), s.size))
        self.signs = np.resize([1.0, -1.0], len(vectors))
        for k, (s, change) in enumerate(self._pairs):
            image = self._times(s, vectors[: 2 * k])
            if (curvature := dot(s, image)) > 0:
                vectors[2 * k] = change / np.sqrt(dot(s, change))
                vectors[2 * k + 1] = image / np.sqrt(curvature)

    def _times(self, s: Vector, vectors: Dense) -> Vector:
        weights = self.signs[: len(vectors)] * np.einsum("ik,k", vectors, s)
        return self.sigma * s + np.einsum("i,ik", weights, vectors)
