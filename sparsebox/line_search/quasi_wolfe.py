"""The quasi-Wolfe search: Algorithm 2 of Zhang 2023.

Let psi(a) = f(clip(x + a p)), with left and right derivatives psi'_- and psi'_+. A quasi-Wolfe
step a meets C1 and at least one of C2 to C4 (Definition 3.2.1):

    C1: psi(a) <= psi(0) + SUFFICIENT * a * psi'_+(0)
    C2: |psi'_-(a)| <= CURVATURE * |psi'_+(0)|
    C3: |psi'_+(a)| <= CURVATURE * |psi'_+(0)|
    C4: psi'_-(a) <= 0 <= psi'_+(a)

Stage one lengthens the step until an interval brackets such a step, and stage two shrinks that
interval. Both compare steps by omega(a) = psi(a) - psi(0) - SUFFICIENT * a * psi'_+(0).
"""

import math

from sparsebox.core.constants import ARMIJO
from sparsebox.line_search.path import Path, Trial

SUFFICIENT = ARMIJO
CURVATURE = 0.9  # The usual c2 for quasi-Newton steps.
_MAX_EXPANSION = 16.0  # from one trial to the next, in stage one
_MAX_TRIALS = 40  # in stage two
_BISECTION_PERIOD = 4  # Interpolation alone may creep up on one end of the bracket.
_STEP_RTOL = 1e-12  # What _MAX_TRIALS bisections leave of a bracket.
_MIN_FRACTION = 0.01  # A trial keeps off both ends, so that it shrinks the bracket.
_MAX_FRACTION = 0.9
_NON_FINITE_BACKTRACK = 0.2  # Deeper than bisection, as nothing tells where overflow begins.


def quasi_wolfe(path: Path, step: float, longest: float) -> Trial | None:
    """A quasi-Wolfe step, or `longest` if psi still falls steeply there.

    If rounding defeats the search, the best step that meets C1 is returned, or else None.
    """
    old, step = path.origin, min(step, longest)
    while True:
        trial = _evaluate(path, step)
        if is_quasi_wolfe(trial, path.origin.right):
            return trial
        if _omega(path, trial) >= _omega(path, old):
            return _stage_two(path, old, trial)
        if trial.left >= SUFFICIENT * path.origin.right:
            return _stage_two(path, trial, old)
        if step == longest:
            return trial
        old, step = trial, min(_extrapolate(old, trial), longest)


def is_quasi_wolfe(trial: Trial, slope: float) -> bool:
    """Definition 3.2.1, given the initial `slope`."""
    c1 = trial.change <= SUFFICIENT * trial.step * slope
    c2, c3 = abs(trial.left) <= -CURVATURE * slope, abs(trial.right) <= -CURVATURE * slope
    c4 = trial.left <= 0 <= trial.right
    return c1 and (c2 or c3 or c4)


def _stage_two(path: Path, low: Trial, high: Trial) -> Trial | None:
    """Shrink the bracket. `low` is the end with the lower omega, and may be the longer step."""
    level = SUFFICIENT * path.origin.right
    for attempt in range(_MAX_TRIALS):
        step, kink = _next_step(path, low, high, attempt)
        if abs(step - low.step) <= _STEP_RTOL * step and not kink:
            break
        new = _evaluate(path, step, kink)
        if is_quasi_wolfe(new, path.origin.right):
            return new
        falls_to_high = new.right < level if low.step < high.step else new.left > level
        if _omega(path, new) >= _omega(path, low):
            high = new
        elif falls_to_high:
            low = new
        else:
            low, high = new, low
    return low if low.step > 0 else None


def _extrapolate(old: Trial, new: Trial) -> float:
    """Return the step at which the secant of the slopes is zero, with limits on the growth."""
    rise = new.left - old.right
    reach = new.step - new.right * (new.step - old.step) / rise if rise > 0 else math.inf
    return min(max(reach, 2 * new.step), _MAX_EXPANSION * new.step)


def _next_step(path: Path, low: Trial, high: Trial, attempt: int) -> tuple[float, bool]:
    """Interpolate, but take the kink nearest to `low` if it lies about as near as that step."""
    width = high.step - low.step
    bisects = (attempt + 1) % _BISECTION_PERIOD == 0 and low.step != 0
    fraction = 0.5 if bisects else _interpolate(low, high)
    kinks = path.kinks(low.step, low.step + min(1.0, 2 * fraction) * width) if attempt else None
    if kinks is not None and kinks.size:
        return float(kinks[0]), True
    return low.step + fraction * width, False


def _interpolate(low: Trial, high: Trial) -> float:
    """Return a cubic or quadratic fit's minimiser, as a safeguarded fraction of the bracket."""
    width, rise = high.step - low.step, high.change - low.change
    if rise == math.inf:
        return _NON_FINITE_BACKTRACK
    near, far = (low.right, high.left) if width > 0 else (low.left, high.right)
    near, far = near * width, far * width
    fraction = 0.5 * near / (near - rise) if rise > near else 0.5
    a, b = near + far - 2 * rise, 3 * rise - 2 * near - far  # The cubic is a t^3 + b t^2 + near t.
    if (discriminant := b * b - 3 * a * near) >= 0 and (root := b + math.sqrt(discriminant)) > 0:
        fraction = -near / root
    return 0.5 if math.isnan(fraction) else min(max(_MIN_FRACTION, fraction), _MAX_FRACTION)


def _evaluate(path: Path, step: float, kink: bool = False) -> Trial:
    return path.at(step, SUFFICIENT * step * path.origin.right, kink)


def _omega(path: Path, trial: Trial) -> float:
    return trial.change - SUFFICIENT * trial.step * path.origin.right
