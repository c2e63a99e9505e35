"""Telling slow progress from none."""

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.problem import Minimisation

NEARER = 0.9  # of the optimality: the least progress that counts once rounding hides it in f


class ValueStagnation:
    """Detected once `iterations` in a row lower neither f beyond rounding nor the optimality."""

    def __init__(self, problem: Minimisation, start: BoxPoint, iterations: int) -> None:
        self._problem, self._iterations, self._idle = problem, iterations, 0
        self._value, self._optimality = start.value, start.optimality

    @property
    def detected(self) -> bool:
        return self._idle >= self._iterations

    def record(self, point: BoxPoint) -> None:
        self._idle += 1
        if point.value < self._value - self._problem.noise(self._value):
            self._value, self._optimality, self._idle = point.value, point.optimality, 0
        elif point.optimality < NEARER * self._optimality:
            self._optimality, self._idle = point.optimality, 0
