"""The user's functions in other units: x = units.x * z, and each value divided by its unit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.threads import ThreadPool
from sparsebox.core.types import Matrix, Vector
from sparsebox.derivatives.symmetric import Effort
from sparsebox.inputs.constraints import Block, Constraints, LagrangianHessian
from sparsebox.inputs.hessians import HessianSource
from sparsebox.inputs.objective import Objective
from sparsebox.sparse.matrices import scaled


@dataclass(frozen=True)
class Units:
    """The units of x, the constraints and f. They are powers of two, so scaling is exact."""

    x: Vector
    rows: Vector
    objective: float


def rescaled_box(box: Box, units: Vector) -> Box:
    return Box(box.lb / units, box.ub / units)


class RescaledObjective:
    def __init__(self, original: "Objective | RescaledObjective", units: Units) -> None:
        self._original, self._x, self._f = original, units.x, units.objective
        self._slope = units.x / units.objective
        self.pool: ThreadPool = original.pool
        self.second: HessianSource = original.second
        self.differenced: bool = original.differenced
        self.has_root: bool = original.has_root

    def value(self, z: Vector) -> tuple[float, Vector | None]:
        value, gradient = self._original.value(self._x * z)
        return value / self._f, None if gradient is None else self._slope * gradient

    def gradient(self, z: Vector, value: float) -> Vector:
        return self._slope * self._original.gradient(self._x * z, self._f * value)

    def gradient_at(self, z: Vector) -> Vector:
        return self._slope * self._original.gradient_at(self._x * z)

    def hessian(self, z: Vector, gradient: Vector) -> Matrix:
        hessian = self._original.hessian(self._x * z, gradient / self._slope)
        return scaled(hessian, self._slope, self._x)

    def hessian_root(self, z: Vector) -> sp.csr_array:
        root = self._original.hessian_root(self._x * z)
        return scaled(root, np.full(root.shape[0], self._f**-0.5), self._x)

    def find_hessian_pattern(self, z: Vector, effort: Effort) -> bool:
        return self._original.find_hessian_pattern(self._x * z, effort)

    @property
    def exact_gradient(self) -> bool:
        return self._original.exact_gradient


class RescaledConstraints:
    def __init__(self, original: "Constraints | RescaledConstraints", units: Units) -> None:
        self._original, self._x, self._rows = original, units.x, units.rows
        self._f = units.objective
        self._joint: LagrangianHessian | None = original.lagrangian_hessian
        self.blocks: list[Block] = original.blocks
        self.has_hessian: bool = original.has_hessian
        self.split: Callable[[Vector], list[Vector]] = original.split
        self.box: Box = rescaled_box(original.box, units.rows)

    def value(self, z: Vector) -> Vector:
        return self._original.value(self._x * z) / self._rows

    def jacobian(self, z: Vector, c: Vector) -> Matrix:
        return scaled(self._original.jacobian(self._x * z, self._rows * c), 1 / self._rows, self._x)

    @property
    def lagrangian_hessian(self) -> LagrangianHessian | None:
        if (joint := self._joint) is None:
            return None
        x, f, rows = self._x, self._f, self._rows
        return lambda z, sigma, weights: scaled(joint(x * z, sigma / f, weights / rows), x, x)

    def hessians(self, z: Vector, weights: Vector) -> list[Matrix]:
        parts = self._original.hessians(self._x * z, weights / self._rows)
        return [scaled(part, self._x, self._x) for part in parts]
