"""Damped linear least squares, for any shape and rank.

The step p minimises |R (A p - b)|^2 + |D p|^2, with diagonal row weights R and damping D. After
R A D^-1, R b and D p are renamed A, b and p, the damping is the identity, and p solves either of

    (A^T A + I) p = A^T b                      (the normal equations),
    [[I, A], [A^T, -I]] [r, p] = [b, 0]        (the augmented system, with r = b - A p).

A small or dense A is factored by QR, and an operator goes to LSMR or conjugate gradients. A
sparse A uses the normal equations, unless A^T A would fill in or accuracy is lost. Where an inexact
step will do, conjugate gradients on the normal equations race that factorisation.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsmr

from sparsebox.core.factor import Factor
from sparsebox.core.types import EPS, Dense, Matrix, Solve, Vector
from sparsebox.linalg import costs
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import KRYLOV_STEPS_PER_UNKNOWN, Singular
from sparsebox.linalg.direct.checked import PRECONDITIONER
from sparsebox.linalg.direct.choice import MAX_DENSE_COLUMNS
from sparsebox.linalg.iterative.block_jacobi import block_jacobi
from sparsebox.linalg.iterative.conjugate import conjugate_gradients
from sparsebox.linalg.race import Entrant, Iteration, Race, Turn
from sparsebox.sparse.gram import Gram
from sparsebox.sparse.growing import GrowingPattern
from sparsebox.sparse.matrices import column_norms, is_finite, operator, scaled, transposed_times
from sparsebox.sparse.padding import Unpadded
from sparsebox.sparse.patterns import Assembly, Pattern, pattern_of
from sparsebox_kernels.iterative.krylov import normal_product
from sparsebox_kernels.vectors import add_multiple, all_finite, dot, max_abs, norm

_GRADIENT_NOISE = 1e3 * EPS  # A preconditioned A^T b below this multiple of |b| is rounding error.
_RELATIVE_SHIFT = 1e-14  # Keeps rounding from making the normal equations singular.
_MAX_DIRECTIONS = 8  # They cost about as much as factoring the augmented system.
_DECREASE_RTOL = 1e-6  # Refinement ends at a step that adds only this share to the decrease.
_MAX_WELL_CONDITIONED_ENTRY = 1e4  # Below it, A^T A + I keeps half the digits unrefined.
_MAX_KRYLOV_STEPS = 1000  # A truncated solution is still a descent direction.
_LSMR_ATOL = 1e-10  # Tight, since it is relative to |A|, which weak damping makes large.
_LSMR_BTOL = 1e-6  # On the residual, relative to |b|.
_NORM_RTOL = 1e-8  # With an ill-conditioned A, rounding may make p this much worse than zero.


class DampedLeastSquares:
    """Minimises |R (A p - b)|^2 + |D p|^2 for diagonal R and D."""

    def __init__(self, algebra: LinearAlgebra, is_fit: bool = False) -> None:
        """Only in a fit is the user's preconditioner meant for the normal equations."""
        self._algebra, self._is_fit = algebra, is_fit
        self._from_dense = GrowingPattern()
        self._source: Pattern | None = None
        self._gram: Gram | None = None
        self._used = Unpadded()
        self._race = Race(_NormalEquations())

    def factor(self, a: Matrix, weights: Vector, damping: Vector, forcing: float = 0.0) -> Factor:
        """Return the map from b to p. `weights` is R, and `damping` is D, which is positive.

        With a `forcing` term, the normal equations may be solved only to that relative residual, if
        iterating is cheaper than factoring.
        """
        unscaled, a = a, scaled(a, weights, 1 / damping)
        if forcing and isinstance(a, LinearOperator):
            precondition = self._preconditioner(column_norms(unscaled, weights), damping)
            solve = self._by_products(a, precondition, forcing)
        elif forcing and isinstance(a, sp.csr_array) and self._algebra.races(a):
            guess = costs.unordered(a.shape[1], Gram.products(pattern_of(a)) / 2)
            fit = _Fit(a, forcing, guess, partial(self._cost_of_factoring, a))
            directly = cache(partial(self._factor_unit_damping, a))
            solve = self._algebra.raced(self._race, fit, forcing, directly)
        else:
            solve = self._factor_unit_damping(a)
        return solve.inside(lambda inverse, b: inverse(weights * b) / damping)

    def _preconditioner(self, norms: Vector, damping: Vector) -> Solve:
        """Jacobi's, for the scaled normal equations of a matrix with these column `norms`.

        The user's inverse of A^T A knows nothing of D, which is huge beside an active bound. So it
        serves each variable only by the share that A has in its diagonal entry.
        """
        of_damping = (damping / np.hypot(norms, damping)) ** 2
        given = self._algebra.fixed_preconditioner(norms.size) if self._is_fit else None
        if given is None:
            return lambda r: of_damping * r
        outer = damping * np.sqrt(1 - of_damping)
        return lambda r: outer * given(outer * r) + of_damping**2 * r

    def _by_products(self, a: LinearOperator, precondition: Solve, forcing: float) -> Factor:
        """Conjugate gradients on the normal equations."""
        algebra, n = self._algebra, a.shape[1]
        limit = min(_MAX_KRYLOV_STEPS, KRYLOV_STEPS_PER_UNKNOWN * n)

        def product(v: Vector) -> Vector:
            algebra.check_time()
            return a.rmatvec(a.matvec(v)) + v

        def solve(b: Vector) -> Vector:
            if not (slopes := a.rmatvec(b)).any():
                return slopes
            found = conjugate_gradients(product, precondition, slopes, forcing, limit)
            return _checked(a, b, found.x)

        timed = algebra.timed("krylov", solve)
        return Factor(lambda b, looser: timed(b), is_exact=False)

    def _cost_of_factoring(self, a: sp.csr_array) -> costs.Cost:
        if (gram := self._gram_of(a)) is None:
            return self._algebra.cost("augmented", self._augmented_system(a))
        # Only the pattern matters, and that the matrix is symmetric with a positive diagonal.
        ones = gram.pattern.matrix(np.ones(gram.pattern.nnz))
        cost = self._algebra.cost("normal", ones, PRECONDITIONER)
        return cost._replace(matrix=cost.matrix + Gram.products(pattern_of(a)))

    def _gram_of(self, a: sp.csr_array) -> Gram | None:
        if (pattern := pattern_of(a)) is not self._source:
            self._source = pattern
            self._gram = Gram(pattern) if Gram.stays_sparse(pattern) else None
        return self._gram

    def _factor_unit_damping(self, a: Matrix) -> Factor:
        algebra, dense = self._algebra, isinstance(a, np.ndarray)
        is_for_user = algebra.makes_inverses and not isinstance(a, LinearOperator)
        if algebra.is_iterative(a) and not is_for_user:
            solve = algebra.timed("krylov", partial(_by_lsmr, a, algebra.check_time))
            return Factor(lambda b, looser: solve(b), is_exact=False)
        small = not is_for_user and (dense or a.shape[1] <= MAX_DENSE_COLUMNS)
        if algebra.requested == "dense" or (algebra.requested == "auto" and small):
            factor = algebra.timed("dense", _by_qr)
            solve = factor(a if isinstance(a, np.ndarray) else a.toarray())
            return Factor.direct(algebra.timed("dense", solve))
        matrix: sp.csr_array = self._from_dense.adopt(sp.csr_array(a)) if dense else a
        if (gram := self._gram_of(matrix)) is None:
            return self._by_augmented_system(matrix)
        return self._by_normal_equations(matrix, gram)

    def _by_normal_equations(self, a: sp.csr_array, gram: Gram) -> Factor:
        """Several times cheaper than the augmented system, which takes over if accuracy is lost."""
        normal, diagonal = gram.of(a), gram.pattern.diagonal
        normal.data[diagonal] += 1.0 + _RELATIVE_SHIFT * normal.data[diagonal]
        try:
            inverse = self._algebra.factor("normal", normal, accuracy=PRECONDITIONER)
        except Singular:
            return self._by_augmented_system(a)
        fallback = cache(partial(self._by_augmented_system, a))

        def solve(b: Vector, looser: float) -> Vector:
            try:
                return _by_conjugate_directions(a, inverse, b, looser)
            except Singular:
                self._gram = None
                return fallback().solve(b, looser)

        return Factor(solve, inverse.is_exact)

    def _by_augmented_system(self, a: sp.csr_array) -> Factor:
        solve = self._algebra.factor("augmented", self._augmented_system(a))
        m, n = a.shape
        return solve.inside(lambda inverse, b: inverse(np.concatenate([b, np.zeros(n)]))[m:])

    def _augmented_system(self, a: sp.csr_array) -> sp.csr_array:
        (m, n), used = a.shape, self._used
        if used.changes_with(a):
            i, j, everyone = used.rows, used.columns + m, np.arange(m + n)
            self._augmented = Assembly([(everyone, everyone), (i, j), (j, i)], (m + n, m + n))
        values = used.values(a)
        return self._augmented.matrix(np.repeat([1.0, -1.0], [m, n]), values, values)


class _Fit(NamedTuple):
    a: sp.csr_array
    forcing: float
    guess: costs.Cost
    analyse: Callable[[], costs.Cost]


class _NormalEquations(Entrant):
    """Conjugate gradients, preconditioned by the diagonal blocks of A^T A + I."""

    def cost(self, system: _Fit) -> costs.Cost:
        step = 1.5 * system.a.nnz + 10 * system.a.shape[1] + 6 * costs.CALL_WORK
        return costs.Cost(0.0, 3 * step, step)

    def prepare(self, system: _Fit) -> Iteration:
        a, precondition = system.a, block_jacobi(system.a)
        product = partial(normal_product, a.indptr, a.indices, a.data)

        def solve(b: Vector, turn: Turn) -> Vector:
            slopes = transposed_times(a, b)
            noise = _GRADIENT_NOISE * norm(b) / (dot(slopes, precondition(slopes)) ** 0.5 or 1.0)
            turn.rtol = rtol = max(system.forcing, min(noise, 0.5))
            limit = KRYLOV_STEPS_PER_UNKNOWN * a.shape[1]
            found = conjugate_gradients(product, precondition, slopes, rtol, limit, turn.goes_on)
            if not found.converged:
                raise Singular
            return found.x

        return Iteration(self.cost(system).solve, solve)


def _by_conjugate_directions(a: sp.csr_array, inverse: Factor, b: Vector, rtol: float) -> Vector:
    """Minimise |A p - b|^2 + |p|^2 along the steps that a rough inverse of A^T A + I gives.

    That sum judges the accuracy, since an error along a null direction of A is harmless.
    """
    transpose = a.T
    if max_abs(a.data) < _MAX_WELL_CONDITIONED_ENTRY:
        return _checked(a, b, inverse.solve(transpose @ b, rtol))
    p, residual, decrease = np.zeros(a.shape[1]), b.copy(), 0.0
    unseen = EPS * dot(b, b)
    earlier: list[tuple[Vector, Vector]] = []
    for _ in range(_MAX_DIRECTIONS):
        if not (slopes := transpose @ residual - p).any():
            return p
        direction = inverse.solve(slopes, rtol)
        image = a @ direction
        for other, other_image in earlier:
            overlap = dot(image, other_image) + dot(direction, other)
            add_multiple(direction, -overlap, other)
            add_multiple(image, -overlap, other_image)
        if not 0 < (length := np.hypot(norm(image), norm(direction))) < np.inf:
            break
        earlier.append((direction / length, image / length))
        step = dot(slopes, direction) / length
        add_multiple(p, step / length, direction)
        add_multiple(residual, -step / length, image)
        decrease += step * step
        if step * step <= max(_DECREASE_RTOL * decrease, unseen):
            return p
    if rtol > 0 and earlier:  # A rough solution will do.
        return p
    raise Singular


def _by_qr(a: Dense) -> Solve:
    if not is_finite(a):
        raise Singular
    m, n = a.shape
    # A wide matrix goes through its transpose, so that nothing n by n is built.
    tall = a if m >= n else a.T
    stacked = np.vstack([tall, np.eye(min(m, n))])
    q, r = scipy.linalg.qr(stacked, mode="economic", check_finite=False)
    q = q[: max(m, n)]

    def solve(b: Vector) -> Vector:
        if m >= n:
            p = scipy.linalg.solve_triangular(r, q.T @ b, check_finite=False)
        else:
            p = q @ scipy.linalg.solve_triangular(r, b, trans="T", check_finite=False)
        return _checked(a, b, p)

    return solve


def _by_lsmr(a: Matrix, check_time: Callable[[], None], b: Vector) -> Vector:
    def product(v: Vector) -> Vector:
        check_time()
        return a @ v

    limit = min(_MAX_KRYLOV_STEPS, KRYLOV_STEPS_PER_UNKNOWN * a.shape[1])
    timed = operator(a.shape, product, a.T.dot)
    p = lsmr(timed, b, damp=1.0, atol=_LSMR_ATOL, btol=_LSMR_BTOL, conlim=0, maxiter=limit)[0]
    return _checked(a, b, p)


def _checked(a: Matrix, b: Vector, p: Vector) -> Vector:
    """Return p, or raise `Singular` if it is not finite or has a larger objective than p = 0."""
    if not (all_finite(p) and np.hypot(norm(a @ p - b), norm(p)) <= (1 + _NORM_RTOL) * norm(b)):
        raise Singular
    return p
