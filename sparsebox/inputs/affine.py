"""The affine function A x + b, for a matrix A that the user gives as data."""

from typing import Any

from sparsebox.core.arrays import describe_non_finite
from sparsebox.core.monitor import Monitor
from sparsebox.core.status import MIND_THE_MATRIX
from sparsebox.core.types import Matrix, Vector
from sparsebox.inputs.reader import MatrixReader
from sparsebox.sparse.matrices import is_finite


class AffineFunction:
    def __init__(self, matrix: Any, name: str, constant: Vector, n: int, monitor: Monitor) -> None:
        self.matrix = read_data_matrix(matrix, name, (constant.size, n), monitor)
        self._constant, self._monitor = constant, monitor
        monitor.report.stall_advice = MIND_THE_MATRIX

    def value(self, x: Vector) -> Vector:
        self._monitor.count_evaluation()
        return self.matrix @ x + self._constant

    def jacobian(self, x: Vector, f: Vector) -> Matrix:
        return self.matrix


def read_data_matrix(given: Any, name: str, shape: tuple[int, int], monitor: Monitor) -> Matrix:
    matrix = MatrixReader(name, monitor).read(given, shape)
    if not is_finite(matrix):
        raise ValueError(f"{name} must be finite. {describe_non_finite(matrix, name)}")
    return matrix
