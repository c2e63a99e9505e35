"""The `Conditions` of a CasADi model, whose derivatives by p are exact."""

import numpy as np

from sparsebox.autodiff.casadi_functions import CasadiFunctions
from sparsebox.core.box import Box
from sparsebox.core.result import Result
from sparsebox.core.types import Vector
from sparsebox.reformulation.statement import Statement
from sparsebox.sensitivities.conditions import Conditions, nearest_sides, saddle_matrix
from sparsebox.sparse.matrices import transposed_times
from sparsebox.sparse.patterns import Stack


def model_conditions(
    statement: Statement, functions: CasadiFunctions, result: Result
) -> Conditions:
    """Return the model's KKT conditions. Equations count as a program with f = 0, so y = 0."""
    x, n, m = result.x, statement.box.size, statement.row_box.size
    sides, ranges = nearest_sides(functions.rows(x), statement.row_box)
    y = ranges.project(result.get("multipliers", [np.zeros(m)])[0])
    box = Box.stack(statement.box, ranges)
    complementary = not statement.is_square_system

    def residual(z: Vector) -> Vector:
        x, y = z[:n], z[n:]
        gradient = functions.gradient(x) + transposed_times(functions.jacobian(x), y)
        return np.append(gradient, functions.rows(x) - sides)

    def at(z: Vector) -> Conditions:
        x, y = z[:n], z[n:]
        parts = functions.objective_hessian(x), functions.rows_hessian(x, y)
        hessian = Stack().of([(part, 0, 0) for part in parts], (n, n))
        matrix = saddle_matrix(hessian, functions.jacobian(x))
        slopes = functions.by_parameters(x, y)
        return Conditions(
            n, z, box, residual, matrix, slopes, complementary, has_constraints=m > 0, at=at
        )

    return at(np.append(x, y))
