"""Pseudo-transient continuation: implicit Euler steps along M x' = -F(x), towards a steady state.

With J the Jacobian of F and M a mass matrix, each step solves (J + M / dt) d = -F once. The time
step dt grows as the residual falls, so that the method turns into Newton's. See Kelley and Keyes,
"Convergence analysis of pseudo-transient continuation" (1998), and for bounds Kelley and others,
"Projected pseudotransient continuation" (2008).

The user gives no M, so each row gets a time step of its own: M_i / dt = |F_i| / radius. The radius
is the distance by which an explicit step would move x_i, and is adjusted like that of a trust
region. No scaling of the rows changes the step.
"""

from typing import NamedTuple

import numpy as np

from sparsebox.core.schedule import Steps, Stride
from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.types import Mask, Matrix, Solve, Vector
from sparsebox.equations.blockwise import Unfinished, backtrack, blend
from sparsebox.equations.mass_matrix import MassPattern
from sparsebox.equations.newton import simplified_correction
from sparsebox.equations.system import System, SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox.sparse.matrices import term_sizes, times

# These three are multiples of a block's max(1, |x0|), with each variable in its own unit.
_INITIAL_RADIUS = 0.1
_MIN_RADIUS = 1e-10
_DIVERGED_DISTANCE = 1e8

_DIVERGED_RESIDUAL_GROWTH = 1e12  # The passing rise during an ignition stays below this.
_MAX_STEP_IN_RADII = 3  # however far its coupling to the others would take a variable
_MASS_DECAY = 0.5  # per step at most, or dt would blow up as F_i passes through zero
_MIN_MASS = 1e-9  # of each row's 1-norm, so that the step exists even if J is singular
_LARGE_RESIDUAL = 0.1  # in radii; from here up, the mass is enough to stop any unstable growth
_MAX_RESIDUAL_RISE = 2  # per step, since the way to the steady state may lead uphill
_MIN_STEP_LENGTH = 0.25  # Below this, a smaller radius does better than a shorter step.

_RADIUS_CUT = 0.25  # after a singular matrix, and twice over after a failed search
_RADIUS_GROWTH = 1.5  # even at a constant residual, since a travelling front may have far to go
_MAX_GROWTH_UPHILL = 2  # of the radius, after the residual has risen
_MIN_RADIUS_FACTOR, _MAX_RADIUS_FACTOR = 0.5, 10  # after a whole step
_TARGET_CONTRACTION = 0.5  # the limit in Kantorovich's theorem


def pseudo_transient(flow: "Flow") -> Steps:
    """Step until the iteration fails or diverges. A front moves x without lowering the residual."""
    system, monitor = flow.system, flow.system.monitor
    start, unfinished = flow.at.point, Unfinished(system)
    while (jacobian := flow.linearise()) is not None:
        if not (moving := unfinished.at(flow.at.point, jacobian)).any():
            break
        if flow.step(jacobian, moving):
            system.step(flow.at.point)
        nearness = 1 / flow.furthest()
        unfinished.stuck |= flow.has_failed()
        if unfinished.stuck.all():
            monitor.stages.explain("no time step is accepted")
            break
        yield Stride(flow.at.point, np.append(flow.merits(flow.at), nearness))
    else:
        monitor.stages.explain(BAD_JACOBIAN)
    if (gone := flow.has_diverged()).any():
        # Far along a null space the residual may be slightly lower, but that is no useful answer.
        monitor.stages.explain("x runs off")
        monitor.begin_again(monitor.best_before or start)
        returned = blend(system, gone, start, flow.at.point)
        system.offer(returned)
        yield Stride(returned, np.empty(0))


def _growth(contraction: Vector, residual_ratio: Vector) -> Vector:
    """The radius's factor after a whole step. `residual_ratio` is the old norm over the new."""
    allowed = _TARGET_CONTRACTION / contraction
    growth = np.where(residual_ratio < 1, np.fmin(allowed, _MAX_GROWTH_UPHILL), allowed)
    growth = np.where(allowed < 1, growth, np.fmax(growth, _RADIUS_GROWTH * residual_ratio))
    return np.clip(growth, _MIN_RADIUS_FACTOR, _MAX_RADIUS_FACTOR)


class State(NamedTuple):
    """z and F(z). If z has left the box, `point` is its projection and F is extended linearly."""

    point: SystemPoint
    z: Vector
    f: Vector

    @classmethod
    def at(cls, point: SystemPoint) -> "State":
        return cls(point, point.z, point.residual)

    @property
    def finite(self) -> bool:
        return self.point.finite


class Flow:
    """The iteration for F(x) = 0, whose steps stop short of the bounds."""

    def __init__(self, system: System, start: SystemPoint) -> None:
        self.system, self.at = system, State.at(start)
        self._start = self._previous = start
        self._columns = system.blocks.columns
        self._units = np.ones(start.z.size) if system.box.units is None else system.box.units
        self._size = np.maximum(self._columns.largest(start.z / self._units), 1.0)
        self._radius = self._furthest = _INITIAL_RADIUS * self._size
        self._recent = np.abs(start.residual)
        # A row's size grows to the largest 1-norm that it has had in the Jacobian.
        self._row_sizes = self._recent / system.blocks.rows.spread(self._size)

    def linearise(self) -> Matrix | None:
        """The Jacobian. If it is infinite on a bound, half of the last step is taken back."""
        system, point = self.system, self.at.point
        if (jacobian := system.jacobian(point)) is None:
            point = system.evaluate((self._previous.z + point.z) / 2)
            self.at = State.at(point)
            if not point.finite or (jacobian := system.jacobian(point)) is None:
                return None
        self.at = self._state(point, self.at.z, jacobian)
        earlier, self._columns = self._columns, system.split(jacobian).columns
        self._size, self._radius, self._furthest = (
            self._columns.inherit(earlier, v) for v in (self._size, self._radius, self._furthest)
        )
        self._terms = term_sizes(jacobian, self._units)
        self._row_sizes = np.maximum(self._row_sizes, self._terms)
        self._weights = 1 / np.where(self._row_sizes > 0, self._row_sizes, 1.0)
        if self._previous is point:  # until the first step is taken
            self._pattern = self._mass_pattern(jacobian)
        return jacobian

    def merits(self, state: State) -> Vector:
        return self.system.blocks.rows.norms(self._scaled_residual(state))

    def step(self, jacobian: Matrix, moving: Mask) -> bool:
        """Try one time step, and choose the next. False if no block has moved."""
        columns, driven = self._columns, self._pattern.driven
        masses = self._masses(jacobian)
        try:
            direction, inverse = self._implicit_step(jacobian, masses, moving)
        except Singular:
            self._radius = self._radius * np.where(moving, _RADIUS_CUT, 1.0)
            return False
        reach = _MAX_STEP_IN_RADII * columns.spread(self._radius) * self._units
        direction = np.where(driven, np.clip(direction, -reach, reach), direction)
        before = self.merits(self.at)
        trial, lengths = backtrack(
            lambda lengths: self._move(columns.spread(lengths) * direction, jacobian),
            lambda trial, _: np.where(self._is_acceptable(trial, masses, before), 1.0, 0.5),
            moving & columns.any(direction != 0),
            _MIN_STEP_LENGTH,
        )
        change = np.where(lengths > 0, lengths, _RADIUS_CUT**2)
        if trial is not None:
            if (whole := lengths == 1).any():
                contraction = self._contraction(trial, jacobian, inverse, whole)
                change = np.where(whole, _growth(contraction, before / self.merits(trial)), change)
            self._previous, self.at = self.at.point, trial
            self._recent = np.maximum(_MASS_DECAY * self._recent, np.abs(trial.point.residual))
            self.system.monitor.describe(step=lengths.max())
        # As in a trust region, a radius that proved too long is cut from the length of the step.
        longest = columns.largest(driven * direction / self._units)
        too_long = (change < 1) & (longest > 0)
        radius = np.where(too_long, np.fmin(self._radius, longest), self._radius)
        self._radius = np.where(moving, change * radius, self._radius)
        return trial is not None

    def has_failed(self) -> Mask:
        return (self._radius < _MIN_RADIUS * self._size) | self.has_diverged()

    def has_diverged(self) -> Mask:
        norms = self.system.block_norms
        blown_up = norms(self.at.point) > _DIVERGED_RESIDUAL_GROWTH * norms(self._start).max()
        return blown_up | (self._furthest > _DIVERGED_DISTANCE * self._size)

    def furthest(self) -> Vector:
        """Each block's greatest distance from the start so far, but at least the first radius."""
        way = (self.at.point.z - self._start.z) * self._pattern.driven / self._units
        self._furthest = np.maximum(self._columns.norms(way), self._furthest)
        return self._furthest

    def _masses(self, jacobian: Matrix) -> Vector:
        """M / dt, without its signs. Far from a solution it also reverses unstable growth."""
        rows, columns = self.system.blocks.rows, self._pattern.columns
        masses = self._recent / rows.spread(self._radius) + _MIN_MASS * self._terms
        unstable = self._pattern.against_growth(jacobian, self._units)
        largest = rows.largest(self._scaled_residual(self.at))
        far = np.minimum(largest / (_LARGE_RESIDUAL * self._radius), 1.0)
        masses = np.where(masses > 0, masses, 1.0) / self._units[columns]
        return masses + rows.spread(far) * unstable

    def _is_acceptable(self, trial: State, masses: Vector, before: Vector) -> Mask:
        """Accept a modest rise in |F|, or any rise if the implicit Euler residual has fallen."""
        if (modest := self.merits(trial) < _MAX_RESIDUAL_RISE * before).all():
            return modest
        inertia = self._pattern.signs * masses * (trial.z - self.at.z)[self._pattern.columns]
        return modest | (self.merits(trial._replace(f=trial.f + inertia)) < before)

    def _contraction(self, trial: State, jacobian: Matrix, inverse: Solve, wanted: Mask) -> Vector:
        """Deuflhard's measure of nonlinearity: a second Newton correction over the first."""
        d, weights = trial.z - self.at.z, self._pattern.driven / self._units
        error = trial.f - self.at.f - times(jacobian, d)
        second = simplified_correction(self.system, inverse, error, wanted)
        return self._columns.norms(weights * second) / self._columns.norms(weights * d)

    # The flow for complementarity problems overrides the methods below.

    def _mass_pattern(self, jacobian: Matrix) -> MassPattern:
        return MassPattern.of(jacobian, self._units)

    def _state(self, point: SystemPoint, z: Vector, jacobian: Matrix) -> State:
        return State.at(point)

    def _scaled_residual(self, state: State) -> Vector:
        """F with each row divided by its size, which puts it in the units of x."""
        return self._weights * state.f

    def _implicit_step(
        self, jacobian: Matrix, masses: Vector, moving: Mask
    ) -> tuple[Vector, Solve]:
        system, matrix = self.system, self._pattern.added_to(jacobian, masses)
        inverse = system.algebra.factor("newton", matrix, system.forcing_term(self.at.point))
        return inverse(-self.at.f), inverse

    def _move(self, step: Vector, jacobian: Matrix) -> State:
        point = self.at.point
        return State.at(self.system.advance(point, self.system.clipped(point, step)))
