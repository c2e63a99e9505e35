"""What lets each independent block of a system advance at its own pace."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.equations.system import System, SystemPoint
from sparsebox.sparse.blocks import Blocks
from sparsebox.sparse.matrices import rounding_errors


class Evaluated(Protocol):
    @property
    def finite(self) -> bool: ...


Trial = TypeVar("Trial", bound=Evaluated)


class Unfinished:
    """Tells which blocks a method should still work on: those neither solved nor stuck."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._blocks: Blocks | None = None

    def at(self, point: SystemPoint, jacobian: Matrix) -> Mask:
        """Call this first in each iteration, since a new Jacobian may join blocks."""
        if (blocks := self._system.split(jacobian)) is not self._blocks:
            self._blocks, self.stuck = blocks, np.zeros(blocks.count, bool)
        return unsolved_blocks(self._system, point, jacobian) & ~self.stuck


def unsolved_blocks(system: System, point: SystemPoint, jacobian: Matrix) -> Mask:
    """Mark the blocks whose residual exceeds rounding error, or all blocks if none does."""
    if system.blocks.count == 1:
        return np.ones(1, bool)
    unsolved = system.blocks.rows.any(system.errors(point) > rounding_errors(jacobian, point.z))
    return unsolved if unsolved.any() else ~unsolved


def backtrack(
    trial_at: Callable[[Vector], Trial],
    cuts: Callable[[Trial, Vector], Vector],
    moving: Mask,
    shortest: float,
) -> tuple[Trial | None, Vector]:
    """Search all blocks together. Return the point, or None, and each block's step length.

    `cuts` gives the factor by which to shorten each step, or 1 to accept it. A block whose step
    falls below `shortest` stays where it was.
    """
    lengths = moving.astype(float)
    while lengths.any():
        trial = trial_at(lengths)
        factors = np.where(lengths > 0, cuts(trial, lengths), 1.0)
        if factors.min() == 1:
            if trial.finite:
                return trial, lengths
            # Each moved block passes, yet F is not finite: the blocks are linked after all.
            factors[:] = 0.5
        lengths = lengths * factors
        lengths[lengths < shortest] = 0.0
    return None, lengths


def blend(system: System, chosen: Mask, point: SystemPoint, other: SystemPoint) -> SystemPoint:
    """`point` in the `chosen` blocks, and `other` in the rest."""
    if chosen.all():
        return point
    if not chosen.any():
        return other
    return system.evaluate(np.where(system.blocks.columns.spread(chosen), point.z, other.z))


def better_of(system: System, point: SystemPoint, other: SystemPoint) -> SystemPoint:
    """The better blocks of both points, or the better point if hidden links spoil that mix."""
    best = point if point.norm < other.norm else other
    if system.blocks.count == 1 or point is other:
        return best
    mixed = blend(system, system.block_norms(point) <= system.block_norms(other), point, other)
    return mixed if mixed.norm <= best.norm else best
