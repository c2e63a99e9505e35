"""The Newton equations of every constrained method, reduced to one symmetric system.

`KktMatrix` gives the equations for the steps in x, the slacks s and the multipliers y.
Eliminating ds leaves

    [ H + shift M + B_x         J^T      ] [  dx ]     [          dual_x          ]
    [         J          -(B_s^-1 + R)   ] [ -dy ] = - [ primal + B_s^-1 dual_s   ]

H is the Hessian of the Lagrangian, J the constraints' Jacobian, B the barrier's diagonal, R the
dual regularisation, and M the diagonal metric of the shift that corrects the inertia. `dual` and
`primal` are the residuals of stationarity and of c(x) - s = 0.

A part Q^T Q of H, as in a fit, enters as further equalities with Jacobian Q and R = I. Eliminating
their multipliers would give Q^T Q back.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsebox.constrained.lagrangian import Hessian
from sparsebox.constrained.program import Program
from sparsebox.core.arrays import one_or_each
from sparsebox.core.factor import Factor
from sparsebox.core.types import Dense, Indices, Matrix, Solve, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.direct.checked import Accuracy
from sparsebox.linalg.inertia import InertiaCorrection
from sparsebox.sparse.matrices import diagonal_of, scaled
from sparsebox.sparse.padding import Unpadded
from sparsebox.sparse.patterns import Assembly, Pattern, Stack, pattern_of
from sparsebox_kernels.methods import kkt as kernels
from sparsebox_kernels.vectors import max_abs

_RANK_REGULARISATION = 1e-9  # For dependent rows. It is above rounding, yet refinement undoes it.
# The search checks a rough step, while calling the matrix singular brings a needless shift.
ACCURACY = Accuracy(goal=1e-7, acceptable=1e-2, regularises=True)
_ZERO_PIVOT_OFFSET = 1e-30  # Only makes an equality's zero pivot count as negative.
_UNMET_FRACTION = 1e-3  # Regularised rows with this much residual left may just be ill-conditioned.
# The best weight on H is J's least singular value, and rows look dependent from sqrt(eps) down.
_PIVOT_WEIGHT = 1e-8
_STEEP_ACCURACY = ACCURACY._replace(regularises=False)  # Regularisation has failed, so pivot more.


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
    x: float | Vector = 0.0  # M = 1 / max(x^2, 1), so that the shift damps relative changes.


class _KktLayout:
    """The pattern of [[H, J^T], [J, 0]], and where each entry's value comes from."""

    pattern: Pattern
    sources: Indices  # each entry's position among the values of H and then J, or -1

    def __init__(self) -> None:
        self._hessian: Pattern | None = None
        self._used = Unpadded()

    def update(self, hessian: sp.csr_array, jacobian: sp.csr_array) -> None:
        """Lay the matrix out again if the entries of either part have changed."""
        h, used = pattern_of(hessian), self._used
        if not used.changes_with(jacobian) and h is self._hessian:
            return
        rows, columns = used.rows + h.shape[0], used.columns
        size = sum(jacobian.shape)
        assembly = Assembly([(h.rows, h.indices), (rows, columns), (columns, rows)], (size, size))
        self._hessian, self.pattern = h, assembly.pattern
        self.sources = np.full(self.pattern.nnz, -1, np.int32)
        in_hessian, below, above = assembly.positions
        self.sources[in_hessian] = np.arange(h.nnz)
        self.sources[below] = self.sources[above] = h.nnz + used.positions


class KktSystem:
    """What a method's KKT matrices share: the pattern, the last shift, and any lack of rank."""

    def __init__(
        self,
        program: Program,
        role: str = "kkt",
        movable: Vector | None = None,
        accuracy: Accuracy = ACCURACY,
    ) -> None:
        """`movable` is 1 for each entry of v that is not fixed, and by default follows the box."""
        self.program = program
        self.rank_deficient = False
        self.is_steep = False  # whether the rows proved ill-conditioned, but independent
        self.has_steep_root: bool | None = None  # the same for a fit's Q; None until tested
        self.movable = (~program.joint.fixed).astype(float) if movable is None else movable
        self.correction = InertiaCorrection(program.algebra, role, program.rows.size, accuracy)
        self.layout = program.monitor.parts.of(_KktLayout)
        self._with_root = Stack()

    def solve(
        self, matrix: KktMatrix, dual: Vector, primal: Vector, least_shift: float = 0.0
    ) -> tuple[Vector, Vector, "KktFactor"]:
        """Return dv, dy and the factor, with the least shift that works; else raise `Singular`."""
        factor = KktFactor(self, matrix, dual, primal, least_shift)
        return *factor.first_solution, factor

    def with_root_as_rows(self, matrix: KktMatrix) -> KktMatrix:
        if (root := matrix.hessian.root) is None:
            return matrix
        (m, n), k = matrix.jacobian.shape, root.shape[0]
        return matrix._replace(
            jacobian=self._with_root.of([(matrix.jacobian, 0, 0), (root, m, 0)], (m + k, n)),
            barrier=np.pad(matrix.barrier, (0, k)),
            regularisation=np.append(np.broadcast_to(matrix.regularisation, m), np.ones(k)),
        )

    def allow_for_rank(self) -> bool:
        """Regularise the constraint rows from now on. Return False if they already were."""
        known, self.rank_deficient = self.rank_deficient, True
        return not known


class KktFactor:
    """A factored matrix, valid until its system factors another. The slacks are eliminated."""

    _inverse: Solve  # of the scaled matrix

    def __init__(
        self, system: KktSystem, matrix: KktMatrix, dual: Vector, primal: Vector, least_shift: float
    ) -> None:
        """Factor and solve once, since only a solve shows whether the matrix is singular."""
        self._system, self._matrix = system, system.with_root_as_rows(matrix)
        j = self._matrix.jacobian
        system.correction.negatives = j.shape[0]
        self._m, self._root_rows = primal.size, j.shape[0] - primal.size
        self._jacobian = j.indptr, j.indices, j.data
        self._regularisation = one_or_each(self._matrix.regularisation)
        self._slack_inverse, self._scale = np.empty(j.shape[0]), np.empty(sum(j.shape))
        self.first_solution = self._expand(self._factor(dual, primal, least_shift), dual, primal)

    @property
    def shift(self) -> float:
        return self._system.correction.shift

    def solve(self, dual: Vector, primal: Vector) -> tuple[Vector, Vector]:
        """Solve for another right-hand side, and factor again if it reveals a lack of rank."""
        try:
            solution = self._inverse(self._right_side(dual, primal))
        except Singular:
            if not self._system.allow_for_rank():
                raise
            solution = self._factor(dual, primal, self.shift)
        return self._expand(solution, dual, primal)

    def for_gradients(self) -> Factor:
        """The map from a gradient in (x, s) to its step along the constraints."""
        is_exact = not self.shift and self._matrix.hessian.vectors is None
        return Factor(lambda slopes, rtol: self._step(slopes), is_exact)

    def _step(self, slopes: Vector) -> Vector:
        on_rows = np.zeros(self._m)
        b = self._right_side(slopes, on_rows)
        try:
            solution = self._inverse(b)
        except Singular:
            if (found := self._by_pivots_of_root(b, self.shift)) is None:
                raise
            solution = found
        return self._expand(solution, slopes, on_rows)[0]

    def _factor(self, dual: Vector, primal: Vector, least_shift: float) -> Vector:
        """Factor the scaled matrix, and return the solution of the scaled system."""
        system, hessian = self._system, self._matrix.hessian
        system.layout.update(hessian.sparse, self._matrix.jacobian)
        was_deficient = system.rank_deficient
        solution, self._inverse = system.correction.solve(
            self._scaled_matrix,
            partial(self._right_side, dual, primal),
            least_shift,
            system.allow_for_rank,
        )
        if system.is_steep or (system.rank_deficient and not was_deficient):
            solution = self._without_regularisation(solution, self._right_side(dual, primal))
        if self._root_rows and (system.has_steep_root or self.shift > least_shift):
            found = self._by_pivots_of_root(self._right_side(dual, primal), least_shift)
            solution = solution if found is None else found
        system.program.may_be_at_saddle = self.shift > 0 or not system.correction.knows_inertia
        if hessian.vectors is None or hessian.signs is None:
            return solution
        vectors = self._scale * np.pad(hessian.vectors, ((0, 0), (0, self._slack_inverse.size)))
        sparse_inverse = self._inverse
        update = _low_rank_update(vectors, hessian.signs, sparse_inverse)
        self._inverse = lambda b: update(sparse_inverse(b))
        return update(solution)

    def _without_regularisation(self, solution: Vector, b: Vector) -> Vector:
        """Solve again by pivoted LU if the rows are ill-conditioned rather than dependent.

        Eliminating x squares the condition number of J, so rows can look dependent that are not.
        Weighting H down makes the pivots come from J instead (Bjoerck 1967).
        """
        system, n = self._system, self._system.program.n
        unmet = _RANK_REGULARISATION * max_abs(solution[n:])
        matters = unmet > max(_UNMET_FRACTION * max_abs(b[n:]), system.program.goal)
        if not (system.is_steep or (matters and system.program.has_linear_rows)):
            return solution
        weights = np.where(np.arange(b.size) < n, _PIVOT_WEIGHT**0.5, _PIVOT_WEIGHT**-0.5)
        found = self._by_pivoting(weights, self.shift, b)
        system.is_steep, system.rank_deficient = found is not None, found is None
        return solution if found is None else found

    def _by_pivots_of_root(self, b: Vector, shift: float) -> Vector | None:
        """Solve again by pivoted LU if a fit is ill-conditioned rather than curved or singular.

        Eliminating the residuals squares the condition number of Q. Weighting their diagonal down
        makes the pivots come from Q instead. Q^T Q alone has the right inertia, so none is needed.
        """
        system, hessian = self._system, self._matrix.hessian
        is_curved = hessian.sparse.data.any() or hessian.vectors is not None
        if not self._root_rows or is_curved or system.has_steep_root is False:
            return None
        is_x = np.arange(b.size) < system.program.n
        weights = np.where(is_x, _PIVOT_WEIGHT**-0.5, _PIVOT_WEIGHT**0.5)
        if (found := self._by_pivoting(weights, shift, b)) is not None:
            system.correction.shift = shift
        system.has_steep_root = found is not None
        return found

    def _by_pivoting(self, weights: Vector, shift: float, b: Vector) -> Vector | None:
        """Take the weighted matrix's LU factor for all solves, unless that is singular."""
        matrix = scaled(self._scaled_matrix(shift, exact=True), weights, weights)
        try:
            inverse = self._system.program.algebra.factor("steep", matrix, accuracy=_STEEP_ACCURACY)
            # Dependent rows may meet the right side at hand, but not a random one.
            inverse(np.random.default_rng(0).uniform(-1, 1, b.size))
            solution = weights * inverse(weights * b)
        except Singular:
            return None
        self._inverse = lambda b: weights * inverse(weights * b)
        return solution

    def _scaled_matrix(self, shift: float, exact: bool = False) -> Matrix:
        """Scaling keeps huge barrier terms from setting the size of the perturbed pivots."""
        system, matrix, scale = self._system, self._matrix, self._scale
        h, pattern = matrix.hessian.sparse, system.layout.pattern
        is_regularised = (system.rank_deficient or system.is_steep) and not exact
        least = _RANK_REGULARISATION if is_regularised else _ZERO_PIVOT_OFFSET
        diagonals = diagonal_of(h), matrix.barrier, self._padded(system.movable)
        x, relaxed = one_or_each(matrix.x), self._regularisation
        added, data = np.empty(scale.size), np.empty(pattern.indices.size)
        results = self._slack_inverse, scale, added
        kernels.balance(*self._jacobian, *diagonals, x, float(shift), relaxed, least, *results)
        places = pattern.indptr, pattern.indices, system.layout.sources
        kernels.assemble(*places, h.data, matrix.jacobian.data, scale, added, data)
        return pattern.matrix(data)

    def _right_side(self, dual: Vector, primal: Vector) -> Vector:
        dual, primal = self._padded(dual), self._padded(primal)
        b = np.empty(self._scale.size)
        kernels.eliminate_slacks(dual, primal, self._slack_inverse, self._scale, b)
        return b

    def _expand(self, solution: Vector, dual: Vector, primal: Vector) -> tuple[Vector, Vector]:
        dual, primal = self._padded(dual), self._padded(primal)
        dv, dy = np.empty(dual.size), np.empty(primal.size)
        solved = self._slack_inverse, self._scale, solution
        kernels.recover_slacks(*self._jacobian, self._regularisation, dual, primal, *solved, dv, dy)
        return dv[: self._system.movable.size], dy[: self._m]

    def _padded(self, v: Vector) -> Vector:
        """Append zeros for the rows of the Hessian's root."""
        return np.pad(v, (0, self._root_rows)) if self._root_rows else v


def _low_rank_update(vectors: Dense, signs: Vector, inverse: Solve) -> Solve:
    """The Sherman-Morrison-Woodbury correction for adding vectors^T diag(signs) vectors."""
    solved = np.array([inverse(vector) for vector in vectors])
    # `einsum` avoids BLAS, whose spinning threads would slow the user's next evaluation.
    try:
        middle = np.linalg.inv(np.diag(signs) + np.einsum("ik,jk", vectors, solved))
    except np.linalg.LinAlgError:
        raise Singular from None
    return lambda x: x - np.einsum("i,ik", middle @ np.einsum("ik,k", vectors, x), solved)
