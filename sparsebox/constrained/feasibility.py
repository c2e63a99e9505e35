"""Reducing the constraint violation alone, with the methods for equations."""

from collections.abc import Callable

import numpy as np

from sparsebox.constrained.kkt_point import FEASIBILITY_TOL
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.core.factor import Factor
from sparsebox.core.types import Matrix, Vector
from sparsebox.equations.system import System, SystemPoint
from sparsebox.inputs.free import FreeVariables, Submatrix
from sparsebox.sparse.patterns import Pattern, Stack
from sparsebox_kernels.vectors import max_abs, norm


class _Restored(Exception):
    """Ends the method at the first feasible point."""


class Feasibility(System):
    """The system c(x) - s = 0, where the unknowns are the unfixed entries of v = (x, s)."""

    def __init__(self, program: Program, start: Evaluation) -> None:
        self._free = FreeVariables(program.joint)
        super().__init__(self._free.box, program.monitor, program.algebra)
        self._program = program
        v = np.append(start.x, program.rows.project(start.c))
        self._reached = self.evaluate(self.box.interior(self._free.reduce(v)))
        self._stack, self._columns = Stack(), Submatrix(None, self._free.index)
        m = program.rows.size
        self._minus_identity = Pattern.from_blocks([], (m, m)).matrix(np.full(m, -1.0))

    def run(self, method: Callable[[System, SystemPoint], object]) -> tuple[Evaluation, bool]:
        """Return the first feasible point, or else the least violating, and whether feasible."""
        try:
            if self._reached.finite:
                method(self, self._reached)
        except _Restored:
            return self._reached.fun, True
        return self._reached.fun, False

    def evaluate(self, z: Vector) -> SystemPoint:
        v, n = self._free.expand(z), self._program.n
        values = self._program.at(v[:n])
        residual = values.c - v[n:]
        return SystemPoint(v, values, max_abs(residual), z, residual, norm(residual))

    def best(self) -> SystemPoint:
        return self._reached

    def step(self, point: SystemPoint, factor: Factor | None = None) -> None:
        values: Evaluation = point.fun
        if not values.smooth:
            return
        self._program.step(values, np.zeros(point.residual.size))
        if max_abs(self._program.rows.excess(values.c)) <= FEASIBILITY_TOL:
            self._reached = point
            self.monitor.stages.explain("a feasible point is reached")
            raise _Restored
        if point.norm < self._reached.norm:
            self._reached = point

    def offer(self, point: SystemPoint) -> None:
        if point.fun.smooth and point.norm < self._reached.norm:
            self._reached = point

    def _differentiate(self, point: SystemPoint) -> Matrix:
        blocks = [(point.fun.jacobian, 0, 0), (self._minus_identity, 0, self._program.n)]
        return self._columns.of(self._stack.of(blocks, (point.residual.size, point.x.size)))
