"""The finite bounds of the free variables as one list, for methods that give each a multiplier."""

import numpy as np

from sparsebox.core.arrays import one_or_each
from sparsebox.core.box import Box
from sparsebox.core.types import Vector
from sparsebox_kernels.methods.barrier import complete_direction
from sparsebox_kernels.sparse.csr import scatter_add

# The changes in the gaps and in w, the target, and the longest steps that keep each positive.
BoundStep = tuple[Vector, Vector, Vector | float, float, float]


class FiniteBounds:
    """The inequalities gaps(x) = E x - constant >= 0, where each row of E is +-1 in one column."""

    def __init__(self, box: Box) -> None:
        free = ~box.fixed
        (lower,) = ((box.lb > -np.inf) & free).nonzero()
        (upper,) = ((box.ub < np.inf) & free).nonzero()
        self.index = np.concatenate([lower, upper]).astype(np.int32)
        self.sign = np.array((1.0, -1.0)).repeat((lower.size, upper.size))
        self.bound = np.concatenate([box.lb[lower], box.ub[upper]])
        self.size, self._n = self.index.size, box.size

    def gaps(self, x: Vector) -> Vector:
        return self.sign * (x.take(self.index) - self.bound)

    def clip(self, x: Vector, floors: Vector) -> Vector:
        """Return the point nearest to x at which no gap is below its entry of `floors`."""
        short, clipped = self.gaps(x) < floors, x.copy()
        clipped[self.index[short]] = (self.bound + self.sign * floors)[short]
        return clipped

    def along(self, p: Vector) -> Vector:
        """Return E p, the change of the gaps along the step p."""
        return self.sign * p.take(self.index)

    def newton_step(self, gaps: Vector, w: Vector, target: Vector | float, p: Vector) -> BoundStep:
        """Complete the step p in x to a Newton step for gaps * w = target."""
        dgaps, dw = np.empty(self.size), np.empty(self.size)
        targets = one_or_each(target)
        reach = complete_direction(self.index, self.sign, gaps, w, targets, p, dgaps, dw)
        return dgaps, dw, target, *reach

    def spread(self, y: Vector) -> Vector:
        """Return E^T y."""
        return self.total(self.sign * y)

    def total(self, y: Vector) -> Vector:
        """Sum y over each variable's bounds, which gives the diagonal of E^T diag(y) E."""
        sums = np.zeros(self._n)
        scatter_add(sums, self.index, 1.0, y)
        return sums
