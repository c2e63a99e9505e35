"""Vector operations for evaluating a function at random points near x."""

import numpy as np

from ..jit import Vector, kernel

# The constants of SplitMix64 (Steele, Lea and Flood 2014), which turns a counter into random bits.
_GAMMA, _FIRST_MIX, _SECOND_MIX = map(
    np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
)


@kernel
def random_move(
    x: Vector, steps: Vector, lb: Vector, ub: Vector, seed: int, sign: float, move: Vector
) -> None:
    """Fill `move` with a random perturbation of x that goes at most half way to any bound.

    Entry i has a random sign, and a size between `steps[i] / 2` and `steps[i]`. If a bound would
    cut it short, it goes the other way, provided that allows a longer move.
    """
    for i in range(x.size):
        bits = np.uint64(seed * x.size + i + 1) * _GAMMA
        bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MIX
        bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MIX
        share = np.int64(bits >> np.uint64(11)) * 2.0**-53 - 0.5
        wanted = sign * steps[i] * (share + np.copysign(0.5, share))
        below, above = (lb[i] - x[i]) / 2, (ub[i] - x[i]) / 2
        ahead, back = min(max(wanted, below), above), min(max(-wanted, below), above)
        move[i] = ahead if abs(ahead) >= abs(back) else back


@kernel
def keep_largest_change(new: Vector, old: Vector, largest: Vector) -> None:
    """Raise each entry of `largest` to |new - old|, where that is finite."""
    for i in range(largest.size):
        change = abs(new[i] - old[i])
        largest[i] = change if largest[i] < change < np.inf else largest[i]
