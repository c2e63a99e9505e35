"""The Newton equations of every constrained method, reduced to one symmetric system."""

from collections.abc import Callable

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
from sparsebox_kernels.barrier import balance_kkt

_RANK_REGULARISATION = 1e-9
# A rough step serves, since the search checks it; calling it singular would bring a needless shift.
_ACCURACY = Accuracy(goal=1e-7, acceptable=1e-2, regularises=True)
_SIGN_OF_ZERO = 1e-30  # tells the factorisation to take an equation's empty pivot as negative


class KktSystem:
    """Solves, for dv = (dx, ds) and dy, with barrier terms B and a dual regularisation R:

        (H + shift M + B_x) dx - J^T dy = -dual_x
                          B_s ds +   dy = -dual_s
                    J dx - ds +    R dy = -primal

    The shift is the least that gives the inertia of a minimum. Fixed entries of v do not move.
    """

    def __init__(self, program: Program, role: str = "kkt", movable: Vector | None = None) -> None:
        """`movable` is 1 for each entry of v that is not fixed, and by default follows the box."""
        self._program, self._n, self._m = program, program.n, program.rows.size
        self._movable = (~program.joint.fixed).astype(float) if movable is None else movable
        self.correction = InertiaCorrection(program.algebra, role, self._m, _ACCURACY)
        self._patterns: tuple[Pattern, Pattern] | None = None
        self._rank_deficient = False
        self.metric: Vector | float = 1.0  # the diagonal of M

    def solve(
        self,
        hessian: Hessian,
        jacobian: sp.csr_array,
        barrier: Vector,
        regularisation: Vector | float,
        dual: Vector,
        primal: Vector,
        least_shift: float = 0.0,
    ) -> tuple[Vector, Vector]:
        """Factor and solve. Raises `Singular` if no shift helps."""
        n, free = self._n, self._movable[: self._n]
        self._matrices = hessian, jacobian, barrier, regularisation
        # ds = -yield (dual_s + dy)
        self._yield = self._movable[n:] / np.maximum(barrier[n:], 1e-40)
        self._loose = (self._yield > 1).nonzero()[0]
        base = self._assemble(hessian.sparse, jacobian)

        def shifted(shift: float) -> Matrix:
            # Scaling keeps huge barrier terms from setting the size of the perturbed pivots.
            upper, lower = barrier[:n] + shift * self.metric, self._yield + regularisation
            least = _RANK_REGULARISATION if self._rank_deficient else _SIGN_OF_ZERO
            self._scale, added = np.empty(n + self._m), np.empty(n + self._m)
            rows = jacobian.indptr, jacobian.indices, jacobian.data
            balance_kkt(*rows, curvature, upper, free, lower, least, self._scale, added)
            return scaled(base, self._scale, self._scale, added)

        curvature = hessian.sparse.data.take(pattern_of(hessian.sparse).diagonal)
        b = self._right_side(dual, primal)
        solution, self._scaled_inverse = self.correction.solve(
            shifted, lambda: self._scale * b, least_shift, self._allow_for_rank
        )
        self._program.met_negative_curvature = self.correction.shift > least_shift
        self._update = self._low_rank_update(hessian)
        return self._expand(self._update(self._scale * solution), dual, primal)

    def again(self, dual: Vector, primal: Vector) -> tuple[Vector, Vector]:
        """Solve with the same matrix, whose lack of rank may show only now."""
        try:
            solution = self._inverse(self._right_side(dual, primal))
        except Singular:
            if not self._allow_for_rank():
                raise
            return self.solve(*self._matrices, dual, primal, self.correction.shift)
        return self._expand(self._update(solution), dual, primal)

    def _inverse(self, b: Vector) -> Vector:
        return self._scale * self._scaled_inverse(self._scale * b)

    def _allow_for_rank(self) -> bool:
        known, self._rank_deficient = self._rank_deficient, True
        return not known

    def _assemble(self, hessian: sp.csr_array, jacobian: sp.csr_array) -> sp.csr_array:
        h, j = patterns = pattern_of(hessian), pattern_of(jacobian)
        if patterns != self._patterns:
            rows, size = j.rows + self._n, self._n + self._m
            blocks = [(h.rows, h.indices), (rows, j.indices), (j.indices, rows)]
            self._patterns, self._assembly = patterns, Assembly(blocks, (size, size))
        return self._assembly.matrix(hessian.data, jacobian.data, jacobian.data)

    def _right_side(self, dual: Vector, primal: Vector) -> Vector:
        return -np.concatenate([dual[: self._n], primal + self._yield * dual[self._n :]])

    def _expand(self, solution: Vector, dual: Vector, primal: Vector) -> tuple[Vector, Vector]:
        dx, dy = solution[: self._n], -solution[self._n :]
        ds = -self._yield * (dual[self._n :] + dy)
        if self._loose.size:  # there that product would magnify rounding
            _, jacobian, _, regularisation = self._matrices
            ds[self._loose] = (times(jacobian, dx) + primal + regularisation * dy)[self._loose]
        return np.concatenate([dx, ds]), dy

    def _low_rank_update(self, hessian: Hessian) -> Callable[[Vector], Vector]:
        """The Sherman-Morrison-Woodbury correction for the Hessian's outer products."""
        if hessian.vectors is None or hessian.signs is None:
            return lambda solution: solution
        vectors = np.pad(hessian.vectors, ((0, 0), (0, self._m)))
        solved = np.array([self._inverse(vector) for vector in vectors])
        try:
            weights = np.linalg.solve(np.diag(hessian.signs) + vectors @ solved.T, vectors)
        except np.linalg.LinAlgError:
            raise Singular from None
        return lambda solution: solution - (weights @ solution) @ solved
