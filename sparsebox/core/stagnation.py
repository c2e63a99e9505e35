"""Telling when a merit function has stopped falling."""

GOOD_FALL = 0.3  # of the merit: any method that is converging gains this much in a few steps
_CRAWL, _CRAWL_WEIGHT = 0.003, 3  # a step that gains this share of the fall wanted counts thrice


class Stagnation:
    """Detected after `iterations` in which the least merit fails to fall by `fraction`."""

    def __init__(self, merit: float, iterations: float, fraction: float = GOOD_FALL) -> None:
        self._least = self._mark = merit
        self._iterations, self._fraction, self._idle = iterations, fraction, 0

    @property
    def detected(self) -> bool:
        return self._idle >= self._iterations

    def record(self, merit: float) -> bool:
        """Count an iteration, and say whether its merit is the least so far."""
        gain = self._least - merit
        crawling = 0 <= gain < _CRAWL * self._fraction * merit
        self._idle += _CRAWL_WEIGHT if crawling else 1
        self._least = min(self._least, merit)
        if merit < (1 - self._fraction) * self._mark:
            self._mark, self._idle = merit, 0
        return gain > 0
