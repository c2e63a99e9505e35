"""Programs in which the objective, a multiplier or a gap vanishes, and so sets no scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsebox import LinearConstraint, Status, minimize


def linear(costs):
    n = len(costs)
    return {"fun": np.array(costs).dot, "jac": lambda x: costs, "hess": lambda x: np.zeros((n, n))}


def test_a_multiplier_that_vanishes_with_the_objective():
    row = LinearConstraint([[1, 1]], 1, 1)
    result = minimize(x0=[0.5, 0.5], bounds=(0, np.inf), constraints=row, **linear([1.0, 0.0]))
    assert result.success
    assert_allclose(result.x, [0, 1], atol=1e-8)


@pytest.mark.parametrize("floor", [0.0, 1e-12, -1e-12])
def test_a_start_at_zero_with_a_solution_at_or_near_zero(floor):
    rows = LinearConstraint([[1, 0], [0, 1], [1, 2]], [floor, floor, -np.inf], [np.inf, np.inf, 1])
    result = minimize(x0=np.zeros(2), constraints=rows, **linear([1.0, 1.0]))
    assert result.success
    assert_allclose(result.x, floor, rtol=1e-4, atol=1e-20)


def test_gaps_that_vanish_on_an_infeasible_qp_end_in_a_proof():
    rows = LinearConstraint([[1, 0], [0, 1], [1, 0]], [-np.inf, 4, 2], [1, np.inf, np.inf])
    given = {"jac": lambda x: 2 * (x - 3), "hess": lambda x: 2 * np.eye(2), "constraints": rows}
    result = minimize(lambda x: (x - 3) @ (x - 3), np.zeros(2), **given)
    assert result.status is Status.INFEASIBLE and list(result.conflict) == [0, 2]
