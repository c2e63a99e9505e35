"""PARDISO backends: analysed once, then only refactored."""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Indices, Vector
from sparsebox.linalg.backend import PIVOT_FLOOR, Backend, Singular
from sparsebox.linalg.direct import mkl
from sparsebox.linalg.direct.symbolic import dense_row_length, eliminate
from sparsebox.sparse.matrices import diagonal_of
from sparsebox.sparse.patterns import Pattern, pattern_of
from sparsebox_kernels.sparse.csr import gather, is_symmetric

# METIS replaces minimum degree if the factorisation would take more than this many operations per
# matrix entry. METIS takes several times longer, which pays only where fill is heavy. It also
# replaces MKL's minimum degree, whatever the fill, if a row or column is dense.
_METIS_FLOPS_PER_ENTRY = 20_000
# A triangular solve takes as long, per entry of the factor, as this many operations of a
# factorisation.
_SOLVE_OPERATIONS = 40
# PARDISO perturbs pivots below 10^-this times the norm of the matrix. The value is MKL's default
# for unsymmetric matrices.
_PIVOT_DIGITS = 13


class Pardiso(Backend):
    """Unsymmetric LU. Matching moves large entries to the diagonal, which a zero block needs but
    which can ruin an indefinite grid operator, so both settings have their turn.
    """

    name = "pardiso"
    kind = mkl.UNSYMMETRIC

    def __init__(self, pattern: Pattern, matching: bool, floored: bool = False) -> None:
        """`floored` raises tiny diagonal entries of an equilibrated matrix to PIVOT_FLOOR."""
        self._stored, self._matching, self._floored = pattern, matching, floored
        self._handle: mkl.Handle | None = None
        self._factorisations = 0
        self.label += " with matching" * matching

    def prepare(self, matrix: sp.csr_array) -> float | None:
        self._values = self._entries(matrix)
        if self._floored:
            # Tiny diagonal entries are raised to PIVOT_FLOOR with their signs kept. PARDISO's own
            # perturbation is too small, and takes whatever sign rounding has left.
            diagonal = self._values.take(self._stored.diagonal)
            small = np.flatnonzero(np.abs(diagonal) < PIVOT_FLOOR)
            self._values[self._stored.diagonal[small]] = np.copysign(PIVOT_FLOOR, diagonal[small])
        if self._handle is not None:
            return None
        self._handle, self._factorisations = self._analyse(), 0
        entries = max(1, int(self._handle.iparm[mkl.FACTOR_ENTRIES]))
        self.solves_per_factor = _operations(self._handle) / (_SOLVE_OPERATIONS * entries)
        return _operations(self._handle)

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

    def _analyse(self) -> mkl.Handle:
        stored = self._stored
        n = stored.shape[0]
        if self.kind == mkl.UNSYMMETRIC and not self._matching and stored.mirror is None:
            # On an unsymmetric pattern, MKL's minimum degree can take six times as long as ours.
            elimination = eliminate(stored)
            if 2 * elimination.operations <= _METIS_FLOPS_PER_ENTRY * stored.nnz:
                return self._analyse_with(elimination.order)
        # MKL's minimum degree takes quadratic time on a dense row, so it is tried only if there is
        # none.
        elif stored.line_lengths().max() <= dense_row_length(n):
            handle = self._analyse_with(mkl.MINIMUM_DEGREE)
            if _operations(handle) <= _METIS_FLOPS_PER_ENTRY * stored.nnz:
                return handle
        return self._analyse_with(mkl.METIS)

    def _analyse_with(self, ordering: int | Indices) -> mkl.Handle:
        handle = mkl.Handle(self.kind, self._stored.indptr, self._stored.indices)
        if isinstance(ordering, int):
            handle.iparm[mkl.ORDERING] = ordering
        else:
            handle.iparm[mkl.GIVEN_ORDER], handle.permutation[:] = 1, ordering
        handle.iparm[mkl.PERTURBATION] = _PIVOT_DIGITS
        handle.iparm[[mkl.SCALING, mkl.MATCHING]] = self._matching
        handle.iparm[mkl.PIVOTING] = 1
        # The value -1 asks PARDISO to report the factor's entries and operations.
        handle.iparm[[mkl.FACTOR_ENTRIES, mkl.FACTOR_MFLOPS]] = -1
        handle.run(mkl.ANALYSE, self._values)
        return handle


class PardisoMatched(Pardiso):
    """LU with matching, which leaves out the zeros stored only because they are on the diagonal.

    Once rows are exchanged, those zeros would be scattered entries that ruin the ordering.
    """

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern, matching=True)
        self._whole, self._left_out = pattern, pattern.diagonal

    def _entries(self, matrix: sp.csr_array) -> Vector:
        whole, unused = self._whole, matrix.data.take(self._left_out) == 0
        if self._handle is None or not unused.all():
            self._handle, self._left_out = None, self._left_out[unused]
            self._kept = np.delete(np.arange(whole.nnz, dtype=np.int32), self._left_out)
            indptr = np.searchsorted(self._kept, whole.indptr).astype(np.int32)
            self._stored = Pattern(indptr, whole.indices[self._kept], whole.shape)
        if not np.diff(self._stored.indptr).all():  # MKL crashes on an empty row.
            raise Singular
        return matrix.data.take(self._kept)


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
        if not symmetric(matrix):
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


def _operations(handle: mkl.Handle) -> float:
    return 1e6 * max(1, int(handle.iparm[mkl.FACTOR_MFLOPS]))


def symmetric(matrix: sp.csr_array) -> bool:
    mirror = pattern_of(matrix).mirror
    return mirror is not None and is_symmetric(matrix.data, mirror)
