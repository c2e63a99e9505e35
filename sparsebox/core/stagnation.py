"""Detecting that a method has stopped making progress.

An iteration makes progress if a merit, such as the residual's norm, has lost a given fraction
since it last did so, or if the method has other evidence, such as a lower objective.
"""

from typing import Any

import numpy as np

PROGRESS_FRACTION = 0.3  # A smaller fall in the merit is only creeping.


class Stagnation:
    """Counts the iterations in a row without progress, for one merit or for one in each block."""

    def __init__(self, merit: Any, iterations: float, fraction: float = PROGRESS_FRACTION) -> None:
        self._reference, self._iterations, self._fraction = merit, iterations, fraction
        self._idle: Any = np.zeros(merit.size) if isinstance(merit, np.ndarray) else 0

    @property
    def stagnant(self) -> Any:
        return self._idle >= self._iterations

    @property
    def detected(self) -> bool:
        return bool(self.stagnant.all() if isinstance(self._idle, np.ndarray) else self.stagnant)

    def record(self, merit: Any, advanced: Any = False) -> None:
        """Count an iteration. `advanced` is the method's other evidence of progress."""
        fell = merit < (1 - self._fraction) * self._reference
        if isinstance(self._idle, np.ndarray):
            self._idle = np.where(fell | advanced, 0, self._idle + 1)
            self._reference = np.where(fell, merit, self._reference)
        else:
            self._idle = 0 if fell or advanced else self._idle + 1
            self._reference = merit if fell else self._reference
