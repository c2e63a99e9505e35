"""Pseudo-transient continuation: implicit Euler steps along M x' = -F(x), towards a steady state.

Each step solves (J + M / dt) d = -F once, and dt grows as the residual falls, so that the method
turns into Newton's. See Kelley and Keyes, "Convergence analysis of pseudo-transient continuation"
(1998), and for bounds Kelley and others, "Projected pseudotransient continuation" (2008).

The user gives no mass matrix M, so each row gets a time step of its own: M_i / dt = |F_i| / radius,
in which an explicit step would move x_i by the radius. No scaling of the rows changes that.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsebox.core.stages import BAD_JACOBIAN
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.equations.blockwise import Progress, backtrack, better_of, blend
from sparsebox.equations.mass_matrix import MassPattern, entries_in
from sparsebox.equations.newton import clipped, simplified_correction
from sparsebox.equations.system import System, SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox.sparse.matrices import term_sizes, times

Solve = Callable[[Vector], Vector]

# These three lengths are multiples of max(1, |x0|), in the user's units.
_FIRST_RADIUS, _LEAST_RADIUS, _RUN_OFF = 0.1, 1e-10, 1e8
_BLOW_UP = 1e12  # a residual that has grown by this factor has diverged; an ignition stays below
_REACH = 3  # no variable moves more than so many radii, however far its neighbours would drag it
_MEMORY = 0.5  # a row keeps this share of its last mass, in case its residual is crossing zero
_LEAST_MASS = 1e-9  # this share of each row's size is added, so that a singular J can be solved
_FAR = 0.1  # while the scaled residual is above so many radii, unstable diagonals are reversed
_MOST_RISE = 2  # one step may raise the residual by this factor, since the flow may have to climb
_SHORTEST = 0.25  # a step is cut to this share at most; after that a smaller radius does better
_GROWTH = 1.5  # the radius grows so at a constant residual, since a front may have far to go
_LEAST_CHANGE, _MOST_CHANGE = 0.5, 10  # the limits on the radius's factor after a whole step
_CONTRACTION = 0.5  # the contraction factor to aim at, as in Kantorovich's theorem
_STALL_LIMIT, _PROGRESS = 30, 0.1  # transients are slow, so a gain of 10% in 30 steps is progress


def pseudo_transient(flow: "Flow") -> SystemPoint:
    """Step until the flow settles, runs off or goes round in circles; return the best point."""
    system, start, known = flow.system, flow.at.point, flow.system.monitor.best
    best = start
    system.algebra.try_multigrid_again()  # the mass strengthens the diagonal
    progress = Progress(system, _STALL_LIMIT, _PROGRESS, lambda _: flow.merits(flow.at))
    while not progress.has_ended:
        if (jacobian := flow.linearise()) is None:
            system.monitor.stages.explain(BAD_JACOBIAN)
            break
        if not (moving := progress.moving(flow.at.point, jacobian)).any():
            break
        if flow.step(jacobian, moving):
            system.step(flow.at.point)
            best = min(best, flow.at.point, key=lambda point: point.norm)
        elif flow.is_lost().all():
            system.monitor.stages.explain("no time step is accepted")
        progress.record(flow.at.point, stuck=flow.is_lost(), excused=flow.has_gone_further())
    best = better_of(system, flow.at.point, best)
    if known is not None and (gone := flow.has_run_off()).any():
        # Far along a null space the residual may be slightly lower, but that is no useful answer.
        system.monitor.stages.explain("x runs off")
        system.monitor.begin_again(known)
        system.offer(best := blend(system, gone, start, best))
    return best


def _growth(contraction: Vector, fall: Vector) -> Vector:
    """Of the radius after a whole step: by its nonlinearity, and the fall in the residual."""
    allowed = _CONTRACTION / contraction
    growth = np.where(fall < 1, np.fmin(allowed, _MOST_RISE), allowed)
    growth = np.where(allowed < 1, growth, np.fmax(growth, _GROWTH * fall))
    return np.clip(growth, _LEAST_CHANGE, _MOST_CHANGE)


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
        self.system, self.at, self._start, self._previous = system, State.at(start), start, start
        self._columns = system.blocks.columns
        self._units = np.ones(start.z.size) if system.box.units is None else system.box.units
        self._size = np.maximum(self._columns.largest(start.z / self._units), 1.0)
        self._radius = self._furthest = _FIRST_RADIUS * self._size
        self._recent = np.abs(start.residual)
        self._row_sizes = self._recent / system.blocks.rows.spread(self._size)  # the largest so far

    def linearise(self) -> Matrix | None:
        """The Jacobian. If it is infinite on a bound, half of the last step is taken back."""
        system, point = self.system, self.at.point
        if (jacobian := system.jacobian(point)) is None:
            self.at = State.at(point := system.evaluate((self._previous.z + point.z) / 2))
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
        if self._previous is point:
            self._pattern = self._mass_pattern(jacobian)
        return jacobian

    def merits(self, state: State) -> Vector:
        return self.system.blocks.rows.norms(self._scaled_residual(state))

    def step(self, jacobian: Matrix, moving: Mask) -> bool:
        """Try one time step, and choose the next. False if no block has moved."""
        columns, driven, masses = self._columns, self._pattern.driven, self._masses(jacobian)
        try:
            direction, inverse = self._implicit_step(jacobian, masses, moving)
        except Singular:
            self._radius = self._radius * np.where(moving, _SHORTEST, 1.0)
            return False
        reach = _REACH * columns.spread(self._radius) * self._units
        direction = np.where(driven, np.clip(direction, -reach, reach), direction)
        before = self.merits(self.at)
        trial, lengths = backtrack(
            lambda lengths: self._move(columns.spread(lengths) * direction, jacobian),
            lambda trial, _: np.where(self._is_acceptable(trial, masses, before), 1.0, 0.5),
            moving & columns.any(direction != 0),
            _SHORTEST,
        )
        change = np.where(lengths > 0, lengths, _SHORTEST**2)
        if trial is not None:
            if (whole := lengths == 1).any():
                contraction = self._contraction(trial, jacobian, inverse, whole)
                change = np.where(whole, _growth(contraction, before / self.merits(trial)), change)
            self._previous, self.at = self.at.point, trial
            self._recent = np.maximum(_MEMORY * self._recent, np.abs(trial.point.residual))
            self.system.monitor.describe(step=lengths.max())
        # As in a trust region, a radius that proved too long is cut from the length of the step.
        longest = columns.largest(driven * direction / self._units)
        radius = np.where(
            (change < 1) & (longest > 0), np.fmin(self._radius, longest), self._radius
        )
        self._radius = np.where(moving, change * radius, self._radius)
        return trial is not None

    def is_lost(self) -> Mask:
        return (self._radius < _LEAST_RADIUS * self._size) | self.has_run_off()

    def has_run_off(self) -> Mask:
        norms = self.system.block_norms
        blown_up = norms(self.at.point) > _BLOW_UP * norms(self._start).max()
        return blown_up | (self._furthest > _RUN_OFF * self._size)

    def has_gone_further(self) -> Mask:
        """A front that travels leaves the residual as it is, but takes x ever further."""
        way = (self.at.point.z - self._start.z) * self._pattern.driven / self._units
        further = (distance := self._columns.norms(way)) > (1 + _PROGRESS) * self._furthest
        self._furthest = np.where(further, distance, self._furthest)
        return further

    def _masses(self, jacobian: Matrix) -> Vector:
        """M / dt, without its signs. Far from a solution it also reverses an unstable diagonal."""
        rows, columns = self.system.blocks.rows, self._pattern.columns
        masses = self._recent / rows.spread(self._radius) + _LEAST_MASS * self._terms
        unstable = np.maximum(-self._pattern.signs * entries_in(jacobian, columns), 0.0)
        far = np.minimum(rows.largest(self._scaled_residual(self.at)) / (_FAR * self._radius), 1.0)
        masses = np.where(masses > 0, masses, 1.0) / self._units[columns]
        return masses + 2 * rows.spread(far) * unstable

    def _is_acceptable(self, trial: State, masses: Vector, before: Vector) -> Mask:
        """The residual may rise a little, or by any amount if that of the time step falls."""
        if (modest := self.merits(trial) < _MOST_RISE * before).all():
            return modest
        inertia = self._pattern.signs * masses * (trial.z - self.at.z)[self._pattern.columns]
        return modest | (self.merits(trial._replace(f=trial.f + inertia)) < before)

    def _contraction(self, trial: State, jacobian: Matrix, inverse: Solve, wanted: Mask) -> Vector:
        """Deuflhard's measure of nonlinearity: a second Newton correction over the first."""
        d, weights = trial.z - self.at.z, self._pattern.driven / self._units
        error = trial.f - self.at.f - times(jacobian, d)
        second = simplified_correction(self.system, inverse, error, wanted)
        return self._columns.norms(weights * second) / self._columns.norms(weights * d)

    # What differs for complementarity.

    def _mass_pattern(self, jacobian: Matrix) -> MassPattern:
        return MassPattern.of(jacobian, self._units)

    def _state(self, point: SystemPoint, z: Vector, jacobian: Matrix) -> State:
        return State.at(point)

    def _scaled_residual(self, state: State) -> Vector:
        """In the units of x."""
        return self._weights * state.f

    def _implicit_step(
        self, jacobian: Matrix, masses: Vector, moving: Mask
    ) -> tuple[Vector, Solve]:
        system, matrix = self.system, self._pattern.added_to(jacobian, masses)
        inverse = system.algebra.factor("newton", matrix, system.forcing_term(self.at.point))
        return inverse(-self.at.f), inverse

    def _move(self, step: Vector, jacobian: Matrix) -> State:
        point = self.at.point
        return State.at(self.system.advance(point, clipped(self.system, point, step)))
