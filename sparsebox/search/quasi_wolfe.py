"""The quasi-Wolfe search: Algorithm 2 of Zhang 2023."""

import math

from sparsebox.core.constants import ARMIJO
from sparsebox.search.path import Path, Trial

SUFFICIENT, CURVATURE = ARMIJO, 0.9  # the usual values for quasi-Newton steps
EXPANSION = 16.0  # the most that a step grows at once
_MAX_TRIALS, _SAME_STEP = 40, 1e-12  # so many bisections leave this share of an interval
_NEAREST, _FURTHEST = 0.01, 0.9  # of the interval, so that every trial shrinks it
_FROM_INFINITY = 0.2  # bolder than bisection, since nothing tells how far off the overflow is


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
    """Definition 3.2.1."""
    c1 = trial.change <= SUFFICIENT * trial.step * slope
    c2, c3 = abs(trial.left) <= -CURVATURE * slope, abs(trial.right) <= -CURVATURE * slope
    c4 = trial.left <= 0 <= trial.right
    return c1 and (c2 or c3 or c4)


def _stage_two(path: Path, low: Trial, high: Trial) -> Trial | None:
    level = SUFFICIENT * path.origin.right
    for attempt in range(_MAX_TRIALS):
        step, kink = _next_step(path, low, high, attempt)
        if abs(step - low.step) <= _SAME_STEP * step and not kink:
            break
        new = _evaluate(path, step, kink)
        if is_quasi_wolfe(new, path.origin.right):
            return new
        if _omega(path, new) >= _omega(path, low):
            high = new
        elif new.right < level if low.step < high.step else new.left > level:
            low = new
        else:
            low, high = new, low
    return low if low.step > 0 else None


def _extrapolate(old: Trial, new: Trial) -> float:
    """Where the slope would vanish if it went on changing as it has, within limits."""
    rise = new.left - old.right
    reach = new.step - new.right * (new.step - old.step) / rise if rise > 0 else math.inf
    return min(max(reach, 2 * new.step), EXPANSION * new.step)


def _next_step(path: Path, low: Trial, high: Trial, attempt: int) -> tuple[float, bool]:
    """Interpolate, but take the kink nearest to `low` if it lies about as near as that step."""
    width = high.step - low.step
    fraction = _interpolate(low, high) if attempt % 4 < 3 or low.step == 0 else 0.5
    kinks = path.kinks(low.step, low.step + min(1.0, 2 * fraction) * width) if attempt else None
    if kinks is not None and kinks.size:
        return float(kinks[0]), True
    return low.step + fraction * width, False


def _interpolate(low: Trial, high: Trial) -> float:
    """Where a cubic, or else a quadratic, has its minimum, as a safe fraction of the interval."""
    width, rise = high.step - low.step, high.change - low.change
    if rise == math.inf:
        return _FROM_INFINITY
    near, far = (low.right, high.left) if width > 0 else (low.left, high.right)
    near, far = near * width, far * width
    fraction = quadratic = 0.5 * near / (near - rise) if rise > near else 0.5
    a, b = near + far - 2 * rise, 3 * rise - 2 * near - far
    if (discriminant := b * b - 3 * a * near) >= 0 and (root := b + math.sqrt(discriminant)) > 0:
        fraction = -near / root
        if rise > 0 and quadratic < fraction:  # More and Thuente's compromise
            fraction = 0.5 * (fraction + quadratic)
    return min(max(_NEAREST, fraction), _FURTHEST) if fraction == fraction else 0.5


def _evaluate(path: Path, step: float, kink: bool = False) -> Trial:
    return path.at(step, SUFFICIENT * step * path.origin.right, kink)


def _omega(path: Path, trial: Trial) -> float:
    return trial.change - SUFFICIENT * trial.step * path.origin.right
