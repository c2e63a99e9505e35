"""Projected Newton: the fast first stage of `auto`, and its two variants for kinks and sharp laws.

The direction solves A d = -F(x). The trial point y is x + alpha d, with each entry kept short of
its bound, and alpha is halved from 1 until y passes. Each independent block has its own alpha.

    Newton     A is the Jacobian J. |F| must fall, or |J^-1 F(y)| <= (1 - alpha / 2) |d|.
    Watchdog   A is J. |F| may rise by any amount, if only in proportion to the step.
    Averaged   A is the mean of J and the last A. |F| must not rise much.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sparsebox.core.constants import ARMIJO
from sparsebox.core.factor import Factor
from sparsebox.core.schedule import Steps, Stride
from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.types import Mask, Matrix, Solve, Vector
from sparsebox.equations.blockwise import Unfinished, backtrack
from sparsebox.equations.chord import chord_steps
from sparsebox.equations.system import RANK_TOLERANCE, System, SystemPoint
from sparsebox.linalg.backend import LOOSE_RTOL, Singular
from sparsebox.sparse.matrices import NoTranspose, term_sizes
from sparsebox.sparse.patterns import pattern_of

_MIN_STEP_LENGTH = 1e-3  # Shorter steps are better damped, by a later stage, than cut.


# Past a kink |F| doubles from half of the step to the whole. Faster growth shows curvature.
_MAX_GROWTH_AT_KINK = 3
_CREEPING_STEP = 0.01  # A search that ends below this length makes next to no way.
_MAX_AVERAGED_RISE = 1.05  # While the mean is far too stiff, the steps leave |F| about as it is.


class Newton:
    """With `least_norm`, a singular Jacobian gives a least-squares step instead of the end."""

    is_exact = True  # whether the matrix of a step is the Jacobian

    def __init__(self, system: System, least_norm: bool = False) -> None:
        self._system, self.least_norm = system, least_norm
        # What last cut a step short. Past a kink F grows steeply, and past a corner it does not.
        self.obstacle: Literal["curvature", "kink", "corner"] | None = None

    def steps(self, point: SystemPoint) -> Steps:
        system, explain = self._system, self._system.monitor.stages.explain
        self._start = point
        unfinished = Unfinished(system)
        while (jacobian := system.jacobian(point)) is not None:
            if not (moving := unfinished.at(point, jacobian)).any():
                return
            try:
                direction, inverse = self._direction(point, self._matrix(jacobian))
            except (Singular, NoTranspose):
                return explain("the Jacobian is singular")
            trial, lengths = self._search(point, moving, direction, inverse)
            if trial is None:
                return explain("no step reduces the residual")
            system.step(trial, inverse if self.is_exact else None)
            if lengths.min() == 1 and self.is_exact:
                # A chord step is expected to cut the residual half as much as Newton's did.
                rate = 2 * trial.norm / point.norm
                trial = chord_steps(system, trial, trial.z - point.z, rate, inverse)
            unfinished.stuck |= moving & (lengths == 0)
            point = trial
            del jacobian, inverse  # Free them before the next Jacobian is evaluated.
            yield Stride(point, self._merits(point, direction))
        explain(BAD_JACOBIAN)

    def _direction(self, point: SystemPoint, matrix: Matrix) -> tuple[Vector, Factor]:
        """Newton's step, and the factor that gave it.

        If J is singular it is Ben-Israel's (1966): the least relative change in x that meets as
        much of the linear model as can be met.
        """
        system = self._system
        try:
            inverse = system.inverse(point, matrix)
            return inverse(-point.residual), inverse
        except Singular:
            if not self.least_norm:
                raise
            sizes = system.sizes(point)
            terms = term_sizes(matrix, sizes)
            weights = 1 / np.where(terms > 0, terms, 1.0)
            inverse = system.damped.factor(matrix, weights, RANK_TOLERANCE / sizes)
            system.monitor.describe(shift=RANK_TOLERANCE)
            return inverse(-point.residual), inverse

    def _search(
        self, point: SystemPoint, moving: Mask, direction: Vector, inverse: Factor
    ) -> tuple[SystemPoint | None, Vector]:
        system, norms = self._system, []
        line = _Line(system, point, direction, inverse, system.block_norms(point))

        def cuts(trial: SystemPoint, lengths: Vector) -> Vector:
            system.monitor.describe(step=lengths.max())
            norms.append(trial.norm)
            return np.where(self._passes(line, trial, lengths), 1.0, 0.5)

        trial, lengths = backtrack(line.at, cuts, moving, _MIN_STEP_LENGTH)
        if len(norms) > 1:
            if not norms[0] < _MAX_GROWTH_AT_KINK * norms[1]:
                self.obstacle = "curvature"
            else:
                self.obstacle = "kink" if lengths[moving].min() < _CREEPING_STEP else "corner"
        return trial, lengths

    def _matrix(self, jacobian: Matrix) -> Matrix:
        return jacobian

    def _passes(self, line: "_Line", trial: SystemPoint, lengths: Vector) -> Mask:
        """The second test is Deuflhard's natural monotonicity; no scaling of rows affects it."""
        system, after = self._system, self._system.block_norms(trial)
        passed = after <= (1 - ARMIJO * lengths) * line.norms
        if (doubtful := ~passed & (lengths > 0) & (after < np.inf)).any():
            norms = system.blocks.columns.norms
            second = simplified_correction(system, line.solve_roughly, trial.residual, doubtful)
            passed |= doubtful & (norms(second) <= (1 - lengths / 2) * norms(line.direction))
        return passed

    def _merits(self, point: SystemPoint, direction: Vector) -> Vector:
        system = self._system
        return np.append(system.block_norms(point), system.blocks.columns.norms(direction))


class Watchdog(Newton):
    """Whole steps across kinks. The race is the watchdog: it ends a turn that does not pay."""

    def _direction(self, point: SystemPoint, matrix: Matrix) -> tuple[Vector, Factor]:
        """With no search to catch it, the error of a rough solve would cross kinks of its own."""
        self._system.needs_exact_steps = True
        try:
            return super()._direction(point, matrix)
        finally:
            self._system.needs_exact_steps = False

    def _passes(self, line: "_Line", trial: SystemPoint, lengths: Vector) -> Mask:
        after = self._system.block_norms(trial)
        if (passed := (after < line.norms) | (lengths == 0)).all():
            return passed
        half_way = self._system.block_norms(line.at(lengths / 2))
        return passed | (after < _MAX_GROWTH_AT_KINK * half_way)

    def _merits(self, point: SystemPoint, direction: Vector) -> Vector:
        """Coming down from its own rise is no gain in the residual."""
        norms = np.minimum(self._system.block_norms(point), self._system.block_norms(self._start))
        return np.append(norms, self._system.blocks.columns.norms(direction))


class Averaged(Newton):
    """Steps that remember where F was stiff, so as not to overshoot the corner of a sharp law."""

    is_exact = False
    _mean: Matrix | None = None

    def _matrix(self, jacobian: Matrix) -> Matrix:
        self._mean = _mean(self._mean, jacobian)
        return self._mean

    def _passes(self, line: "_Line", trial: SystemPoint, lengths: Vector) -> Mask:
        return self._system.block_norms(trial) <= _MAX_AVERAGED_RISE * line.norms

    def _merits(self, point: SystemPoint, direction: Vector) -> Vector:
        """As the mean softens, the steps grow long before the residual falls."""
        distances = self._system.blocks.columns.norms(point.z - self._start.z)
        return np.append(super()._merits(point, direction), 1 / distances)


class _Line(NamedTuple):
    system: System
    point: SystemPoint
    direction: Vector
    inverse: Factor
    norms: Vector  # of each block's residual at `point`

    def solve_roughly(self, b: Vector) -> Vector:
        return self.inverse.solve(b, LOOSE_RTOL)

    def at(self, lengths: Vector) -> SystemPoint:
        step = self.system.blocks.columns.spread(lengths) * self.direction
        return self.system.advance(self.point, self.system.clipped(self.point, step))


def _mean(earlier: Matrix | None, jacobian: Matrix) -> Matrix:
    """The mean of the two, on the pattern of the Jacobian."""
    if isinstance(earlier, np.ndarray) and isinstance(jacobian, np.ndarray):
        return (earlier + jacobian) / 2
    if not (isinstance(earlier, csr_array) and isinstance(jacobian, csr_array)):
        return jacobian
    pattern, old = pattern_of(jacobian), pattern_of(earlier)
    if old is pattern:
        return pattern.matrix((earlier.data + jacobian.data) / 2)
    values = np.append(earlier.data, 0.0)[old.locate(pattern.rows, pattern.indices)]
    return pattern.matrix((values + jacobian.data) / 2)


def simplified_correction(system: System, inverse: Solve, residual: Vector, wanted: Mask) -> Vector:
    """Return J^-1 residual in the `wanted` blocks, from the existing factorisation of J."""
    try:
        return inverse(np.where(system.blocks.rows.spread(wanted), residual, 0.0))
    except Singular:  # this residual has left the range of a singular Jacobian
        return np.full(system.box.size, np.inf)
