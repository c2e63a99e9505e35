"""PARDISO backends: analysed once, then only refactored."""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Indices, Vector
from sparsebox.linalg import costs
from sparsebox.linalg.backend import PIVOT_FLOOR, Backend, Singular
from sparsebox.linalg.direct import mkl
from sparsebox.linalg.direct.memory import check_fits
from sparsebox.linalg.direct.symbolic import dissect, eliminate
from sparsebox.sparse.matrices import diagonal_of, is_symmetric
from sparsebox.sparse.padding import Unpadded
from sparsebox.sparse.patterns import Pattern, pattern_of
from sparsebox_kernels.sparse.csr import gather

_METIS_FLOPS_PER_ENTRY = 10_000  # With less work to factor, METIS's slower ordering does not pay.
_METIS_GAIN = 0.35  # METIS seldom leaves less than this share of minimum degree's operations.
_PIVOT_DIGITS = 13  # Pivots below 1e-13 |A| are perturbed: MKL's default for unsymmetric matrices.


class Pardiso(Backend):
    """Unsymmetric LU. A zero block needs `matching`, which can ruin an indefinite grid operator."""

    name = "pardiso"
    kind = mkl.UNSYMMETRIC

    def __init__(self, pattern: Pattern, matching: bool, floored: bool = False) -> None:
        """`floored` raises tiny diagonal entries of an equilibrated matrix to PIVOT_FLOOR."""
        self._stored, self._matching, self._floored = pattern, matching, floored
        self._counted: costs.Cost | None = None
        self._handle: mkl.Handle | None = None
        self._factorisations = 0
        if matching:
            self.label += " with matching"

    def cost(self, matrix: sp.csr_array) -> costs.Cost:
        if self._counted:
            return self._counted
        # Where most rows are out of order, the pattern says nothing of the fill.
        if self._matching and np.mean(diagonal_of(matrix) == 0) > 0.5:
            return super().cost(matrix)
        pattern = pattern_of(matrix)
        return eliminate(pattern).cost(costs.SUPERNODAL, pattern)

    def prepare(self, matrix: sp.csr_array) -> float | None:
        self._values = self._entries(matrix)
        if self._floored:
            # PARDISO's own perturbation is too small, and takes whatever sign rounding has left.
            diagonal = self._values.take(self._stored.diagonal)
            small = np.flatnonzero(np.abs(diagonal) < PIVOT_FLOOR)
            self._values[self._stored.diagonal[small]] = np.copysign(PIVOT_FLOOR, diagonal[small])
        if self._handle is not None:
            return None
        handle = self._analyse(self._order(pattern_of(matrix)))
        operations = 1e6 * max(1, int(handle.iparm[mkl.FACTOR_MFLOPS]))
        entries = int(handle.iparm[mkl.FACTOR_ENTRIES])
        self._counted = costs.SUPERNODAL.cost(matrix.shape[0], entries, operations)
        self._handle, self._factorisations = handle, 0
        return operations

    def factor(self, matrix: sp.csr_array) -> None:
        assert self._handle is not None
        self._factorisations += 1
        self._handle.run(mkl.FACTOR, self._values)

    def solve(self, b: Vector) -> Vector:
        assert self._handle is not None
        x = np.empty_like(b)
        self._handle.run(mkl.SOLVE, self._values, b, x)
        return x

    def forget_old_values(self) -> bool:
        stale = self._matching and self._factorisations > 1
        if stale:
            self._handle = None
        return stale

    def _entries(self, matrix: sp.csr_array) -> Vector:
        return matrix.data

    def _order(self, pattern: Pattern) -> Indices | None:
        """An order of our own, or None for METIS.

        MKL's own minimum degree is not used: nothing bounds its time, or can interrupt it.
        """
        if self._matching and not pattern.is_symmetric:
            return None
        found = eliminate(pattern)
        check_fits(found.fill)
        if self._matching:
            return None
        if found.operations <= _METIS_FLOPS_PER_ENTRY * pattern.nnz:
            return found.order
        nested = dissect(pattern)
        return nested.order if nested.operations < _METIS_GAIN * found.operations else None

    def _analyse(self, order: Indices | None) -> mkl.Handle:
        handle = mkl.Handle(self.kind, self._stored.indptr, self._stored.indices)
        handle.iparm[mkl.ORDERING] = mkl.METIS
        if order is not None:
            handle.iparm[mkl.GIVEN_ORDER], handle.permutation[:] = 1, order
        handle.iparm[mkl.PERTURBATION] = _PIVOT_DIGITS
        handle.iparm[[mkl.SCALING, mkl.MATCHING]] = self._matching
        handle.iparm[mkl.PIVOTING] = 1
        handle.iparm[[mkl.FACTOR_ENTRIES, mkl.FACTOR_MFLOPS]] = -1  # asks for these counts
        handle.run(mkl.ANALYSE, self._values)
        return handle


class PardisoMatched(Pardiso):
    """LU with matching, which leaves out the zeros stored only because they are on the diagonal.

    Once rows are exchanged, those zeros would be scattered entries that ruin the ordering.
    """

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern, matching=True)
        self._used = Unpadded()

    def _entries(self, matrix: sp.csr_array) -> Vector:
        if self._used.changes_with(matrix):
            indptr = np.searchsorted(self._used.positions, matrix.indptr).astype(np.int32)
            self._handle, self._stored = None, Pattern(indptr, self._used.columns, matrix.shape)
        if not np.diff(self._stored.indptr).all():  # MKL crashes on an empty row.
            raise Singular
        return self._used.values(matrix)


class PardisoLDL(Pardiso):
    """Symmetric indefinite factorisation of the upper triangle."""

    kind, label = mkl.INDEFINITE, "LDL"

    def __init__(self, pattern: Pattern, matching: bool, floored: bool = False) -> None:
        self._upper = np.flatnonzero(pattern.indices >= pattern.rows).astype(np.int32)
        indptr = np.zeros_like(pattern.indptr)
        np.cumsum(pattern.indptr[1:] - pattern.diagonal, out=indptr[1:])
        upper = Pattern(indptr, pattern.indices[self._upper], pattern.shape)
        super().__init__(upper, matching, floored)
        self._sign = 1.0

    def factor(self, matrix: sp.csr_array) -> None:
        super().factor(matrix)
        assert self._handle is not None
        self.negatives = int(self._handle.iparm[mkl.NEGATIVE_PIVOTS])

    def _entries(self, matrix: sp.csr_array) -> Vector:
        if not is_symmetric(matrix):
            raise Singular
        values = np.empty(self._upper.size)
        gather(matrix.data, self._upper, self._sign, values)
        return values


class PardisoCholesky(PardisoLDL):
    """Cholesky factorisation of A or of -A."""

    kind, label = mkl.POSITIVE_DEFINITE, "Cholesky"

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern, matching=False)

    def factor(self, matrix: sp.csr_array) -> None:
        super().factor(matrix)
        self.negatives = 0 if self._sign > 0 else matrix.shape[0]

    def solve(self, b: Vector) -> Vector:
        x = super().solve(b)
        return x if self._sign > 0 else -x

    def _entries(self, matrix: sp.csr_array) -> Vector:
        diagonal = diagonal_of(matrix)
        if diagonal.min() <= 0 <= diagonal.max():
            raise Singular
        self._sign = float(np.sign(diagonal[0]))
        return super()._entries(matrix)
