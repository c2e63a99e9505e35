"""What a direct linear solver must offer."""

from abc import ABC, abstractmethod
from typing import Any

from sparsebox.core.types import Vector

# In an equilibrated matrix a smaller pivot is raised to this. That changes the matrix by as much,
# and rounding then by EPS / PIVOT_FLOOR, so the root of EPS is the best choice.
PIVOT_FLOOR = 1e-8
KRYLOV_SWEEPS = 10  # times n steps, where n would do without rounding
MESH_ROW = 4.5  # the fewest entries in the mean row of a mesh: five, less those lost at its edge


class Singular(Exception):
    """No accurate solution was found. Not a `LinAlgError`, which a user's function may raise."""


class WrongInertia(Singular):
    """The matrix was factored, but has too many negative eigenvalues."""


class Backend(ABC):
    """Factors matrices of one pattern. Its answers are unchecked; `DirectSolver` checks them."""

    name: str
    label = "LU"  # tells it from others of its name
    # With full partial pivoting, failure shows that the matrix is singular: no use trying another.
    conclusive = False
    solves_per_factor = 0.0  # in cost; known after `prepare` where factoring is the costly part
    negatives: int  # eigenvalues, known after `factor` if the backend is symmetric

    def prepare(self, matrix: Any) -> float | None:
        """Comes before each `factor`. If it makes an analysis, it returns the operations ahead."""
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
