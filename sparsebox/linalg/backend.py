"""What a direct linear solver must offer."""

from abc import ABC, abstractmethod
from typing import Any

from sparsebox.core.factor import Factor
from sparsebox.core.types import Vector
from sparsebox.linalg import costs

# Factorisations with diagonal pivots raise a smaller pivot of an equilibrated matrix to this
# magnitude; the block-triangular LU does so only for a zero pivot. That perturbs the matrix by
# PIVOT_FLOOR and causes rounding errors of EPS / PIVOT_FLOOR, so sqrt(EPS) is best. The interior
# method for complementarity also raises its diagonal shift to at least this after a failed step,
# and resets a shift that has fallen to this or less to its minimum.
PIVOT_FLOOR = 1e-8
# LSMR, and a Krylov solve with no factorisation to fall back on, take at most about this * n steps
# for n unknowns; most also have a fixed cap. In exact arithmetic n steps would suffice.
KRYLOV_STEPS_PER_UNKNOWN = 10
# One digit is enough to estimate an error, or to predict an active set.
LOOSE_RTOL = 0.03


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
    label = "LU"  # The label distinguishes backends that share a name.
    # This is true if failure proves the matrix singular, as with partial pivoting, or not definite
    # where it has to be, so that no other backend need be tried.
    conclusive = False
    # A symmetric backend sets this to the number of negative eigenvalues in `factor`, if it can.
    negatives: int | None = None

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
