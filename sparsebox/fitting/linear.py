"""Linear least squares in a box: min |A x - b|^2 / 2.

The gradient is g = A^T (A x - b), and the exact step length along p is -g.p / |A p|^2. A Newton
step on the free variables solves the damped least-squares problem

    min |A (x + p) - b|^2 + |D p|^2,

where the diagonal D holds a slight damping and any barrier terms. A^T A is not formed, unless it
is nearly full although A is sparse; its free part is then factored densely, if it fits in memory.
"""

from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.curvature import Curvature
from sparsebox.core.box import Box
from sparsebox.core.factor import Factor
from sparsebox.core.monitor import Monitor
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import MIND_THE_MATRIX
from sparsebox.core.types import EPS, TINY, Mask, Matrix, Vector
from sparsebox.fitting.fit import Fit
from sparsebox.inputs.objective import Objective
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.damped import DampedLeastSquares
from sparsebox.sparse.matrices import column_norms, scaled
from sparsebox.verdict.certificate import Scales
from sparsebox_kernels.vectors import dot, norm

_COSTLY_FACTOR_FLOPS = 2e9  # A second or so, and a solve needs many factorisations.
_DENSE_GRAM_UP_TO = 6000  # A dense A^T A of this order takes about 300 MB.
_MAX_FORMED_COLUMNS = 500  # Each column of an operator costs a product.
_MAX_FORMED_ENTRIES = 5e6  # 40 MB
_CHEAP_DENSE_FLOPS = 2e10  # A dense factorisation of this size takes a second at most.
_CHEAP_SPARSE_VARIABLES = 20_000  # So does a sparse one, unless A^T A fills in.
_SAMPLED_COLUMNS = 9  # Enough to estimate the fill of A^T A.
_PRODUCTS_PER_FACTOR = 1000  # About so many products with A could replace a factorisation.
_RESIDUAL_ROUNDING = 10 * EPS  # The relative error of the residual, and of any product with A.
_MIN_DAMPING = 1e-26  # Keeps the damping positive at a zero residual.


class LinearLeastSquares(Fit):
    def __init__(
        self, a: Matrix, b: Vector, box: Box, sizes: Sizes, monitor: Monitor, algebra: LinearAlgebra
    ) -> None:
        m, n = a.shape
        formable = n <= _MAX_FORMED_COLUMNS and m * n <= _MAX_FORMED_ENTRIES
        if isinstance(a, LinearOperator) and algebra.requested == "auto" and formable:
            # With so few columns, forming A from the operator is cheaper than one Krylov solve.
            a = np.column_stack([a @ unit for unit in np.eye(n)])
        if isinstance(a, np.ndarray):
            small = m * n * min(m, n) <= _CHEAP_DENSE_FLOPS
        else:
            small = n <= _CHEAP_SPARSE_VARIABLES
        self.fills = algebra.requested == "auto" and sp.issparse(a) and _gram_fills(a)
        self.affordable = small and not (self.fills or algebra.is_iterative(a))  # to factor
        self.a, self.b, self._transpose = a, b, a.T
        self.column_norms = column_norms(a)
        self._residual = -b  # A x - b at the last point evaluated
        hessians = None, lambda x, v: self._transpose @ (a @ v), None  # products alone
        objective = Objective(self._value_and_gradient, True, hessians, (), box, sizes, monitor)
        super().__init__(objective, box, monitor, algebra)
        monitor.report.stall_advice = MIND_THE_MATRIX
        if not self.fills:
            self.curvature = _LeastSquaresSteps(self)
        elif n <= _DENSE_GRAM_UP_TO:
            self.curvature = _DenseGramSteps(self)

    def evaluate(self, x: Vector) -> BoxPoint:
        point = super().evaluate(x)
        point.fun = self._residual
        return point

    def exact_step(self, p: Vector, slope: float) -> float | None:
        """Return None along a null vector of A, where the step is a ratio of rounding errors."""
        change = norm(self.a @ p)
        rounding = _RESIDUAL_ROUNDING * norm(self.column_norms * p)
        return -slope / change**2 if change > rounding else None

    def trusted_step(self, point: BoxPoint, p: Vector, slope: float) -> float:
        """Where the slope may be rounding error, go no further than the damping allows.

        The search sees no damping, and would follow such a slope along a null vector for ever.
        """
        length, residual = norm(self.column_norms * p), norm(point.fun)
        if -slope > _RESIDUAL_ROUNDING * residual * length:
            return np.inf
        return -slope / length / (_damping(residual, norm(self.b)) * length)

    def nonnegative_scaling(self) -> object:
        """Return Merritt and Zhang's scaling x / (A^T A x) if A, b >= 0 and the box is x >= 0."""
        entries = self.a if isinstance(self.a, np.ndarray) else getattr(self.a, "data", None)
        if entries is None or entries.min(initial=0) < 0 or self.b.min() < 0:
            return None
        if self.box.lb.any() or np.isfinite(self.box.ub).any():
            return None
        offset = self._transpose @ self.b
        return lambda x, g: x / np.maximum(g + offset, EPS * offset + TINY)

    def aim_at_rounding(self) -> None:
        """Go on past the tolerance, if that is affordable, until only rounding error is left."""
        if self.affordable:
            self.escape = lambda point: point if self._has_slope(point) else None

    def jacobian(self, point: BoxPoint) -> Matrix:
        return self.a

    def _has_slope(self, point: BoxPoint) -> bool:
        rounding = _RESIDUAL_ROUNDING * norm(point.fun) * self.column_norms
        return bool((np.abs(point.gradient) > rounding)[~point.working].any())

    def typical(self, sizes: Sizes) -> Scales:
        """Take |b| / |column| as each variable's typical size, since a zero start gives none."""
        norms = np.where(self.column_norms > 0, self.column_norms, np.inf)
        return Scales(self.box.project(sizes.x0), norm(self.b) / norms, np.inf)

    def _correction(self, point: BoxPoint, factor: Factor | None) -> tuple[Vector, bool]:
        aside = self.curvature.aside()
        if self.affordable or aside.has_factored:
            return aside.step(point, *point.face()), True
        # The base class's step uses only products with A, and so avoids a costly factorisation.
        return Curvature.step(aside, point, *point.face()), True

    def _value_and_gradient(self, x: Vector) -> tuple[float, Vector]:
        self._residual = residual = self.a @ x - self.b
        return 0.5 * dot(residual, residual), self._transpose @ residual


def _damping(residual: float, target: float) -> float:
    """The least damping that keeps rounding from moving x along a null space of A.

    It is relative to each column's squared norm. The arguments are |A x - b| and |b|.
    """
    return _MIN_DAMPING + _RESIDUAL_ROUNDING * residual / (target + residual)


def _gram_fills(a: sp.csr_array) -> bool:
    """Whether a sample of the columns of A^T A shows that no order makes it cheap to factor.

    The longest few rows are left out, since an augmented system bears them.
    """
    m, n = a.shape
    if n**3 / 3 <= _COSTLY_FACTOR_FLOPS:
        return False
    rows = abs(a[np.argsort(np.diff(a.indptr))[: m - int(m**0.5)]])
    sampled = rows[:, np.linspace(0, n - 1, _SAMPLED_COLUMNS).astype(int)]
    neighbours = (rows.T @ sampled).nnz / _SAMPLED_COLUMNS
    return bool(n * (neighbours / 2) ** 2 > max(_COSTLY_FACTOR_FLOPS, _PRODUCTS_PER_FACTOR * a.nnz))


class _LeastSquaresSteps(Curvature):
    """Newton steps from A itself, since A^T A would square its condition number."""

    def __init__(self, problem: LinearLeastSquares) -> None:
        super().__init__(problem)
        self._a, self._b_norm = problem.a, norm(problem.b)
        self._damped = DampedLeastSquares(problem.algebra)
        self._norms = np.where(problem.column_norms > 0, problem.column_norms, 1.0)

    def step(
        self, point: BoxPoint, free: Mask, barrier: Vector | float = 0.0, pull: Vector | float = 0.0
    ) -> Vector:
        residual, ones = point.fun, np.ones(point.fun.size)
        damping = _damping(norm(residual), self._b_norm) * self._norms**2
        squares = np.where(free, barrier, 0.0) + damping
        step = np.where(free, pull, 0.0) / squares  # This minimises the diagonal terms alone.
        self.has_factored = True
        if isinstance(self._a, np.ndarray):
            part, kept = self._a[:, free], free
        else:
            part, kept = scaled(self._a, ones, free.astype(float)), np.ones_like(free)
        try:
            solve = self._damped.factor(part, ones, np.sqrt(squares[kept]))
            step[kept] += solve(-residual - self._a @ step)
        except Singular:
            return super().step(point, free, barrier, pull)
        return step


class _DenseGramSteps(Curvature):
    """Where A^T A is nearly full, it is formed once, and only its free part is factored."""

    def __init__(self, problem: LinearLeastSquares) -> None:
        super().__init__(problem)
        self._a, self._gram = problem.a, np.empty((0, 0))
        in_place = partial(scipy.linalg.cho_factor, overwrite_a=True, check_finite=False)
        self._cholesky = problem.algebra.timed("dense", in_place)

    def step(
        self, point: BoxPoint, free: Mask, barrier: Vector | float = 0.0, pull: Vector | float = 0.0
    ) -> Vector:
        if self._gram.size == 0:
            self._gram = sp.csr_array(self._a.T @ self._a).toarray()
        part = self._gram[np.ix_(free, free)]
        own = np.where(part.diagonal() > 0, part.diagonal(), 1.0)
        # This much damping covers the rounding of the product, whatever its rank.
        damping = own.size * EPS * own
        part[np.diag_indices_from(part)] += np.broadcast_to(barrier, free.shape)[free] + damping
        try:
            factors = self._cholesky(part.T)
        except np.linalg.LinAlgError:
            return super().step(point, free, barrier, pull)
        step = np.zeros(free.size)
        step[free] = scipy.linalg.cho_solve(factors, (pull - point.gradient)[free])
        self.has_factored = True
        return step
