"""Telling when a merit function has stopped falling."""

from typing import Any

import numpy as np

GOOD_FALL = 0.3  # of the merit: any method that is converging gains this much in a few steps
_CRAWL, _CRAWL_WEIGHT = 0.003, 3  # a step that gains this share of the fall wanted counts thrice


class Stagnation:
    """Detected after `iterations` in which the least merit fails to fall by `fraction`.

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
        crawling = (gain >= 0) & (gain < _CRAWL * self._fraction * merit)
        self._idle = np.where(fell, 0, self._idle + 1 + (_CRAWL_WEIGHT - 1) * crawling)
        self._least, self._mark = np.fmin(self._least, merit), np.where(fell, merit, self._mark)
        return gain > 0

    def overrule(self, stagnant: Any, advancing: Any) -> None:
        """Take other evidence than the merit."""
        self._idle = np.where(stagnant, np.inf, np.where(advancing, 0, self._idle))
