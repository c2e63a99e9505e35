"""What the monitor asks of a test of success, and the test for a given `tol`."""

from sparsebox.core.factor import Factor
from sparsebox.core.point import Point


class Verdict:
    """The test ``optimality <= tol``, in the user's units. Its subclass `Judge` is the default."""

    def __init__(self, tol: float) -> None:
        self._tol = tol
        self.given_tol = tol  # 0 under the default test. A proof must show an error above it.
        self.goal = tol  # the optimality to aim at, in the methods' own units
        self.is_on_a_tail = False  # whether the residual falls only because x runs off

    def accepts(self, point: Point, optimality: float, nit: int, factor: Factor | None) -> bool:
        """Whether the solve may end at `point`, which has this optimality in the user's units."""
        return bool(optimality <= self._tol)

    def accepts_after_stall(self, point: Point, optimality: float, is_final: bool) -> bool:
        """Whether `point` passes, now that a stage, or the whole solve, has given up there."""
        return False

    def tolerance(self, point: Point, optimality: float, solved: bool) -> float:
        """The `tol` to report in the result. It is at least `optimality` exactly if `solved`."""
        return self._tol

    def change_units(self, least_factor: float) -> None:
        """Adjust the goal to new units, which multiply errors by at least `least_factor`."""
        self.goal = self._tol * least_factor

    def start_again(self) -> None:
        """Forget the points tested so far."""
