"""Telling slow progress from none."""

from sparsebox.bounded.point import Iterate
from sparsebox.bounded.problem import Minimisation


class Headway:
    """Lasts until `iterations` in a row lower neither f beyond rounding nor the optimality."""

    def __init__(self, problem: Minimisation, start: Iterate, iterations: int) -> None:
        self._problem, self._iterations, self._idle = problem, iterations, 0
        self._value, self._optimality = start.value, start.optimality

    @property
    def lasts(self) -> bool:
        return self._idle < self._iterations

    def note(self, point: Iterate) -> None:
        self._idle += 1
        halved = 0 < point.value < 0.5 * self._value  # however much noise was feared
        if halved or point.value < self._value - self._problem.noise(self._value):
            self._value, self._optimality, self._idle = point.value, point.optimality, 0
        elif point.optimality < 0.9 * self._optimality:
            self._optimality, self._idle = point.optimality, 0
