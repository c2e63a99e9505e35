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
from sparsebox.core.lazy import lazy
from sparsebox.core.types import Vector
from sparsebox.model.finite_bounds import FiniteBounds
from sparsebox_kernels.box import advance_inside, step_to_zero
from sparsebox_kernels.methods.barrier import complete_direction
from sparsebox_kernels.vectors import dot, sum_abs

# For a variable with only one bound, the barrier function gains this multiple of mu times its gap.
# The barrier's slope could otherwise push it to infinity (Waechter and Biegler, section 3.7).
_DAMPING = 1e-5
# A step may go the fraction max(this, 1 - mu) of the way to the boundary, as in Waechter and
# Biegler's equation (8).
_MIN_FRACTION_TO_BOUNDARY = 0.99
# After each step, every bound multiplier is clipped to within this factor of mu / gap, as in
# Waechter and Biegler's equation (16).
_KAPPA_SIGMA = 1e10


@dataclass(slots=True)
class Primal:
    values: Evaluation
    v: Vector  # x and the slacks
    gaps: Vector
    residual: Vector  # c - s
    violation: float
    logs: float


@dataclass
class Iterate:
    primal: Primal
    y: Vector
    w: Vector  # the multipliers of the bounds

    @lazy
    def slopes(self) -> Vector:
        """The gradient of the Lagrangian in x and the slacks, without the bounds' terms."""
        return np.concatenate([gradient(self.primal.values, self.y), self.y])


class Direction(NamedTuple):
    v: Vector
    y: Vector
    gaps: Vector
    w: Vector
    target: Vector | float  # the value of gaps * w that the step aims at


class Barrier:
    def __init__(self, program: Program) -> None:
        self.program, self.bounds = program, FiniteBounds(program.joint)
        self.damping = _DAMPING * self.bounds.spread(np.ones(self.bounds.size))
        self._roomy_side = np.sign(self.damping[program.n :])

    def primal(self, values: Evaluation, v: Vector) -> Primal:
        gaps, residual = self.bounds.gaps(v), values.c - v[values.x.size :]
        violation, logs = sum_abs(residual), float(np.add.reduce(np.log(gaps)))
        return Primal(values, v, gaps, residual, violation, logs)

    def trial(self, at: Primal, direction: Direction, step: float) -> Primal:
        program, v = self.program, np.empty_like(at.v)
        advance_inside(at.v, step * direction.v, program.joint.lb, program.joint.ub, v)
        values, slacks = program.at(v[: program.n]), v[program.n :]
        # A slack that can move to its row's value and away from its only bound does so: both
        # measures gain. Else the filter would trade f for a violation that is not real.
        np.copyto(slacks, values.c, where=self._roomy_side * (values.c - slacks) > 0)
        return self.primal(values, v)

    def measures(self, at: Primal, mu: float) -> tuple[float, float]:
        """What the filter compares: the violation and the barrier function."""
        if not at.violation < math.inf:
            return math.inf, math.inf
        return at.violation, at.values.f + mu * self.term(at)

    def term(self, at: Primal) -> float:
        return dot(self.damping, at.v) - at.logs

    def term_slope(self, at: Primal, direction: Direction) -> float:
        return dot(self.damping, direction.v) - float((direction.gaps / at.gaps).sum())

    def direction(self, at: Iterate, dv: Vector, dy: Vector, target: Vector | float) -> Direction:
        bounds, (dgaps, dw) = self.bounds, np.empty((2, self.bounds.size))
        products = np.full(bounds.size, target) if isinstance(target, float) else target
        complete_direction(bounds.index, bounds.sign, at.primal.gaps, at.w, products, dv, dgaps, dw)
        return Direction(dv, dy, dgaps, dw, target)

    def moved_multipliers(self, at: Iterate, direction: Direction, to: Primal, mu: float) -> Vector:
        w, central = at.w + longest_step(at.w, direction.w, mu) * direction.w, mu / to.gaps
        return np.minimum(np.maximum(w, central / _KAPPA_SIGMA), _KAPPA_SIGMA * central)


def longest_step(values: Vector, change: Vector, mu: float) -> float:
    """Return the step length, up to 1, that the fraction-to-the-boundary rule (15) allows."""
    return min(1.0, max(_MIN_FRACTION_TO_BOUNDARY, 1 - mu) * step_to_zero(values, change))


def relative_metric(v: Vector) -> Vector:
    """Return weights that damp relative changes, as in (29), so large entries can still move."""
    return 1 / np.maximum(v * v, 1.0)
