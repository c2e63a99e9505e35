"""Remark 3 of Tits et al. 2002: find a point inside the inequalities, then run Algorithm A.

If the start violates an inequality d_j(x) >= 0, a first phase applies Algorithm A itself to

    maximise zeta  subject to  d_j(x) - zeta >= 0 for all j,  with x within its bounds,

and stops at the first x at which every d_j is positive.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

from sparsebox.constrained.course import ProgramCourse, Start
from sparsebox.constrained.feasible.method import FeasibleInterior
from sparsebox.constrained.infeasibility import can_reduce_violation
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.core.box import Box
from sparsebox.core.driver import begin
from sparsebox.core.monitor import Limits, Monitor
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import Status, Stop
from sparsebox.core.types import Vector
from sparsebox.core.verdict import Verdict
from sparsebox.inputs.constraints import Constraints
from sparsebox.inputs.finite_bounds import FiniteBounds
from sparsebox.inputs.objective import Objective, released
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.sparse.sparsifier import Sparsifier

_BOUND_PUSH = 1e-4  # Small, since the method copes with any distance from the bounds.
_SMALLER_PUSHES = (1e-8, 1e-12, 0.0)  # For a feasible start that the push makes infeasible.
_FIRST_MARGIN = 0.1  # zeta's relative start below the least d_j, which keeps it clear of rounding.
_TOL = 1e-9  # Tight, since only a maximum of zeta can show local infeasibility.


class _Inside(Exception):
    """Ends the first phase at a strictly feasible point."""


def feasible_interior(program: Program, start: Start, options: Any) -> Status:
    bounds = FiniteBounds(program.rows)
    values = _off_the_bounds(program, bounds, start.values)
    if bounds.gaps(values.c).min(initial=0) < 0:
        phase = PhaseOne(program, bounds, values)
        if (status := phase.run()) is not Status.SUCCESS:
            return status
        values = phase.values
    return FeasibleInterior(program, values).run(start.y)


def _off_the_bounds(program: Program, bounds: FiniteBounds, values: Evaluation) -> Evaluation:
    if np.array_equal(x := program.box.interior(values.x, _BOUND_PUSH), values.x):
        return values
    moved = program.at(x)
    for margin in _SMALLER_PUSHES:
        if bounds.gaps(values.c).min(initial=0) < 0 or bounds.gaps(moved.c).min(initial=0) >= 0:
            break
        moved = program.at(program.box.interior(values.x, margin))
    return moved if moved.smooth else values


class PhaseOne:
    """The program in v = (x, zeta). `values` holds the functions at its latest x."""

    def __init__(self, program: Program, bounds: FiniteBounds, values: Evaluation) -> None:
        self._program, self._bounds, self.values = program, bounds, values
        entries = bounds.sign, (np.arange(bounds.size), bounds.index)
        self._select = sp.csr_array(entries, (bounds.size, values.c.size))

    def run(self) -> Status:
        outer, n = self._program, self._program.n
        worst = self._bounds.gaps(self.values.c).min()
        sizes = Sizes(np.append(self.values.x, worst - max(1.0, _FIRST_MARGIN * abs(worst))))
        box = Box(np.append(outer.box.lb, -np.inf), np.append(outer.box.ub, 1 + abs(worst)))
        monitor = Monitor(Limits(), self._report)
        monitor.verdict = Verdict(_TOL)
        slope, flat = np.append(np.zeros(n), -1.0), sp.csr_array((n + 1, n + 1))
        hessians = (lambda v: flat, None, None)  # hess, hessp and hess_sparsity
        objective = Objective(lambda v: (-v[n], slope), True, hessians, (), box, sizes, monitor)
        hess = self._hessian if outer.constraints.has_hessian else None
        rows = NonlinearConstraint(self._margins, 0, np.inf, self._jacobian, hess)
        algebra = LinearAlgebra(outer.algebra.requested, monitor)
        inner = Program(objective, Constraints([rows], box, sizes, monitor), box, monitor, algebra)
        try:
            with released(objective, inner.constraints, inner):
                start = begin(ProgramCourse(inner, sizes), None)
                FeasibleInterior(inner, start.values).run(warm_y=None)
        except _Inside:
            return Status.SUCCESS
        except Stop:
            if not monitor.solved:
                raise  # The whole solve has reached one of its limits.
        infeasible = monitor.solved and self._bounds.gaps(self.values.c).min() < -outer.goal
        infeasible = infeasible and not can_reduce_violation(outer, self.values)
        return Status.INFEASIBLE if infeasible else Status.STALLED

    def _at(self, v: Vector) -> Evaluation:
        if not np.array_equal(v[:-1], self.values.x):
            self.values = self._program.at(v[:-1])
        return self.values

    def _margins(self, v: Vector) -> Vector:
        return self._bounds.gaps(self._at(v).c) - v[-1]

    def _jacobian(self, v: Vector) -> sp.sparray:
        by_zeta = np.full((self._bounds.size, 1), -1.0)
        return sp.hstack([self._select @ self._at(v).jacobian, by_zeta])

    def _hessian(self, v: Vector, weights: Vector) -> sp.sparray:
        outer = self._program
        parts = outer.constraints.hessians(v[:-1], outer.row_weights * self._bounds.spread(weights))
        total = sum((Sparsifier().of(part) for part in parts), sp.csr_array((outer.n, outer.n)))
        return sp.block_diag([total, [[0.0]]])

    def _report(self, intermediate_result: Result) -> None:
        values = self._at(intermediate_result.x)
        if values.smooth:
            self._program.step(values, np.zeros(values.c.size))
            if self._bounds.gaps(values.c).min() > 0:
                raise _Inside
