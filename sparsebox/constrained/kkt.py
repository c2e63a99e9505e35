"""The Newton equations of every constrained method, reduced to one symmetric system.

`KktMatrix` gives the equations for the steps in x, the slacks s and the multipliers y.
Eliminating ds leaves

    [ H + shift M + B_x         J^T      ] [  dx ]     [          dual_x          ]
    [         J          -(B_s^-1 + R)   ] [ -dy ] = - [ primal + B_s^-1 dual_s   ]

H is the Hessian of the Lagrangian, J the constraints' Jacobian, B the barrier's diagonal, R the
dual regularisation, and M the diagonal metric of the shift that corrects the inertia. `dual` and
`primal` are the residuals of stationarity and of c(x) - s = 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsebox.constrained.lagrangian import Hessian
from sparsebox.constrained.program import Program
from sparsebox.core.types import Matrix, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.direct.checked import Accuracy
from sparsebox.linalg.inertia import InertiaCorrection
from sparsebox.sparse.matrices import scaled, times
from sparsebox.sparse.patterns import Assembly, Pattern, pattern_of
from sparsebox_kernels.methods.barrier import balance_kkt

# Once the constraints prove linearly dependent, this is subtracted from their diagonal in the
# scaled KKT matrix. It is well above rounding, yet iterative refinement removes its effect.
_RANK_REGULARISATION = 1e-9
# A KKT solve aims at a relative residual of 1e-7 and accepts 1e-2. A rough step serves, since the
# line search checks it, and calling the matrix singular would bring a needless shift.
_ACCURACY = Accuracy(goal=1e-7, acceptable=1e-2, regularises=True)
# Until they prove dependent, this is subtracted from the constraints' diagonal in the KKT matrix.
# It only tells the factorisation to take an equality's zero pivot as negative.
_ZERO_PIVOT_OFFSET = 1e-30
# A slack's barrier diagonal is raised to at least this, so that its reciprocal is finite.
_MIN_BARRIER = 1e-40

Solve = Callable[[Vector], Vector]


class KktMatrix(NamedTuple):
    """The blocks of these equations for dv = (dx, ds) and dy; B, R and M are diagonal.

    (H + shift M + B_x) dx - J^T dy = -dual_x
                      B_s ds +   dy = -dual_s
                J dx - ds +    R dy = -primal
    """

    hessian: Hessian
    jacobian: sp.csr_array
    barrier: Vector
    regularisation: float | Vector = 0.0
    metric: float | Vector = 1.0


class _KktAssembly:
    """Assembles [[H, J^T], [J, 0]] by an index map that is rebuilt only if a pattern changes."""

    def __init__(self) -> None:
        self._assembly: tuple[tuple[Pattern, Pattern], Assembly] | None = None
        self._unused = np.empty(0, np.int32)

    def matrix(self, hessian: sp.csr_array, jacobian: sp.csr_array) -> sp.csr_array:
        h, j = patterns = pattern_of(hessian), pattern_of(jacobian)
        if (
            self._assembly is None
            or self._assembly[0] != patterns
            or jacobian.data[self._unused].any()
        ):
            # A Jacobian that happens to be square stores its diagonal, whose zeros would be links
            # at random, and ruin the ordering.
            stored = j.diagonal if j.shape[0] == j.shape[1] else self._unused[:0]
            stored = self._unused if self._assembly and self._assembly[0][1] is j else stored
            self._unused = stored[jacobian.data[stored] == 0]
            rows, columns, size = j.rows + j.shape[1], j.indices.copy(), sum(jacobian.shape)
            # This moves those zeros onto the diagonal of the KKT matrix.
            columns[self._unused] = rows[self._unused]
            blocks = [(h.rows, h.indices), (rows, columns), (columns, rows)]
            self._assembly = patterns, Assembly(blocks, (size, size))
        return self._assembly[1].matrix(hessian.data, jacobian.data, jacobian.data)


class KktSystem:
    """What a method's KKT matrices share: the pattern, the last shift, and any lack of rank."""

    def __init__(self, program: Program, role: str = "kkt", movable: Vector | None = None) -> None:
        """`movable` is 1 for each entry of v that is not fixed, and by default follows the box."""
        self.program, self.rank_deficient = program, False
        self.movable = (~program.joint.fixed).astype(float) if movable is None else movable
        self.correction = InertiaCorrection(program.algebra, role, program.rows.size, _ACCURACY)
        self.assemble = program.monitor.workspace.part("kkt", _KktAssembly).matrix

    def solve(
        self, matrix: KktMatrix, dual: Vector, primal: Vector, least_shift: float = 0.0
    ) -> tuple[Vector, Vector, "KktFactor"]:
        """Return dv, dy, and the factor for further solves. Raise `Singular` if no shift helps.

        The shift is the least that gives the inertia of a minimum. Fixed entries of v do not move.
        """
        self.program.algebra.held = None  # free the old matrix first
        factor = KktFactor(self, matrix, dual, primal, least_shift)
        return *factor.first_solution, factor

    def allow_for_rank(self) -> bool:
        """Regularise the constraint rows from now on. Return False if they already were."""
        known, self.rank_deficient = self.rank_deficient, True
        return not known


class KktFactor:
    """A factored matrix, valid until its system factors another. The slacks are eliminated."""

    def __init__(
        self, system: KktSystem, matrix: KktMatrix, dual: Vector, primal: Vector, least_shift: float
    ) -> None:
        """Factor and solve once, since only a solve shows whether the matrix is singular."""
        self._system, self._matrix, n = system, matrix, system.program.n
        self._slack_inverse = system.movable[n:] / np.maximum(matrix.barrier[n:], _MIN_BARRIER)
        self._inactive = (self._slack_inverse > 1).nonzero()[0]
        solution, self._inverse = self._factor(self._right_side(dual, primal), least_shift)
        self.first_solution = self._expand(solution, dual, primal)

    @property
    def shift(self) -> float:
        return self._system.correction.shift

    def solve(self, dual: Vector, primal: Vector) -> tuple[Vector, Vector]:
        """Solve for another right-hand side, and factor again if it reveals a lack of rank."""
        b = self._right_side(dual, primal)
        try:
            solution = self._inverse(b)
        except Singular:
            if not self._system.allow_for_rank():
                raise
            solution, self._inverse = self._factor(b, self.shift)
        return self._expand(solution, dual, primal)

    def hold(self) -> None:
        """Keep the map from a gradient to its constrained step, for the termination test."""
        on_rows = np.zeros(self._slack_inverse.size)

        def step(slopes: Vector) -> Vector:
            solution = self._inverse(self._right_side(slopes, on_rows))
            return self._expand(solution, slopes, on_rows)[0]

        self._system.program.algebra.held = step

    def _factor(self, b: Vector, least_shift: float) -> tuple[Vector, Solve]:
        system, n = self._system, self._system.program.n
        hessian, jacobian, barrier, regularisation, metric = self._matrix
        base, scale = system.assemble(hessian.sparse, jacobian), np.empty(b.size)
        curvature = hessian.sparse.data.take(pattern_of(hessian.sparse).diagonal)
        rows, free = (jacobian.indptr, jacobian.indices, jacobian.data), system.movable[:n]

        def shifted(shift: float) -> Matrix:
            # Scaling keeps huge barrier terms from setting the size of the perturbed pivots.
            upper, lower = barrier[:n] + shift * metric, self._slack_inverse + regularisation
            least = _RANK_REGULARISATION if system.rank_deficient else _ZERO_PIVOT_OFFSET
            added = np.empty(b.size)
            balance_kkt(*rows, curvature, upper, free, lower, least, scale, added)
            return scaled(base, scale, scale, added)

        correct = system.correction.solve
        solution, balanced = correct(shifted, lambda: scale * b, least_shift, system.allow_for_rank)
        system.program.met_negative_curvature = self.shift > least_shift

        def inverse(r: Vector) -> Vector:
            return scale * balanced(scale * r)

        update = _low_rank_update(hessian, inverse, b.size)
        return update(scale * solution), lambda r: update(inverse(r))

    def _right_side(self, dual: Vector, primal: Vector) -> Vector:
        n = self._system.program.n
        return -np.concatenate([dual[:n], primal + self._slack_inverse * dual[n:]])

    def _expand(self, solution: Vector, dual: Vector, primal: Vector) -> tuple[Vector, Vector]:
        n, matrix = self._system.program.n, self._matrix
        dx, dy = solution[:n], -solution[n:]
        ds = -self._slack_inverse * (dual[n:] + dy)
        # For inactive constraints that formula magnifies rounding, so ds comes from the linearised
        # constraint.
        if self._inactive.size:
            by_rows = times(matrix.jacobian, dx) + primal + matrix.regularisation * dy
            ds[self._inactive] = by_rows[self._inactive]
        return np.concatenate([dx, ds]), dy


def _low_rank_update(hessian: Hessian, inverse: Solve, size: int) -> Solve:
    """The Sherman-Morrison-Woodbury correction for the Hessian's outer products."""
    if hessian.vectors is None or hessian.signs is None:
        return lambda solution: solution
    vectors = np.pad(hessian.vectors, ((0, 0), (0, size - hessian.sparse.shape[0])))
    solved = np.array([inverse(vector) for vector in vectors])
    # `einsum` avoids BLAS, whose spinning threads would slow the user's next evaluation.
    try:
        middle = np.linalg.inv(np.diag(hessian.signs) + np.einsum("ik,jk", vectors, solved))
    except np.linalg.LinAlgError:
        raise Singular from None
    return lambda x: x - np.einsum("i,ik", middle @ np.einsum("ik,k", vectors, x), solved)
