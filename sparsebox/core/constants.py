"""The thresholds that several methods share."""

from collections.abc import Callable

ARMIJO = 1e-4  # of the predicted fall: the usual sufficient decrease (Nocedal and Wright, 3.1)

# Relative distances from a bound. The first is Waechter and Biegler's; the others serve functions
# that are finite only nearer to the start.
BOUND_PUSH = 1e-2
BOUND_PUSHES = BOUND_PUSH, 1e-6, 1e-10, 1e-14

CACHED_ENTRIES = 400_000  # a basis of 3 MB stays in the cache

_BOTTOMLESS, _STEEP = 1e30, 1e3  # falls in f, over its first size; the second needs x far out too


def is_unbounded(first: float, value: float, is_far_out: Callable[[], bool]) -> bool:
    """Whether an objective that began at `first` has fallen too far to have a minimum."""
    fall = (first - value) / max(1.0, abs(first))
    return fall > _BOTTOMLESS or (fall > _STEEP and is_far_out())
