"""What a direct linear solver must offer."""

from abc import ABC, abstractmethod
from typing import Any

from sparsebox.core.types import Vector

# In an equilibrated matrix, a pivot of smaller magnitude is raised to this value. That perturbs the
# matrix by PIVOT_FLOOR and causes rounding errors of EPS / PIVOT_FLOOR, so sqrt(EPS) is best.
PIVOT_FLOOR = 1e-8
# A Krylov solve with n unknowns may take at most this multiple of n steps. In exact arithmetic n
# steps would suffice.
KRYLOV_SWEEPS = 10
# A matrix is treated as a mesh only if it averages at least this many entries per row. That is the
# five of a five-point stencil, less those lost at the boundary.
MESH_ROW = 4.5


class Singular(Exception):
    """No accurate solution was found. Not a `LinAlgError`, which a user's function may raise."""


class WrongInertia(Singular):
    """The matrix was factored, but has too many negative eigenvalues."""


class Backend(ABC):
    """Factors matrices of one pattern. Its answers are unchecked; `DirectSolver` checks them."""

    name: str
    label = "LU"  # The label distinguishes backends that share a name.
    # This is true if failure proves the matrix singular, as with partial pivoting, so that no other
    # backend need be tried.
    conclusive = False
    # This is the cost of one factorisation divided by that of one solve. `prepare` sets it in the
    # backends where factoring is the costly part.
    solves_per_factor = 0.0
    # A symmetric backend sets this to the number of negative eigenvalues in `factor`.
    negatives: int

    def prepare(self, matrix: Any) -> float | None:
        """Run before each `factor`. After a new analysis, return the predicted operation count."""
        return None

    @abstractmethod
    def factor(self, matrix: Any) -> None:
        """Raise `Singular` if the matrix cannot be factored in this way."""

    @abstractmethod
    def solve(self, b: Vector) -> Vector:
        """Return a new vector, leaving b as it is."""

    def forget_old_values(self) -> bool:
        """Drop an analysis that rests on an earlier matrix's values; say whether there was one."""
        return False
