"""The finite bounds of the free variables as one list, for methods that give each a multiplier."""

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.types import Vector
from sparsebox_kernels.sparse.csr import scatter_add


class FiniteBounds:
    """The inequalities gaps(x) = E x - constant >= 0, where each row of E is +-1 in one column."""

    def __init__(self, box: Box) -> None:
        lower = np.flatnonzero((box.lb > -np.inf) & ~box.fixed)
        upper = np.flatnonzero((box.ub < np.inf) & ~box.fixed)
        self.index = np.concatenate([lower, upper]).astype(np.int32)
        self.sign = np.repeat([1.0, -1.0], [lower.size, upper.size])
        self.bound = np.concatenate([box.lb[lower], box.ub[upper]])
        self.size, self._n = self.index.size, box.size

    def gaps(self, x: Vector) -> Vector:
        return self.sign * (x.take(self.index) - self.bound)

    def clip(self, x: Vector, floors: Vector) -> Vector:
        """Move x as little as can be, so that no gap is below its floor."""
        short, clipped = self.gaps(x) < floors, x.copy()
        clipped[self.index[short]] = (self.bound + self.sign * floors)[short]
        return clipped

    def along(self, p: Vector) -> Vector:
        """E p, the change of the gaps along p."""
        return self.sign * p.take(self.index)

    def spread(self, y: Vector) -> Vector:
        """E^T y."""
        return self.total(self.sign * y)

    def total(self, y: Vector) -> Vector:
        """For each variable, the sum of y over its sides: the diagonal of E^T diag(y) E."""
        sums = np.zeros(self._n)
        scatter_add(sums, self.index, 1.0, y)
        return sums
