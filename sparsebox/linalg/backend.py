"""What a direct linear solver must offer."""

from abc import ABC, abstractmethod
from typing import Any

from sparsebox.core.factor import Factor
from sparsebox.core.types import Vector
from sparsebox.linalg import costs

# Smaller pivots of an equilibrated matrix are raised to this. That perturbs the matrix by as much,
# and causes rounding errors of EPS / PIVOT_FLOOR, so sqrt(EPS) is best.
PIVOT_FLOOR = 1e-8
KRYLOV_STEPS_PER_UNKNOWN = 10  # In exact arithmetic one would suffice.
LOOSE_RTOL = 0.03  # One digit is enough to estimate an error, or to predict an active set.


class Singular(Exception):
    """No accurate solution was found. Not a `LinAlgError`, which a user's function may raise."""


class WrongInertia(Singular):
    """The matrix was factored, but has too many negative eigenvalues."""


def solve_loosely(factor: Factor, b: Vector) -> Vector | None:
    """Solve to about one digit if the factor iterates. Return None if it proves singular."""
    try:
        return factor.solve(b, LOOSE_RTOL)
    except Singular:
        return None


class Backend(ABC):
    """Factors matrices of one pattern. Its answers are unchecked; `DirectSolver` checks them."""

    name: str
    label = "LU"  # tells apart backends that share a name
    conclusive = False  # whether failure proves the matrix unfit, so that no other need be tried
    negatives: int | None = None  # the number of negative eigenvalues, if `factor` finds it

    def cost(self, matrix: Any) -> costs.Cost:
        """What is known of the cost so far."""
        return costs.unordered(matrix.shape[0], matrix.nnz)._replace(set_up=0.0)

    def prepare(self, matrix: Any) -> float | None:
        """Run before each `factor`. After a new analysis, return the predicted operation count."""
        return None

    @abstractmethod
    def factor(self, matrix: Any) -> None:
        """Raise `Singular` if the matrix cannot be factored in this way."""

    @abstractmethod
    def solve(self, b: Vector) -> Vector:
        """Return a new vector, leaving b as it is."""

    def determinant_sign(self) -> int:
        """That of the factored matrix, or 0 if the factor does not show it."""
        return 0 if self.negatives is None else (-1) ** self.negatives

    def forget_old_values(self) -> bool:
        """Drop an analysis that rests on an earlier matrix's values; say whether there was one."""
        return False
