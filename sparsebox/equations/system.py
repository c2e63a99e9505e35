"""A system of equations in a box, as the methods of this package see it."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.constants import BOUND_PUSHES
from sparsebox.core.factor import Factor
from sparsebox.core.lazy import lazy
from sparsebox.core.monitor import Monitor
from sparsebox.core.point import Point
from sparsebox.core.types import Matrix, Vector
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.damped import DampedLeastSquares
from sparsebox.sparse.blocks import BlockFinder, Blocks
from sparsebox.sparse.matrices import column_norms, is_finite, term_sizes
from sparsebox_kernels.box import advance_inside, clip_step

NEGLIGIBLE_DAMPING = 1e-9  # of a column's norm: it makes a step unique, yet its square is rounding
RANK_TOLERANCE = 1e-7  # Smaller singular values of a scaled Jacobian may be errors of differencing.
PROBE_STEP = 1e-6  # relative to x: far above rounding, and too short for curvature to matter

_MAX_BOUNDARY_GAP = 0.005  # of the way to a bound: Kanzow and Klug's 1 - sigma
_MIN_BOUNDARY_GAP = 1e-8  # The iterates stay strictly inside, however small the residual.

# The forcing term is the relative residual that an iterative solve may leave.
_INITIAL_FORCING = 1e-3  # It is small because a rough direction misleads the line search.
_MAX_FORCING = 0.1  # Near the end, a solve need only bring the residual to this share of tol.
_MIN_FORCING = 1e-10
_EXACT_FORCING = 1e-8  # for a method that has no search to catch the error


@dataclass(slots=True, eq=False)
class SystemPoint(Point):
    """A point with the unknowns z and the residual of the system being solved.

    They differ from the user's x and fun when variables are fixed or the problem is reformulated.
    """

    z: Vector
    residual: Vector
    norm: float

    @property
    def finite(self) -> bool:
        return self.norm < math.inf

    def beats(self, other: Point, start: Point) -> bool:
        # The point with the least 2-norm of F wins, unless its max-norm is above that at the start.
        assert isinstance(other, SystemPoint)
        return self.norm <= other.norm and self.optimality <= start.optimality

    def scalars(self) -> dict[str, float]:
        return {"optimality": self.optimality, "residual_norm": self.norm}


class System(ABC):
    """residual(z) = 0 for z in `box`, which has no fixed variables."""

    complementary = False  # whether row i belongs with variable i, and may press it against a bound
    needs_exact_steps = False

    def __init__(self, box: Box, monitor: Monitor, algebra: LinearAlgebra) -> None:
        self.box, self.monitor, self.algebra = box, monitor, algebra
        # The point is None for an earlier solve's Jacobian, and the matrix if it is not finite.
        self._linearised: tuple[SystemPoint | None, Matrix | None] | None = None
        self._row_norms: tuple[Matrix, Vector] | None = None

    @abstractmethod
    def evaluate(self, z: Vector) -> SystemPoint:
        """Evaluate at z, which must not be changed afterwards."""

    @abstractmethod
    def _differentiate(self, point: SystemPoint) -> Matrix | None:
        """An element of the generalised Jacobian of the residual."""

    @lazy
    def damped(self) -> DampedLeastSquares:
        return DampedLeastSquares(self.algebra)

    @lazy
    def _finder(self) -> BlockFinder:
        return BlockFinder(paired=self.complementary)

    @property
    def blocks(self) -> Blocks:
        """The independent blocks, as last found by `split`."""
        return self._finder.blocks

    def best(self) -> SystemPoint:
        assert isinstance(self.monitor.best, SystemPoint)
        return self.monitor.best

    def split(self, jacobian: Matrix) -> Blocks:
        return self._finder.update(jacobian)

    def errors(self, point: SystemPoint) -> Vector:
        """How far each row is from holding."""
        return np.abs(point.residual)

    def block_norms(self, point: SystemPoint) -> Vector:
        if self.blocks.count == 1:
            return np.array([point.norm])
        return self.blocks.rows.norms(self.errors(point))

    def sizes(self, point: SystemPoint) -> Vector:
        """|z|, but at least one unit."""
        return np.maximum(np.abs(point.z), 1.0 if self.box.units is None else self.box.units)

    def step(self, point: SystemPoint, factor: Factor | None = None) -> None:
        """End an iteration. `factor` is that of the last Jacobian, if the method has it."""
        self.monitor.step(point, factor if factor and factor.matrix is not None else None)

    def offer(self, point: SystemPoint) -> None:
        """Put forward a point that no iteration ended at."""
        self.monitor.offer(point)

    def stop_at_conflict(self, start: SystemPoint) -> None:  # noqa: B027
        """End the solve if it can be proved to have no solution."""

    def resume(self, start: SystemPoint) -> SystemPoint:
        """Take any steps that an earlier solve's factor allows, to a point with a Jacobian."""
        return start

    def clipped(self, point: SystemPoint, direction: Vector) -> Vector:
        """Keep each entry of a step short of its bound, by a gap that shrinks with the residual."""
        start = self.monitor.start
        assert start is not None
        left = point.optimality / start.optimality if start.optimality > 0 else 1.0
        gap = max(min(_MAX_BOUNDARY_GAP, left), _MIN_BOUNDARY_GAP)
        step = np.empty(direction.size)
        clip_step(point.z, direction, self.box.lb, self.box.ub, 1.0, 1 - gap, step)
        return step

    def advance(self, point: SystemPoint, step: Vector) -> SystemPoint:
        """Evaluate at z + step, for a step that stays inside the box but for rounding."""
        z = np.empty(step.size)
        advance_inside(point.z, step, self.box.lb, self.box.ub, z)
        return self.evaluate(z)

    def jacobian(self, point: SystemPoint) -> Matrix | None:
        """The Jacobian at `point`, evaluated once; None if it is not finite."""
        if self._linearised is None or self._linearised[0] is not point:
            self.forget_jacobian()  # The old matrices are freed first.
            self.monitor.linearisations += 1
            matrix = self._differentiate(point)
            self._linearised = point, matrix if matrix is not None and is_finite(matrix) else None
        return self._linearised[1]

    def forget_jacobian(self) -> None:
        self._linearised = self._row_norms = None

    def row_norms(self, jacobian: Matrix) -> Vector:
        """The 1-norm of each row, computed once for each Jacobian."""
        if self._row_norms is None or self._row_norms[0] is not jacobian:
            self._row_norms = jacobian, term_sizes(jacobian, np.ones(jacobian.shape[1]))
        return self._row_norms[1]

    def inverse(self, point: SystemPoint, jacobian: Matrix) -> Factor:
        """The map from b to the solution of J p = b; in the least-squares sense if not square.

        May raise `Singular`, and so may the map.
        """
        m, n = jacobian.shape
        if m == n:
            return self.algebra.factor("newton", jacobian, self.forcing_term(point))
        norms = column_norms(jacobian)
        damping = NEGLIGIBLE_DAMPING * np.where(norms > 0, norms, 1.0)
        return self.damped.factor(jacobian, np.ones(m), damping)

    def forcing_term(self, point: SystemPoint) -> float:
        """It falls in proportion to the residual, which keeps the convergence quadratic."""
        start = self.monitor.start
        assert start is not None
        if self.needs_exact_steps:
            return _EXACT_FORCING
        if not 0 < point.optimality < start.optimality:
            return _INITIAL_FORCING
        enough = min(_MAX_FORCING, _MAX_FORCING * self.monitor.goal / point.optimality)
        quadratic = min(_INITIAL_FORCING, point.optimality / start.optimality)
        return max(quadratic, enough, _MIN_FORCING)

    def move_inside(self, point: SystemPoint) -> SystemPoint:
        """A strictly interior point at or near `point`, with a finite residual if one is found."""
        for margin in BOUND_PUSHES:
            z = self.box.interior(point.z, margin)
            if z is point.z:
                break
            if (moved := self.evaluate(z)).finite:
                self.monitor.offer(moved)
                return moved
        return point
