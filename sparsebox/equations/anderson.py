"""Anderson's acceleration of the map x -> x + r(x), projected on the box. It needs no Jacobian.

The correction r is -s F(x), where the number s gives F the sign and scale of x - G(x). With X and R
the last few changes in x and in r, each step is

    b r - (X + b R) w,  where w minimises |r - R w|^2 + lambda |w|^2.

The factor b is the mixing. This is type II of Walker and Ni 2011.
"""

from dataclasses import dataclass

import numpy as np

from sparsebox.core.box import NEGLIGIBLE_WIDTH
from sparsebox.core.factor import Factor
from sparsebox.core.options import at_least, between
from sparsebox.core.schedule import EVALUATIONS_PER_JACOBIAN, Steps, Stride, alone
from sparsebox.core.stages import NO_STEP
from sparsebox.core.types import EPS, Vector
from sparsebox.equations.root_system import RootSystem
from sparsebox.equations.system import PROBE_STEP, SystemPoint
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.methods import mixing as kernels
from sparsebox_kernels.probing.probes import random_move
from sparsebox_kernels.vectors import dot, max_abs, max_relative, norm

_REGULARISATION = 1e-10  # lambda, for columns of length 1. It keeps w within about 1e5.
_MAX_RISE = 10  # The correction often grows for a step or two, but a step is cut beyond this.
_CUT = 0.25
_NEAR = 0.1  # x is beside a point if no entry differs by this share of itself.
_MAP_COSINE = 0.97  # J p is never so nearly along p for a diffusion, even in three dimensions.
_UNSCALED_MAP_COSINE = 0.5  # Less is asked if J p is also about as long as p.


@dataclass(frozen=True)
class AndersonOptions:
    memory: int = at_least(10, 1)
    mixing: float = between(0.5, 0)


_DEFAULTS = AndersonOptions()


def anderson(system: RootSystem, start: SystemPoint, options: AndersonOptions) -> None:
    if not system.is_square(start):
        raise ValueError(
            f"method='anderson' needs as many equations as unknowns, but fun(x) has "
            f"{start.fun.size} entries and x has {start.x.size}. Use method='auto'."
        )
    system.postpone_pattern(start)
    alone(system.monitor, anderson_steps(system, start, options, 1))


def anderson_steps(
    system: RootSystem,
    point: SystemPoint,
    options: AndersonOptions = _DEFAULTS,
    per_iteration: int = EVALUATIONS_PER_JACOBIAN,
) -> Steps:
    """`per_iteration` steps count as one iteration, by default as many as cost one Jacobian."""
    monitor, mixing = system.monitor, options.mixing
    history = _History(point.z.size, options.memory)
    scale, _ = _probe(system, point)
    r = system.correction(point, scale)
    step = mixing * r
    taken = cuts = 0
    while mixing > EPS:
        trial = _move(system, point, step)
        if np.array_equal(trial.z, point.z):
            break
        new = system.correction(trial, scale)
        if not (trial.finite and norm(new) < _MAX_RISE * norm(r)):
            # One cut may save an extrapolation. After that the map itself is too steep.
            step = _CUT * step
            cuts += 1
            if cuts > 1 or not history.size:
                history.size = 0
                mixing /= 2
                step = mixing * r
            continue
        if monitor.passes(trial, _NO_FACTOR) or (taken := taken + 1) % per_iteration == 0:
            monitor.describe(step=mixing)
            monitor.spared += 1 - per_iteration / EVALUATIONS_PER_JACOBIAN
            monitor.step(trial)
        step = history.next_step(point.z, trial.z, r, new, mixing)
        point, r, cuts = trial, new, 0
        yield Stride(point, np.array([norm(r)]))
    monitor.stages.explain(NO_STEP)


class _History:
    """The last few changes in x and in r, scaled so that the latter have length 1."""

    def __init__(self, n: int, memory: int) -> None:
        self._moves, self._changes = np.empty((2, min(memory, n), n))
        self._gram = np.empty((len(self._moves), len(self._moves)))
        self.size = 0

    def next_step(self, x0: Vector, x1: Vector, r0: Vector, r1: Vector, mixing: float) -> Vector:
        """Learn from the step from x0 to x1, and return the step from x1."""
        step, memory = mixing * r1, len(self._moves)
        if not (length := norm(r1 - r0)) > EPS * norm(r1):
            return step
        slot = self.size % memory
        self.size += 1
        count = min(self.size, memory)
        right, change = np.empty(count), self._changes[slot]
        kernels.store_pair(x0, x1, r0, r1, 1 / length, self._moves[slot], change)
        kernels.project(self._changes, change, r1, self._gram[slot], right)
        self._gram[:count, slot] = self._gram[slot, :count]
        normal = self._gram[:count, :count] + _REGULARISATION * np.eye(count)
        weights = np.linalg.solve(normal, right).astype(float)
        kernels.extrapolate(self._moves, self._changes, weights, mixing, step)
        # A step against the map's own direction heads for a fixed point that the map repels. That
        # is the one wanted only if x is beside it already.
        if dot(step, r1 / norm(r1)) > 0 or max_relative(step, x1, _NEAR * max_abs(x1)) < _NEAR:
            return step
        return mixing * r1


def _move(system: RootSystem, point: SystemPoint, step: Vector) -> SystemPoint:
    """Equations are often undefined on their bounds, so their steps stop just short."""
    if system.complementary:
        return system.evaluate(system.box.project(point.z + step))
    step = system.clipped(point, step)
    return system.advance(point, np.where(np.abs(step) > NEGLIGIBLE_WIDTH, step, 0.0))


def looks_like_a_map(system: RootSystem, point: SystemPoint) -> bool:
    """Whether F seems to be x - G(x), or its negative, in some unit."""
    scale, cosine = _probe(system, point)
    return cosine > (_UNSCALED_MAP_COSINE if 1 / 2 < abs(scale) < 2 else _MAP_COSINE)


def _probe(system: RootSystem, point: SystemPoint) -> tuple[float, float]:
    """Along a random p, the s that makes s J p as long as p, and the cosine between the two."""
    box, p = system.box, np.empty(point.z.size)
    random_move(point.z, PROBE_STEP * system.sizes(point), box.lb, box.ub, 0, 1.0, p)
    image = system.own_rows(system.evaluate(box.project(point.z + p))) - system.own_rows(point)
    if not (0 < norm(image) < np.inf and p.any()):
        return 1.0, 0.0
    cosine = dot(p / norm(p), image) / norm(image)
    sign = -1 if cosine < 0 and not system.complementary else 1
    return sign * norm(p) / norm(image), sign * cosine


def _refuse(b: Vector, rtol: float) -> Vector:
    raise Singular


_NO_FACTOR = Factor(_refuse, is_exact=False)  # It tells the verdict that the step was not Newton's.
