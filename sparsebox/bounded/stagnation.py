"""Telling slow progress from none."""

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.stagnation import Stagnation

OPTIMALITY_DECREASE = 0.9  # Once rounding hides the change in f, only such a fall is progress.


class ValueStagnation(Stagnation):
    """A `Stagnation` of the optimality error, for which a clearly lower f is progress too."""

    def __init__(self, problem: Minimisation, start: BoxPoint, iterations: int) -> None:
        super().__init__(start.optimality, iterations, 1 - OPTIMALITY_DECREASE)
        self._problem, self._value = problem, start.value

    def record_point(self, point: BoxPoint) -> None:
        if is_lower := point.value < self._value - self._problem.noise(self._value):
            self._value, self._reference = point.value, point.optimality
        self.record(point.optimality, advanced=is_lower)
