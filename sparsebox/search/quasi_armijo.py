"""Backtracking along a projected path."""

from sparsebox.search.path import Path, Trial

SUFFICIENT = 0.3  # the value of Zhang 2023, 5.1.1
_MAX_TRIALS = 80  # they span 24 orders of magnitude, since the first step may know no scale


def quasi_armijo(path: Path, step: float, longest: float) -> Trial | None:
    """The first of step, step / 2, ... that meets condition C1; None if there is none."""
    step = min(step, longest)
    for _ in range(_MAX_TRIALS):
        ceiling = SUFFICIENT * step * path.origin.right
        trial = path.at(step, ceiling)
        if trial.change <= ceiling:
            return trial
        step /= 2
    return None
