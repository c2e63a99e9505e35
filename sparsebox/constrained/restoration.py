"""Reducing the constraint violation alone, with the methods for equations."""

from collections.abc import Callable

import numpy as np

from sparsebox.constrained.program import Program, Sample
from sparsebox.core.types import Matrix, Vector
from sparsebox.equations.system import Iterate, System
from sparsebox.model.free import FreeVariables, Submatrix
from sparsebox.sparse.patterns import Pattern, Stack
from sparsebox_kernels.vectors import max_abs, norm


class _Restored(Exception):
    pass


class Feasibility(System):
    """c(x) - s = 0, in the free entries of v = (x, s)."""

    def __init__(self, program: Program, enough: Callable[[Sample, Vector], bool]) -> None:
        """`enough(sample, v)` says when to stop."""
        self._free = FreeVariables(program.joint)
        super().__init__(self._free.box, program.monitor, program.algebra)
        self._program, self._enough = program, enough
        self._stack, self._columns = Stack(), Submatrix(None, self._free.index)
        m = program.rows.size
        self._minus_identity = Pattern.from_blocks([], (m, m)).matrix(np.full(m, -1.0))

    def run(
        self, method: Callable[[System, Iterate], object], v: Vector
    ) -> tuple[Sample, Vector, bool]:
        """The last or least violating sample and its v, and whether that is enough."""
        self._reached = self.evaluate(self.box.interior(self._free.reduce(v)))
        try:
            if self._reached.finite:
                method(self, self._reached)
        except _Restored:
            return self._reached.fun, self._reached.x, True
        return self._reached.fun, self._reached.x, False

    def evaluate(self, z: Vector) -> Iterate:
        v, n = self._free.expand(z), self._program.n
        sample = self._program.at(v[:n])
        residual = sample.c - v[n:]
        return Iterate(v, sample, max_abs(residual), z, residual, norm(residual))

    def step(self, point: Iterate) -> None:
        sample: Sample = point.fun
        if not sample.smooth:
            return
        self._program.step(sample, np.zeros(point.residual.size))
        if self._enough(sample, point.x):
            self._reached = point
            raise _Restored
        if point.norm < self._reached.norm:
            self._reached = point

    def _differentiate(self, point: Iterate) -> Matrix:
        blocks = [(point.fun.jacobian, 0, 0), (self._minus_identity, 0, self._program.n)]
        return self._columns.of(self._stack.of(blocks, (point.residual.size, point.x.size)))
