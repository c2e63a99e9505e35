"""With second derivatives, `auto` goes on from a stationary point that is no minimum."""

import numpy as np
import pytest
import scipy.sparse as sp
from contract import second_derivatives
from numpy.testing import assert_allclose

from sparsebox import minimize

pytestmark = pytest.mark.parametrize("given", ["hess", "hessp"])


def solve(given, fun, jac, hess, x0, bounds=None):
    result = minimize(fun, x0, jac=jac, bounds=bounds, **second_derivatives(given, hess))
    assert result.success
    return result


@pytest.mark.parametrize("start", [[0.5, 0], [0, 0]])
def test_a_saddle_from_a_symmetric_start(given, start):
    a = np.diag([2, -2])
    result = solve(given, lambda x: x @ a @ x / 2, a.dot, lambda x: a, start, (-1, 1))
    assert result.fun == pytest.approx(-1)


def test_a_saddle_reached_by_a_convex_step(given):
    result = solve(
        given,
        lambda x: x[0] ** 2 + (x[0] - 0.75) * x[1] ** 2,
        lambda x: np.array([2 * x[0] + x[1] ** 2, 2 * (x[0] - 0.75) * x[1]]),
        lambda x: np.array([[2, 2 * x[1]], [2 * x[1], 2 * x[0] - 1.5]]),
        [1, 0],
        [(-2, 2), (-1, 1)],
    )
    assert_allclose([result.x[0], abs(result.x[1])], [-0.5, 1], atol=1e-6)


@pytest.mark.parametrize(("centre", "stiffness"), [(0, 1), (1e4, 1), (1e8, 1), (0, 1e8), (3, 1e10)])
def test_a_saddle_beside_a_large_or_stiff_variable(given, centre, stiffness):
    result = solve(
        given,
        lambda x: stiffness * (x[0] - centre) ** 2 + x[1] ** 4 - x[1] ** 2,
        lambda x: np.array([2 * stiffness * (x[0] - centre), 4 * x[1] ** 3 - 2 * x[1]]),
        lambda x: np.diag([2 * stiffness, 12 * x[1] ** 2 - 2]),
        [0, 0],
    )
    assert_allclose(result.fun, -0.25, atol=1e-6)


@pytest.mark.parametrize("slight", [1e-16, -1e-16, 1e-10])
def test_a_saddle_beside_nearly_flat_variables(given, slight):
    d = np.array([-1, 2, slight, slight])
    result = solve(
        given,
        lambda x: d @ x**2 / 2 + np.sum(x**4) / 4,
        lambda x: d * x + x**3,
        lambda x: np.diag(d + 3 * x**2),
        np.zeros(4),
    )
    assert_allclose(result.fun, -0.25, atol=1e-6)


@pytest.mark.parametrize("n", [50, 500, 2500])
def test_one_smooth_mode_of_negative_curvature(given, n):
    a = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2 / 100
    result = solve(
        given,
        lambda x: x @ (a @ x) / 2 + np.sum(x**4 / 4 - x**2 / 2),
        lambda x: a @ x + x**3 - x,
        lambda x: a + sp.diags_array(3 * x * x - 1),
        np.zeros(n),
    )
    assert result.fun < -0.1 * n


@pytest.mark.parametrize("coupling", [0, 1, 5, 50])
def test_a_corner_that_only_an_edge_leaves(given, coupling):
    a = np.array([[-1, coupling, 0], [coupling, 1, 0], [0, 0, 1]])
    result = solve(given, lambda x: x @ a @ x / 2, a.dot, lambda x: a, np.zeros(3), (0, 1))
    assert_allclose(result.x, [1, 0, 0], atol=1e-6)


def test_a_corner_that_is_a_minimum_despite_negative_curvature(given):
    a = np.array([[1, 5], [5, 1]])
    result = solve(given, lambda x: x @ a @ x / 2, a.dot, lambda x: a, np.zeros(2), (0, 1))
    assert result.nit == 0 and not result.x.any()
