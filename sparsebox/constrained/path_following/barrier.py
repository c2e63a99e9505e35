"""The barrier problem of Waechter and Biegler 2006: its points, steps and measures.

    minimise f(x) + mu * (damping . v - sum(log(gaps)))  subject to  c(x) - s = 0

Here v = (x, s), and `gaps` are the distances from v to its finite bounds. `damping` is nonzero only
for entries with one bound. The violation is the 1-norm of c(x) - s. The multipliers are y for the
constraints and w for the bounds.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sparsebox.constrained.lagrangian import gradient
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.core.arrays import one_or_each
from sparsebox.core.constants import FRACTION_TO_BOUNDARY
from sparsebox.core.lazy import lazy
from sparsebox.core.types import Vector
from sparsebox.inputs.finite_bounds import FiniteBounds
from sparsebox_kernels.box import advance_inside
from sparsebox_kernels.methods import barrier as kernels
from sparsebox_kernels.vectors import dot, sum_abs

_DAMPING = 1e-5  # Section 3.7: the barrier alone could push a variable with one bound to infinity.
_KAPPA_SIGMA = 1e10  # (16): each w stays within this factor of mu / gap.
_MIN_GAP_KEPT = 0.1  # A slack that absorbs curvature raises its barrier term by mu log 10 at most.


@dataclass(slots=True)
class Primal:
    values: Evaluation
    v: Vector  # (x, s)
    gaps: Vector
    residual: Vector  # c(x) - s
    violation: float
    term: float  # damping . v - sum(log(gaps))


@dataclass
class Iterate:
    primal: Primal
    y: Vector
    w: Vector  # the multipliers of the bounds

    @lazy
    def slopes(self) -> Vector:
        """The gradient of the Lagrangian in x and the slacks, without the bounds' terms."""
        return gradient(self.primal.values, self.y, with_slacks=True)


class Direction(NamedTuple):
    v: Vector
    y: Vector
    gaps: Vector
    w: Vector
    target: Vector | float  # the value of gaps * w that the step aims at
    max_primal_step: float  # the longest step length that keeps the gaps positive
    max_dual_step: float  # the longest step length that keeps w positive


class Barrier:
    def __init__(self, program: Program) -> None:
        self.program, self.bounds = program, FiniteBounds(program.joint)
        self.damping = _DAMPING * self.bounds.total(self.bounds.sign)
        self._reset_side = np.sign(self.damping[program.n :])
        self._has_curved_inequalities = not (program.has_linear_rows or program.rows.fixed.all())

    def primal(self, values: Evaluation, v: Vector) -> Primal:
        return self._measured(values, v, np.zeros(self._reset_side.size))

    def trial(self, at: Primal, direction: Direction, step: float) -> Primal:
        program, v = self.program, np.empty(at.v.size)
        move = direction.v if step == 1 else step * direction.v
        advance_inside(at.v, move, program.joint.lb, program.joint.ub, v)
        values = program.at(v[: program.n])
        if self._has_curved_inequalities:
            self._absorb_curvature(at.values, values, v)
        # A slack with one bound is reset to c(x) if that is further from the bound. Otherwise the
        # filter would trade f for a violation that is not real.
        return self._measured(values, v, self._reset_side)

    def measures(self, at: Primal, mu: float) -> tuple[float, float]:
        """What the filter compares: the violation and the barrier function."""
        if not at.violation < math.inf:
            return math.inf, math.inf
        return at.violation, at.values.f + mu * at.term

    def term_slope(self, at: Primal, direction: Direction) -> float:
        """The derivative of `Primal.term` along the direction."""
        return dot(self.damping, direction.v) - float(np.add.reduce(direction.gaps / at.gaps))

    def dual_residual(
        self, slopes: Vector, gaps: Vector, target: Vector | float, mu: float
    ) -> Vector:
        """Add to the Lagrangian's `slopes` the damping, and the multipliers w = target / gaps."""
        index, sign = self.bounds.index, self.bounds.sign
        targets, dual = one_or_each(target), np.empty(slopes.size)
        kernels.barrier_gradient(index, sign, gaps, targets, slopes, mu, self.damping, dual)
        return dual

    def direction(self, at: Iterate, dv: Vector, dy: Vector, target: Vector | float) -> Direction:
        return Direction(dv, dy, *self.bounds.newton_step(at.primal.gaps, at.w, target, dv))

    def moved_multipliers(self, at: Iterate, direction: Direction, to: Primal, mu: float) -> Vector:
        w, length = np.empty(at.w.size), longest_step(direction.max_dual_step, mu)
        kernels.move_multipliers(at.w, length, direction.w, mu, to.gaps, _KAPPA_SIGMA, w)
        return w

    def _absorb_curvature(self, old: Evaluation, new: Evaluation, v: Vector) -> None:
        """Move the slacks by their rows' second-order change, so that inactive rows cut no step."""
        j, rows = old.jacobian, self.program.rows
        kernels.absorb_curvature(
            j.indptr, j.indices, j.data, old.x, old.c, new.c, rows.lb, rows.ub, _MIN_GAP_KEPT, v
        )

    def _measured(self, values: Evaluation, v: Vector, reset_side: Vector) -> Primal:
        bounds, gaps, residual = self.bounds, np.empty(self.bounds.size), np.empty(reset_side.size)
        sides = bounds.index, bounds.sign, bounds.bound
        kernels.measure_point(*sides, values.c, reset_side, v, gaps, residual)
        term = dot(self.damping, v) - float(np.add.reduce(np.log(gaps))) if gaps.size else 0.0
        return Primal(values, v, gaps, residual, sum_abs(residual), term)


def longest_step(reach: float, mu: float) -> float:
    """The step length, up to 1, that the fraction-to-the-boundary rule (15) allows."""
    return min(1.0, max(FRACTION_TO_BOUNDARY, 1 - mu) * reach)
