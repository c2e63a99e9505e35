"""What the monitor asks of a test of success, and the test for a given `tol`."""

from sparsebox.core.point import Point


class Verdict:
    """``optimality <= tol``, in the user's units. `verdict.judge` has the default in its place."""

    def __init__(self, tol: float) -> None:
        self._tol = tol
        self.given_tol = tol  # an error below this is accepted, whatever the problem's units
        self.goal = tol  # the optimality, in their own units, that the methods should aim at

    def accepts(self, point: Point, optimality: float, nit: int) -> bool:
        """Whether the solve may end at `point`, which has this optimality in the user's units."""
        return bool(optimality <= self._tol)

    def settles_for(self, point: Point, optimality: float) -> bool:
        """Whether `point` will do after all, now that a method has stopped there."""
        return False

    def tolerance(self, point: Point, optimality: float, solved: bool) -> float:
        """For the result: at least `optimality` exactly if `solved`."""
        return self._tol

    def change_units(self, least_factor: float) -> None:
        """The methods now see errors multiplied by this factor at least."""
        self.goal = self._tol * least_factor
