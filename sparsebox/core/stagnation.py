"""Detecting that a method has stopped making progress.

Let m be a merit, such as the norm of the residual, and m_ref its value when it last fell enough
(at first, at the start). An iteration makes progress if m < (1 - fraction) m_ref, or if the method
has other evidence, such as a lower objective. The method is stagnant after a given number of
iterations in a row without progress.
"""

from typing import Any

import numpy as np

# By default, an iteration counts as progress if the merit function has lost this fraction of its
# value since it last did so. Too many iterations in a row without progress make a method stagnant.
PROGRESS_FRACTION = 0.3


class Stagnation:
    """Counts the iterations without progress.

    The merit is a number, or an array with one for each independent block.
    """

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
