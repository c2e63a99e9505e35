"""The quasi-Armijo search of Zhang 2023, chapter 3: backtracking along a projected path.

With psi(a) = f(clip(x + a p)), the step a is halved until it meets condition C1:

    psi(a) <= psi(0) + SUFFICIENT * a * psi'(0)

Here p is the direction, clip projects onto the box, and psi'(0) is the right derivative.
"""

from sparsebox.line_search.path import Path, Trial

SUFFICIENT = 0.3  # Zhang 2023, 5.1.1
_MAX_TRIALS = 80  # They span 24 decades, since the first step may know nothing of the scale.


def quasi_armijo(path: Path, step: float, longest: float) -> Trial | None:
    step = min(step, longest)
    for _ in range(_MAX_TRIALS):
        ceiling = SUFFICIENT * step * path.origin.right
        trial = path.at(step, ceiling)
        if trial.change <= ceiling:
            return trial
        step /= 2
    return None
