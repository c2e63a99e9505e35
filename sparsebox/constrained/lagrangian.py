"""The Hessian of the Lagrangian: exact, by differences, or by limited-memory BFGS."""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.constrained.limited_memory import LimitedMemory
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.core.lazy import lazy
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Dense, Matrix, Vector
from sparsebox.derivatives.colouring import KnownColouring
from sparsebox.derivatives.symmetric import DENSE_UP_TO, Effort, EstimatedHessian
from sparsebox.sparse.matrices import is_finite, transposed_times
from sparsebox.sparse.patterns import Pattern, Stack, pattern_of
from sparsebox.sparse.sparsifier import MAX_PRODUCTS, Sparsifier
from sparsebox_kernels.methods.kkt import lagrangian_gradient


class Hessian(NamedTuple):
    """The matrix `sparse + vectors^T diag(signs) vectors + root^T root`."""

    sparse: sp.csr_array
    vectors: Dense | None = None
    signs: Vector | None = None
    root: sp.csr_array | None = None

    def times(self, v: Vector) -> Vector:
        """The product with a Hessian that has no `vectors`."""
        return self.sparse @ v + (0.0 if self.root is None else self.root.T @ (self.root @ v))


class Lagrangian:
    """Second derivatives of f - y . c along one method's iterates."""

    def __init__(self, program: Program, dense_differences: bool = False) -> None:
        """With `dense_differences`, a small problem gets finite differences instead of BFGS."""
        self._program, self._exact = program, program.has_exact_hessian
        is_small = program.n <= DENSE_UP_TO
        self._dense = dense_differences and is_small and program.objective.second.may_difference
        terms = 1 + len(program.constraints.blocks)
        self._sparsifiers = [Sparsifier(symmetric=True) for _ in range(terms)]
        self._stack = program.monitor.parts.of(Stack, Lagrangian)
        self._pattern: Pattern | None = None  # that of the last sparse Hessian.
        self._last: Evaluation | None = None
        self._fit_sparsifier, self._fit_stack = Sparsifier(symmetric=True), Stack()
        self._root: sp.csr_array | None = None

    def at(self, values: Evaluation, y: Vector) -> Hessian:
        program, hessian = self._program, self._formed(values, y)
        if not program.objective.has_root:
            return hessian
        total = hessian.sparse
        if not self._exact:  # Only the constraints' curvature has been estimated.
            own = self._fit_sparsifier.of(program.objective.hessian(values.x, values.raw_g))
            parts = [(total, 0, 0), (_multiple(program.weight, own), 0, 0)]
            total = self._fit_stack.of(parts, total.shape)
            self._pattern = pattern_of(total)
        self._root = _multiple(program.weight**0.5, program.objective.hessian_root(values.x))
        return hessian._replace(sparse=total, root=self._root)

    def _formed(self, values: Evaluation, y: Vector) -> Hessian:
        program = self._program
        if self._exact:
            if (total := self._exactly(values, y)) is not None and is_finite(total):
                return Hessian(total)
        elif (estimate := self._estimate(values)).is_sparse or self._dense:
            program.monitor.nhev += 1
            found = estimate.at(partial(self._gradient, y), values.x, self._slopes(values, y))
            if not isinstance(found, LinearOperator) and is_finite(total := self._sum([found], 1)):
                return Hessian(total)
        return self._by_secants(values, y)

    def is_sparse(self, values: Evaluation) -> bool:
        """Whether a few differences of the gradient give the Hessian."""
        return self._estimate(values).is_sparse

    def zero(self, values: Evaluation) -> Hessian:
        """A zero matrix with the Hessian's pattern, which needs no new analysis."""
        if self._exact and self._pattern is None:
            self.at(values, np.ones(values.c.size))
        pattern = self._pattern or self._diagonal
        root = None if self._root is None else _multiple(0.0, self._root)
        return Hessian(pattern.matrix(np.zeros(pattern.nnz)), root=root)

    @lazy
    def _memory(self) -> LimitedMemory:
        return LimitedMemory(self._program.n)

    @lazy
    def _diagonal(self) -> Pattern:
        n, parts = self._program.n, self._program.monitor.parts
        if (kept := parts.take(Pattern, Lagrangian)) is None or kept.shape[0] != n:
            kept = Pattern.from_blocks([], (n, n))
        parts.keep(kept, Lagrangian)
        return kept

    def _exactly(self, values: Evaluation, y: Vector) -> sp.csr_array | None:
        """The given Hessians' sum; None, now and later, if one is too large an operator."""
        program, multipliers = self._program, self._program.user_multipliers(y)
        if (joint := program.constraints.lagrangian_hessian) is not None:
            program.monitor.nhev += 1
            total = joint(values.x, program.weight, program.weight * multipliers)
            self._pattern = pattern_of(total)
            return total
        parts = [program.objective.hessian(values.x, values.raw_g)]
        parts += program.constraints.hessians(values.x, multipliers)
        if program.n > MAX_PRODUCTS:
            self._exact = not any(isinstance(part, LinearOperator) for part in parts)
        return self._sum(parts, program.weight) if self._exact else None

    def _estimate(self, values: Evaluation) -> EstimatedHessian:
        """All stages share one estimator, so that its pattern is sought once."""
        program = self._program
        if program.hessian_estimate is None:
            given, unknown = program.objective.second.pattern, Sizes(np.zeros(program.n))
            known = program.monitor.parts.of(KnownColouring, Lagrangian)
            estimate = EstimatedHessian(given, program.box, unknown, known)
            program.hessian_estimate = estimate
            may_probe = program.has_exact_slopes and not program.keeps_feasible
            may_probe &= program.objective.second.may_difference
            if given is None and may_probe and program.n > DENSE_UP_TO:
                # With random multipliers every row adds its entries, and none cancel.
                y = np.random.default_rng(0).uniform(0.5, 1.0, values.c.size)
                estimate.find_pattern(partial(self._gradient, y), values.x, Effort())
        return program.hessian_estimate

    def _by_secants(self, values: Evaluation, y: Vector) -> Hessian:
        memory = self._memory
        last, self._last = self._last, values
        if last is not None and last is not values:
            memory.learn(values.x - last.x, self._slopes(values, y) - self._slopes(last, y))
        diagonal = self._diagonal.matrix(np.full(values.x.size, memory.sigma))
        if not memory.signs.size:
            return Hessian(diagonal)
        return Hessian(diagonal, memory.vectors, memory.signs)

    def _sum(self, parts: list[Matrix], factor: float) -> sp.csr_array:
        blocks = [(self._sparsifiers[k].of(part), 0, 0) for k, part in enumerate(parts)]
        total = self._stack.of(blocks, parts[0].shape)
        self._pattern = pattern_of(total)
        return _multiple(factor, total)

    def _gradient(self, y: Vector, x: Vector) -> Vector:
        program = self._program
        if program.objective.has_root:
            return self._slopes(program.at(x), y)
        slopes = program.weight * program.objective.gradient_at(x)
        return slopes - transposed_times(program.at(x).jacobian, y)

    def _slopes(self, values: Evaluation, y: Vector) -> Vector:
        """The gradient of the terms whose curvature is estimated. A fit gives its own."""
        if self._program.objective.has_root:
            return -transposed_times(values.jacobian, y)
        return gradient(values, y)


def _multiple(factor: float, matrix: sp.csr_array) -> sp.csr_array:
    return matrix if factor == 1 else pattern_of(matrix).matrix(factor * matrix.data)


def gradient(values: Evaluation, y: Vector, with_slacks: bool = False) -> Vector:
    """The Lagrangian's gradient: g - J^T y in x, followed if asked by y in the slacks."""
    j, n = values.jacobian, values.x.size
    slopes = np.empty(n + y.size if with_slacks else n)
    lagrangian_gradient(j.indptr, j.indices, j.data, values.g, -1.0, y, slopes)
    return slopes
