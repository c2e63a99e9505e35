"""Detecting that a merit function has stopped decreasing.

Let m be the merit at an iteration, m_least the least merit before it, and m_ref the merit at the
last sufficient decrease (at first, the merit at the start). A counter of idle iterations is

    reset to 0, with m_ref = m,   if m < (1 - fraction) m_ref;
    raised by 3,                  otherwise if 0 <= m_least - m < 0.003 fraction m;
    raised by 1                   otherwise.

The merit is stagnant once the counter reaches `iterations`.
"""

from typing import Any

import numpy as np

# A merit function has made sufficient progress once it has decreased by this fraction of its value.
# Any method that is converging gains this much in a few steps.
GOOD_FALL = 0.3

# An iteration's decrease is negligible if 0 <= decrease < _NEGLIGIBLE_DECREASE * fraction * merit,
# where fraction is the relative decrease that counts as sufficient progress.
_NEGLIGIBLE_DECREASE = 0.003

# An iteration with a negligible decrease of the merit counts as this many iterations without
# progress, so a method that is barely moving is stopped sooner.
_NEGLIGIBLE_WEIGHT = 3


class Stagnation:
    """Detects a run of `iterations` in which the least merit fails to fall by `fraction`.

    The merit is a number, or an array with one for each independent block.
    """

    def __init__(self, merit: Any, iterations: float, fraction: float = GOOD_FALL) -> None:
        self._least = self._mark = merit
        self._iterations, self._fraction = iterations, fraction
        self._idle = np.zeros(np.shape(merit))

    @property
    def stagnant(self) -> Any:
        return self._idle >= self._iterations

    @property
    def detected(self) -> bool:
        return bool(self.stagnant.all())

    def record(self, merit: Any) -> Any:
        """Count an iteration, and say whether its merit is the least so far."""
        gain, fell = self._least - merit, merit < (1 - self._fraction) * self._mark
        crawling = (gain >= 0) & (gain < _NEGLIGIBLE_DECREASE * self._fraction * merit)
        self._idle = np.where(fell, 0, self._idle + 1 + (_NEGLIGIBLE_WEIGHT - 1) * crawling)
        self._least, self._mark = np.fmin(self._least, merit), np.where(fell, merit, self._mark)
        return gain > 0

    def overrule(self, stagnant: Any, advancing: Any) -> None:
        """Override the idle count: `stagnant` blocks stop, and `advancing` ones start from 0."""
        self._idle = np.where(stagnant, np.inf, np.where(advancing, 0, self._idle))
