"""The Hessian of the Lagrangian: exact, by differences, or by limited-memory BFGS."""

from collections import deque
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.constrained.program import Program, Sample
from sparsebox.core.types import Dense, Matrix, Vector
from sparsebox.model.hessians import EstimatedHessian
from sparsebox.model.matrices import is_finite
from sparsebox.model.patterns import Pattern, Stack, pattern_of
from sparsebox.model.sparsifier import MAX_PRODUCTS, Sparsifier
from sparsebox_kernels.vectors import dot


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
        self._exact = second.exact and program.constraints.has_hessian
        self._estimate = None
        if by_differences or second.pattern is not None:
            self._estimate = EstimatedHessian(second.pattern, program.box, np.zeros(program.n))
        self._sparse = [Sparsifier(True) for _ in range(1 + len(program.constraints.blocks))]
        self._stack, self._memory = Stack(), LimitedMemory(program.n)

    def at(self, sample: Sample, y: Vector) -> Hessian:
        program = self._program
        if self._exact:
            parts = [program.objective.hessian(sample.x, sample.raw_g)]
            parts += program.constraints.hessians(
                sample.x, -y * program.row_weights / program.weight
            )
            self._exact = program.n <= MAX_PRODUCTS or not any(
                isinstance(p, LinearOperator) for p in parts
            )
            if self._exact and is_finite(total := self._sum(parts, program.weight)):
                return Hessian(total)
        elif self._estimate is not None:
            program.monitor.nhev += 1
            found = self._estimate.at(lambda x: self._gradient(x, y), sample.x, gradient(sample, y))
            if is_finite(total := self._sum([found], 1.0)):
                return Hessian(total)
        return self._memory.at(sample, y)

    def zero(self) -> Hessian:
        return Hessian(self._memory.identity.matrix(np.zeros(self._program.n)))

    def _sum(self, parts: list[Matrix], factor: float) -> sp.csr_array:
        blocks = [
            (sparse.of(part), 0, 0) for part, sparse in zip(parts, self._sparse, strict=False)
        ]
        total = self._stack.of(blocks, parts[0].shape)
        return total if factor == 1 else pattern_of(total).matrix(factor * total.data)

    def _gradient(self, x: Vector, y: Vector) -> Vector:
        program = self._program
        return program.weight * program.objective.gradient_at(x) - program.at(x).jacobian.T @ y


def gradient(sample: Sample, y: Vector) -> Vector:
    return sample.g - sample.jacobian.T @ y


class LimitedMemory:
    """Damped BFGS as a multiple of I plus outer products, which leaves the KKT matrix sparse."""

    def __init__(self, n: int) -> None:
        self._pairs: deque[tuple[Vector, Vector]] = deque(maxlen=6 if n > 200 else 15)
        self.identity = Pattern.from_blocks([], (n, n))
        self._last: Sample | None = None
        self._sigma, self._vectors = 1.0, np.empty((0, n))

    def at(self, sample: Sample, y: Vector) -> Hessian:
        if self._last is not None and self._last is not sample:
            self._learn(sample.x - self._last.x, gradient(sample, y) - gradient(self._last, y))
        self._last = sample
        diagonal = self.identity.matrix(np.full(sample.x.size, self._sigma))
        if not self._pairs:
            return Hessian(diagonal)
        return Hessian(diagonal, self._vectors, np.resize([1.0, -1.0], len(self._vectors)))

    def _learn(self, s: Vector, change: Vector) -> None:
        image = self._times(s, self._vectors)
        expected, found = dot(s, image), dot(s, change)
        if not (0 < expected < np.inf and abs(found) < np.inf):
            return
        if found < 0.2 * expected:  # Powell's damping
            share = 0.8 * expected / (expected - found)
            change = share * change + (1 - share) * image
        self._pairs.append((s, change))
        self._sigma = min(max(dot(s, change) / dot(s, s), 1e-8), 1e8)
        self._vectors = vectors = np.zeros((2 * len(self._pairs), s.size))
        for k, (s, change) in enumerate(self._pairs):
            image = self._times(s, vectors[: 2 * k])
            if (curvature := dot(s, image)) > 0:
                vectors[2 * k] = change / np.sqrt(dot(s, change))
                vectors[2 * k + 1] = image / np.sqrt(curvature)

    def _times(self, s: Vector, vectors: Dense) -> Vector:
        return self._sigma * s + (np.resize([1.0, -1.0], len(vectors)) * (vectors @ s)) @ vectors
