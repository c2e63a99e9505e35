"""Finding the length on which a function bends, where that is far below the size of x.

A peak at a date or a map coordinate is the usual case: a step in proportion to x misses it.
"""

from collections.abc import Callable

import numpy as np

from sparsebox.core.types import EPS, Indices, Vector

_CUT = 8  # from one trial step to the next
_STRAIGHT = 1e-2  # of the bending length: a step this short leaves at least two digits of a slope
_SHORTEST = 2 * EPS  # of x: a shorter step rounds to none


def bending_lengths(
    quotients: Callable[[Vector], Vector], owners: Indices, x: Vector, h: Vector, central: bool
) -> Vector:
    """For each variable; infinite if the step h will do, or if no shorter one does better.

    `quotients(h)` gives one-sided difference quotients, and `owners` the variable of each. They
    are F' + F'' h / 2 + F''' h^2 / 6 + ..., so shorter steps show the first term that a forward
    or a central difference neglects. Noise, unlike that term, grows as the step shrinks.
    """

    def total(entries: Vector) -> Vector:
        return np.asarray(np.bincount(owners, np.abs(entries), x.size), float)

    lengths, searching = np.full(x.size, np.inf), x != 0
    trials = [quotients(h / _CUT**k) for k in range(1 + central)]
    too_wide = False
    while searching.any():
        trials.append(quotients(shortest := h / _CUT ** len(trials)))
        error = trials[0] - trials[1]
        if central:
            error -= _CUT * (trials[1] - trials[2])
        share = (total(error) / total(trials[0])) ** (0.5 if central else 1)
        straight = searching & (share <= _STRAIGHT)
        if too_wide:
            lengths[straight] = (h / np.maximum(share, _STRAIGHT / _CUT))[straight]
        searching &= ~straight & (shortest / _CUT >= _SHORTEST * np.abs(x))
        h, trials, too_wide = np.where(searching, h / _CUT, h), trials[1:], True
    return lengths


def best_steps(x: Vector, lengths: Vector, central: bool) -> Vector:
    """They balance truncation against rounding in x (Gill, Murray, Saunders and Wright 1983)."""
    rounding = EPS * np.maximum(np.abs(x), lengths)
    return np.cbrt(rounding * lengths**2) if central else np.sqrt(rounding * lengths)
