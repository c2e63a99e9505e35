"""The quasi-Armijo search of Zhang 2023, chapter 3: backtracking along a projected path.

With psi(a) = f(clip(x + a p)), the step a is halved until it meets condition C1:

    psi(a) <= psi(0) + SUFFICIENT * a * psi'(0)

Here p is the direction, clip projects onto the box, and psi'(0) is the right derivative.
"""

from sparsebox.line_search.path import Path, Trial

# A step must lower f by this fraction of the decrease that the initial slope predicts (the Armijo
# constant). The value is that of Zhang 2023, 5.1.1.
SUFFICIENT = 0.3
# The search tries at most this many steps, each half the last. They span 24 orders of magnitude,
# since the first step may be chosen with no knowledge of the problem's scale.
_MAX_TRIALS = 80


def quasi_armijo(path: Path, step: float, longest: float) -> Trial | None:
    """Return the first of step, step / 2, ... with sufficient decrease (C1), or None."""
    step = min(step, longest)
    for _ in range(_MAX_TRIALS):
        ceiling = SUFFICIENT * step * path.origin.right
        trial = path.at(step, ceiling)
        if trial.change <= ceiling:
            return trial
        step /= 2
    return None
