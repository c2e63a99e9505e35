"""Telling when a merit function has stopped falling."""


class Stagnation:
    """Detected after `iterations` in which the least merit fails to fall by `fraction`."""

    def __init__(self, merit: float, iterations: float, fraction: float = 0.3) -> None:
        self._least = self._mark = merit
        self._iterations, self._fraction, self._idle = iterations, fraction, 0

    @property
    def detected(self) -> bool:
        return self._idle >= self._iterations

    def record(self, merit: float) -> bool:
        """Count an iteration, and say whether its merit is the least so far."""
        gain = self._least - merit
        crawling = 0 <= gain < 0.003 * self._fraction * merit
        self._idle += 3 if crawling else 1
        self._least = min(self._least, merit)
        if merit < (1 - self._fraction) * self._mark:
            self._mark, self._idle = merit, 0
        return gain > 0
