"""Telling slow progress from none."""

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.problem import Minimisation

# Once rounding hides the change in f, a step counts as progress only if it brings the optimality
# error below this fraction of its earlier value.
NEARER = 0.9


class ValueStagnation:
    """Detects `iterations` steps in a row that lower neither f nor the optimality error enough."""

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
