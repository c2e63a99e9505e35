"""The KKT conditions of a minimum as a complementarity problem, in v = (x, s, y).

    g + A^T y  complements x,    -y  complements the slacks s,    s - c(x) = 0.

A is the Jacobian of the constraints c, and s has their bounds.
"""

from functools import partial

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Matrix, Vector
from sparsebox.derivatives.symmetric import (
    DENSE_ON_REQUEST_UP_TO,
    DENSE_UP_TO,
    Effort,
    EstimatedHessian,
)
from sparsebox.inputs.constraints import Constraints
from sparsebox.inputs.objective import Objective
from sparsebox.sparse.matrices import transposed_times
from sparsebox.sparse.patterns import Assembly, Stack, pattern_of
from sparsebox.sparse.sparsifier import Sparsifier

_STEP_ON_DIFFERENCES = 1e-3  # A gradient by differences has only about ten digits.


class Stationarity:
    def __init__(self, objective: Objective, rows: Constraints, box: Box, x: Vector) -> None:
        self._objective, self._rows, self._x_box = objective, rows, box
        m = rows.value(x).size
        self._n, self._m = box.size, m
        self.box = Box.stack(box, rows.box, Box(np.full(m, -np.inf), np.full(m, np.inf)))
        self._estimate: EstimatedHessian | None = None
        self._sparse = [Sparsifier(True) for _ in range(1 + len(rows.blocks))]  # one per Hessian
        self._sum = Stack()
        self._rows_matrix = Sparsifier()
        self._layout: tuple[object, Assembly] | None = None

    def point(self, x: Vector, multipliers: list[Vector] | None = None) -> Vector:
        y = np.concatenate(multipliers) if multipliers else np.zeros(self._m)
        return np.concatenate([x, self._rows.box.project(self._rows.value(x)), y])

    def value(self, v: Vector) -> Vector:
        x, s, y = np.split(v, [self._n, self._n + self._m])
        return np.concatenate([self._gradient(y, x), -y, s - self._rows.value(x)])

    def jacobian(self, v: Vector, f: Vector) -> Matrix:
        n, m = self._n, self._m
        x, y = v[:n], v[n + m :]
        parts = self._hessians(x, y, f[:n])
        if not m:
            return parts[0]
        blocks = [
            (sparse.of(part), 0, 0) for sparse, part in zip(self._sparse, parts, strict=False)
        ]
        h = self._sum.of(blocks, (n, n))
        a = self._rows_matrix.of(self._rows.jacobian(x, self._rows.value(x)))
        patterns = of_h, of_a = pattern_of(h), pattern_of(a)
        if self._layout is None or self._layout[0] != patterns:
            slacks, duals = n + np.arange(m), n + m + of_a.rows
            places = [(of_h.rows, of_h.indices), (of_a.indices, duals), (duals, of_a.indices)]
            places += [(slacks, m + slacks), (m + slacks, slacks)]
            self._layout = patterns, Assembly(places, (v.size, v.size))
        return self._layout[1].matrix(h.data, a.data, -a.data, -np.ones(m), np.ones(m))

    def _gradient(self, y: Vector, x: Vector) -> Vector:
        gradient = self._objective.gradient_at(x)
        if not self._m:
            return gradient
        return gradient + transposed_times(self._rows.jacobian(x, self._rows.value(x)), y)

    def _sizes_for_differences(self, x: Vector) -> Sizes:
        if self._objective.exact_gradient and self._rows.exact:
            return Sizes(np.zeros(x.size))
        return Sizes(np.ones(x.size), relative_step=np.full(x.size, _STEP_ON_DIFFERENCES))

    def _hessians(self, x: Vector, y: Vector, gradient: Vector) -> list[Matrix]:
        objective = self._objective
        if objective.second.exact and self._rows.has_hessian:
            return [objective.hessian(x, gradient), *self._rows.hessians(x, y)]
        if self._estimate is None:
            given = objective.second.pattern
            self._estimate = EstimatedHessian(given, self._x_box, self._sizes_for_differences(x))
            self._estimate.dense_requested = x.size <= DENSE_ON_REQUEST_UP_TO
            if given is None and x.size > DENSE_UP_TO:
                # With random weights every row adds its entries, and none cancel.
                every_row = np.random.default_rng(0).uniform(0.5, 1.0, y.size)
                self._estimate.find_pattern(partial(self._gradient, every_row), x, Effort())
        return [self._estimate.at(partial(self._gradient, y), x, gradient)]
