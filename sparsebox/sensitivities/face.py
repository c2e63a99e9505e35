"""The Newton equations K d = b at a solution, with some entries of z held on their bounds.

K = dG/dz is the matrix defined in `conditions`. With I the set of free entries, the system is

    K_II d_I = b_I,    d_i = 0 for each held entry i.

A saddle-point K is equilibrated first. If it is singular and there are constraints, which may be
linearly dependent, the multipliers' block gets a small negative diagonal. Residuals are checked
against K without that diagonal.
"""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.factor import Factor
from sparsebox.core.lazy import lazy
from sparsebox.core.types import Mask, Matrix, Solve, Vector
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import Singular, solve_loosely
from sparsebox.linalg.direct.checked import FULL_ACCURACY
from sparsebox.linalg.system import Balanced
from sparsebox.sensitivities.conditions import Conditions
from sparsebox.sparse.growing import GrowingPattern
from sparsebox.sparse.matrices import is_symmetric, scaled, term_sizes, times
from sparsebox.sparse.scaling import equilibrate
from sparsebox_kernels.vectors import norm

_RACED_RTOL = 1e-7  # The solution itself has only six reliable digits.
_MAX_RELATIVE_RESIDUAL = 1e-6  # A solve that leaves more, in equilibrated rows, shows K singular.
_ROUNDING_ALLOWANCE = 1e-12  # Even a stable solve leaves a residual of this * |K| |d|.
_DUAL_REGULARISATION = 1e-10  # Lets an equilibrated K be factored despite dependent constraints.


class Face:
    """Solves with K and its transpose, restricted to the entries that are not `held`.

    Both give zero in the held entries, and raise `Singular` rather than return a wrong answer.
    """

    def __init__(self, conditions: Conditions, held: Mask, algebra: LinearAlgebra) -> None:
        self.held, self._matrix, self._algebra = held, conditions.by_unknowns, algebra
        self._added = np.zeros(held.size)  # to the diagonal
        if held.size > conditions.n:  # A saddle-point matrix mixes the units of x, f and the rows.
            self._row_scales, self._column_scales = equilibrate(self._matrix)
        else:
            self._row_scales = self._column_scales = np.ones(held.size)
        try:
            self._factor(conditions.n)
        except Singular:
            if not conditions.has_constraints:
                raise
            # With redundant constraints y is not unique, but x is still determined.
            scales = self._row_scales[conditions.n :]
            self._added[conditions.n :] = -_DUAL_REGULARISATION / scales**2
            self._factor(conditions.n)

    def solve(self, b: Vector) -> Vector:
        return self._checked(self._matrix, self._inverse, self._row_scales, b)

    def solve_transposed(self, b: Vector) -> Vector:
        return self._checked(*self._transposed, self._column_scales, b)

    def solve_loosely(self, b: Vector) -> Vector:
        """Solve K d = b with no residual check, and to about one digit if the solver iterates."""
        if (d := solve_loosely(self._inverse, self._off_held(b))) is None:
            raise Singular
        return self._off_held(d)

    def _factor(self, n: int) -> None:
        """Factor K, and test the factor on a random right side.

        A singular matrix may still solve some right sides, but hardly a random one. The right side
        is positive, so that it has a component along the constant null vector of a flux balance.
        Its solution, `softest`, is dominated by the direction in which K is nearest to singular.
        """
        rows, columns = self._row_scales, self._column_scales
        self._inverse = self._inverted("newton", self._matrix, rows, columns)
        b = np.zeros(self.held.size)
        b[:n] = np.random.default_rng(0).uniform(0.5, 1.5, n) / rows[:n]
        self.iterates = self._algebra.last_used in ("krylov", "multigrid")
        self.softest = self.solve_loosely(b) if self.iterates else self.solve(b)

    @lazy
    def _transposed(self) -> tuple[Matrix, Solve]:
        matrix = self._matrix
        if not isinstance(matrix, sp.csr_array):
            matrix = matrix.T.copy() if isinstance(matrix, np.ndarray) else matrix.T
        elif is_symmetric(matrix):
            return matrix, self._inverse
        else:
            matrix = GrowingPattern().adopt(matrix.T)
        return matrix, self._inverted("transposed", matrix, self._column_scales, self._row_scales)

    def _inverted(self, role: str, matrix: Matrix, left: Vector, right: Vector) -> Factor:
        algebra, free = self._algebra, (~self.held).astype(float)

        def balance() -> Balanced:
            diagonal = np.where(self.held, 1.0, left * self._added * right)
            return Balanced(scaled(matrix, free * left, free * right, diagonal), left, right)

        rtol = _RACED_RTOL if algebra.races(matrix) else FULL_ACCURACY.acceptable
        shift = np.where(self.held, np.inf, self._added)
        return algebra.factor(role, matrix, rtol, FULL_ACCURACY, shift, balance)

    def _checked(self, matrix: Matrix, inverse: Solve, scales: Vector, b: Vector) -> Vector:
        if not (b := self._off_held(b)).any():
            return b
        d = self._off_held(inverse(b))
        misfit = self._off_held(np.abs(b - times(matrix, d)))
        allowed = _MAX_RELATIVE_RESIDUAL * norm(scales * b)
        if norm(scales * misfit) > allowed:
            misfit = np.maximum(misfit - _ROUNDING_ALLOWANCE * term_sizes(matrix, d), 0.0)
        if not norm(scales * misfit) <= allowed:
            raise Singular
        return d

    def _off_held(self, vector: Vector) -> Vector:
        return np.where(self.held, 0.0, vector)
