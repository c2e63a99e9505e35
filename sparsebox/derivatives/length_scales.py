"""Choosing difference steps for a function that is nonlinear over distances far below |x|.

A peak at a date or a map coordinate is the usual case: a step in proportion to x misses it.

The length scale L of a variable is the distance over which the slopes change by about their own
size. A step h has a relative truncation error of about h / L in a forward difference, and
(h / L)^2 in a central one. With r = eps max(|x|, L) for the rounding in x, the steps

    h = (r L)^(1/2)  (forward),    h = (r L^2)^(1/3)  (central)

balance truncation against rounding (Gill, Murray, Saunders and Wright 1983).
"""

from collections.abc import Callable

import numpy as np

from sparsebox.core.types import EPS, Indices, Vector

STEP_REDUCTION = 8  # A step is tested for curvature against one this many times shorter.
_MAX_STEP_TO_LENGTH = 1e-2  # A step of this share of L leaves the slopes two correct digits.
_MIN_RELATIVE_STEP = 2 * EPS  # A shorter step would be lost in the rounding of x.


def length_scales(
    quotients: Callable[[Vector], Vector], owners: Indices, x: Vector, h: Vector, central: bool
) -> Vector:
    """Estimate each L by ever shorter steps; infinite if h will do, or no shorter one is better.

    `quotients(h)` gives one-sided difference quotients, and `owners` the variable of each. They
    are F' + F'' h / 2 + F''' h^2 / 6 + ..., so shorter steps show the first term that a forward
    or a central difference neglects. Noise, unlike that term, grows as the step shrinks.
    """

    def total(entries: Vector) -> Vector:
        return np.asarray(np.bincount(owners, np.abs(entries), x.size), float)

    lengths, searching = np.full(x.size, np.inf), x != 0
    trials = [quotients(h / STEP_REDUCTION**k) for k in range(2 if central else 1)]
    too_wide = False
    while searching.any():
        trials.append(quotients(shortest := h / STEP_REDUCTION ** len(trials)))
        error = trials[0] - trials[1]
        if central:
            error -= STEP_REDUCTION * (trials[1] - trials[2])
        share = (total(error) / total(trials[0])) ** (0.5 if central else 1)
        straight = searching & (share <= _MAX_STEP_TO_LENGTH)
        if too_wide:
            estimate = h / np.maximum(share, _MAX_STEP_TO_LENGTH / STEP_REDUCTION)
            lengths[straight] = estimate[straight]
        searching &= ~straight & (shortest / STEP_REDUCTION >= _MIN_RELATIVE_STEP * np.abs(x))
        h, trials, too_wide = np.where(searching, h / STEP_REDUCTION, h), trials[1:], True
    return lengths


def best_steps(x: Vector, lengths: Vector, central: bool) -> Vector:
    rounding = EPS * np.maximum(np.abs(x), lengths)
    return np.cbrt(rounding * lengths**2) if central else np.sqrt(rounding * lengths)
