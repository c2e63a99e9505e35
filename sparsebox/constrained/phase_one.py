"""Remark 3 of Tits et al. 2002: find a point inside the inequalities, then run Algorithm A."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

from sparsebox.constrained.driver import Start, drive
from sparsebox.constrained.feasible_interior import FeasibleInterior
from sparsebox.constrained.program import Program, Sample
from sparsebox.core.box import Box
from sparsebox.core.monitor import Limits, Monitor
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import Status, Stop
from sparsebox.core.types import Vector
from sparsebox.core.verdict import Verdict
from sparsebox.linalg.solver import LinearAlgebra
from sparsebox.model.constraints import Constraints
from sparsebox.model.objective import Objective, released
from sparsebox.model.sides import Sides
from sparsebox.sparse.sparsifier import Sparsifier


class _Inside(Exception):
    pass


def feasible_interior(program: Program, start: Start, options: Any) -> Status:
    sample, sides = start.sample, Sides(program.rows)
    if not np.array_equal(x := program.box.interior(sample.x, 1e-4), sample.x):
        moved = program.at(x)
        # A start that is feasible must stay so.
        for margin in (1e-8, 1e-12, 0.0):
            if sides.gaps(sample.c).min(initial=0) < 0 or sides.gaps(moved.c).min(initial=0) >= 0:
                break
            moved = program.at(program.box.interior(sample.x, margin))
        sample = moved if moved.smooth else sample
    if sides.gaps(sample.c).min(initial=0) < 0:
        phase = PhaseOne(program, sides, sample)
        if (status := phase.run()) is not Status.SUCCESS:
            return status
        sample = phase.sample
    return FeasibleInterior(program, sample).run(start.y)


class PhaseOne:
    """Maximise zeta subject to gaps(c(x)) >= zeta, by Algorithm A itself, until zeta > 0."""

    def __init__(self, program: Program, sides: Sides, sample: Sample) -> None:
        self._program, self._sides, self.sample = program, sides, sample
        rows = np.arange(sides.size)
        self._select = sp.csr_array((sides.sign, (rows, sides.index)), (sides.size, sample.c.size))

    def run(self) -> Status:
        outer, n = self._program, self._program.n
        worst = self._sides.gaps(self.sample.c).min()
        x0 = np.append(self.sample.x, worst - max(1.0, 0.1 * abs(worst)))
        box = Box(np.append(outer.box.lb, -np.inf), np.append(outer.box.ub, 1 + abs(worst)))
        monitor = Monitor(Limits(), self._report)
        monitor.verdict, sizes = Verdict(1e-9), Sizes(x0)
        slope, flat = np.append(np.zeros(n), -1.0), sp.csr_array((n + 1, n + 1))
        objective = Objective(
            lambda v: (-v[n], slope), True, (lambda v: flat, None, None), (), box, sizes, monitor
        )
        hess = self._hessian if outer.constraints.has_hessian else None
        rows = NonlinearConstraint(self._margins, 0, np.inf, self._jacobian, hess)
        algebra = LinearAlgebra(outer.algebra.wish, monitor)
        inner = Program(objective, Constraints([rows], box, sizes, monitor), box, monitor, algebra)
        try:
            with released(objective, inner.constraints, inner):
                drive(inner, sizes, None, lambda s: FeasibleInterior(inner, s.sample).run(None))
        except _Inside:
            return Status.SUCCESS
        except Stop:
            if not monitor.solved:
                raise  # a limit of the whole solve
        infeasible = monitor.solved and self._sides.gaps(self.sample.c).min() < -outer.goal
        infeasible = infeasible and not outer.is_easily_bettered(self.sample)
        return Status.INFEASIBLE if infeasible else Status.STALLED

    def _at(self, v: Vector) -> Sample:
        if not np.array_equal(v[:-1], self.sample.x):
            self.sample = self._program.at(v[:-1])
        return self.sample

    def _margins(self, v: Vector) -> Vector:
        return self._sides.gaps(self._at(v).c) - v[-1]

    def _jacobian(self, v: Vector) -> Any:
        return sp.hstack(
            [self._select @ self._at(v).jacobian, np.full((self._sides.size, 1), -1.0)]
        )

    def _hessian(self, v: Vector, weights: Vector) -> Any:
        outer = self._program
        parts = outer.constraints.hessians(v[:-1], outer.row_weights * self._sides.spread(weights))
        total = sum((Sparsifier().of(part) for part in parts), sp.csr_array((outer.n, outer.n)))
        return sp.block_diag([total, [[0.0]]])

    def _report(self, intermediate_result: Result) -> None:
        sample = self._at(intermediate_result.x)
        if sample.smooth:
            self._program.step(sample, np.zeros(sample.c.size))
            if self._sides.gaps(sample.c).min() > 0:
                raise _Inside
