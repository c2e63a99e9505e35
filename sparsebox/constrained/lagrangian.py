"""The Hessian of the Lagrangian: exact, by differences, or by limited-memory BFGS."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.constrained.limited_memory import LimitedMemory
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Dense, Matrix, Vector
from sparsebox.model.hessians import EstimatedHessian
from sparsebox.sparse.matrices import is_finite, transposed_times
from sparsebox.sparse.patterns import Pattern, Stack, pattern_of
from sparsebox.sparse.sparsifier import MAX_PRODUCTS, Sparsifier


@dataclass(frozen=True)
class Hessian:
    """sparse + vectors^T diag(signs) vectors."""

    sparse: sp.csr_array
    vectors: Dense | None = None
    signs: Vector | None = None


class Lagrangian:
    """Second derivatives of f - y . c along one method's iterates."""

    def __init__(self, program: Program, by_differences: bool = False) -> None:
        self._program, second = program, program.objective.second
        self._exact = program.has_exact_hessian
        self._estimate = None
        if by_differences or second.pattern is not None:
            unknown = Sizes(np.zeros(program.n))
            self._estimate = EstimatedHessian(second.pattern, program.box, unknown)
        self._sparse = [Sparsifier(True) for _ in range(1 + len(program.constraints.blocks))]
        self._stack, self._memory = Stack(), LimitedMemory(program.n)
        self._diagonal = Pattern.from_blocks([], (program.n, program.n))
        self._pattern = self._diagonal
        self._last: Evaluation | None = None

    def at(self, values: Evaluation, y: Vector) -> Hessian:
        program = self._program
        if self._exact:
            parts = [program.objective.hessian(values.x, values.raw_g)]
            parts += program.constraints.hessians(values.x, program.user_multipliers(y))
            has_operator = any(isinstance(part, LinearOperator) for part in parts)
            self._exact = program.n <= MAX_PRODUCTS or not has_operator
            if self._exact and is_finite(total := self._sum(parts, program.weight)):
                return Hessian(total)
        elif self._estimate is not None:
            program.monitor.nhev += 1
            found = self._estimate.at(lambda x: self._gradient(x, y), values.x, gradient(values, y))
            if is_finite(total := self._sum([found], 1.0)):
                return Hessian(total)
        return self._by_secants(values, y)

    def zero(self, values: Evaluation) -> Hessian:
        """In the pattern of the Hessian, so that it needs no analysis of its own."""
        if self._exact and self._pattern is self._diagonal:
            self.at(values, np.ones(values.c.size))
        return Hessian(self._pattern.matrix(np.zeros(self._pattern.nnz)))

    def _by_secants(self, values: Evaluation, y: Vector) -> Hessian:
        last, memory, self._last = self._last, self._memory, values
        if last is not None and last is not values:
            memory.learn(values.x - last.x, gradient(values, y) - gradient(last, y))
        diagonal = self._diagonal.matrix(np.full(values.x.size, memory.sigma))
        if not memory.signs.size:
            return Hessian(diagonal)
        return Hessian(diagonal, memory.vectors, memory.signs)

    def _sum(self, parts: list[Matrix], factor: float) -> sp.csr_array:
        blocks = [(self._sparse[k].of(part), 0, 0) for k, part in enumerate(parts)]
        total = self._stack.of(blocks, parts[0].shape)
        self._pattern = pattern_of(total)
        return total if factor == 1 else pattern_of(total).matrix(factor * total.data)

    def _gradient(self, x: Vector, y: Vector) -> Vector:
        program = self._program
        slopes = program.weight * program.objective.gradient_at(x)
        return slopes - transposed_times(program.at(x).jacobian, y)


def gradient(values: Evaluation, y: Vector) -> Vector:
    return values.g - transposed_times(values.jacobian, y)
