"""Slopes so faint that a step as long as x itself changes F by little more than rounding.

Steps then grow far beyond x. What they meet may be a distant feature, such as the end of a dead
zone, so a slope counts only if three long steps agree on it and the short step does not refute it.
"""

from collections.abc import Callable

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.types import EPS, Mask, Vector
from sparsebox.derivatives.colouring import Group
from sparsebox_kernels.probing.colouring import quotients

MIN_RELATIVE_CHANGE = 1e3 * EPS  # A smaller change in F is lost: it has under three digits.
_GROWTH, _MAX_TRIALS = 1e4, 4  # They reveal a variable whose unit is some 1e25 times its size.
_CLEAR_CHANGE = 1e6 * EPS  # So large a change in F leaves about five digits.
_AGREEMENT = 0.1  # Estimates for a pure power or a jump, which have no slope, differ twofold.
_LEAST_CHANGE = 50 * EPS  # A smaller change in F over the far step may be mere rounding.


class FarSteps:
    """Searches for faint slopes, and remembers the variables that had no effect."""

    def __init__(self, evaluate: Callable[[Vector], Vector], box: Box) -> None:
        self._evaluate, self._box = evaluate, box
        self._idle_step = np.zeros(box.size)  # the longest far step that left F unchanged

    def still_idle(self, x: Vector, f: Vector, group: Group, unchanged: Mask) -> Mask:
        """Which of the `unchanged` columns had no effect before, and have none now.

        One evaluation checks that, since another variable may have switched them on.
        """
        h = np.minimum(self._idle_step[group.columns], self._reach(x, group)[1]) * unchanged
        return (h > 0) & (self._probe(x, f, group, h)[1] == 0)

    def slopes(
        self, x: Vector, f: Vector, group: Group, lost: Mask, short: Vector, known: Vector
    ) -> Vector:
        """Improve the `known` slopes of the columns whose steps `short` were `lost` in rounding."""
        columns, rows, owners = group
        size, reach = np.abs(f[rows]), self._reach(x, group)[1]
        # Rounding hides nothing in a value of zero.
        growing = lost & (np.bincount(owners, size, columns.size) > 0)
        h, whole, shown = short, np.zeros(rows.size), np.zeros(columns.size, bool)
        self._idle_step[columns[lost]] = 0.0
        for _ in range(_MAX_TRIALS):
            if not (growing := growing & (h < reach)).any():
                break
            trial = np.minimum(_GROWTH * h, reach) * growing
            found, effect = self._probe(x, f, group, trial)
            growing &= effect < np.inf
            h, whole = np.where(growing, trial, h), np.where(growing[owners], found, whole)
            shown |= growing & (effect > _LEAST_CHANGE)
            idle = growing & ~shown & (effect == 0)
            self._idle_step[columns[idle]] = h[idle]
            growing &= effect < _CLEAR_CHANGE
        if not shown.any():
            return known
        half, quarter = (self._probe(x, f, group, shown * h / k)[0] for k in (2, 4))
        # Each extrapolation to a step of zero is exact for a parabola.
        slopes, second = 2 * half - whole, 2 * quarter - half
        trusted = shown[owners] & (np.abs(slopes - second) < _AGREEMENT * np.abs(slopes))
        trusted &= np.abs(slopes) * h[owners] > _LEAST_CHANGE * size
        trusted &= np.abs(slopes - known) * short[owners] <= MIN_RELATIVE_CHANGE * size
        return np.where(trusted, slopes, known)

    def _reach(self, x: Vector, group: Group) -> tuple[Vector, Vector]:
        """The direction with more room, and half of that room.

        A tie goes away from zero, since many functions are defined for one sign only.
        """
        here = x[group.columns]
        above, below = self._box.ub[group.columns] - here, here - self._box.lb[group.columns]
        upwards = np.where(above == below, here >= 0, above > below)
        return np.where(upwards, 1.0, -1.0), np.maximum(above, below) / 2

    def _probe(self, x: Vector, f: Vector, group: Group, h: Vector) -> tuple[Vector, Vector]:
        """One-sided quotients, and each column's relative effect: infinite if F is undefined."""
        columns, rows, owners = group
        slopes, effect = np.zeros(rows.size), np.zeros(columns.size)
        if not h.any():
            return slopes, effect
        trial = x.copy()
        trial[columns] += self._reach(x, group)[0] * h
        moved = np.where(h > 0, (trial - x)[columns], 1.0)
        try:
            values = self._evaluate(trial)
        except (ArithmeticError, ValueError):
            # No method chose this point, so an overflow or a domain error here must end no solve.
            values = np.full(f.size, np.nan)
        quotients(values, f, rows, owners, moved, slopes, effect)
        effect[owners[~np.isfinite(slopes)]] = np.inf
        return slopes, effect
