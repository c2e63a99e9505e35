"""`minimize` with bounds and second derivatives."""

from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from contract import second_derivatives
from numpy.testing import assert_allclose, assert_array_equal

from sparsebox import LinearSolver, minimize, problems
from sparsebox.problems.grids import laplacian

newton_methods = pytest.mark.parametrize(
    "method", ["auto", "projected-newton", "affine-newton", "projected-interior"]
)
matrix_or_products = pytest.mark.parametrize("given", ["hess", "hessp"])


def quadratic(a, b):
    return lambda x: (x @ (0.5 * (a @ x) - b), a @ x - b)


def assert_stationary(a, b, x, lb, ub, tol):
    assert np.abs(np.clip(a @ x - b, x - ub, x - lb)).max() <= tol


@newton_methods
@pytest.mark.parametrize("given", ["hess", "hessp", "hess_sparsity", "triangle"])
def test_ways_to_give_the_hessian(method, given):
    p = problems.torsion(50)
    a = p.hess(p.x0)
    settings = {
        "hess": {"hess": p.hess},
        "hessp": {"hessp": lambda x, v: a @ v},
        "hess_sparsity": {"hess_sparsity": sp.triu(a)},
        "triangle": {"hess": lambda x: sp.tril(a)},
    }[given]
    result = minimize(p.fun, p.x0, jac=p.jac, bounds=p.bounds, method=method, tol=1e-9, **settings)
    x, g = result.x, p.jac(result.x)
    assert result.success
    assert np.abs(np.clip(g, x - p.bounds.ub, x - p.bounds.lb)).max() <= 1e-9
    assert_allclose(g + result.bound_multipliers, 0, atol=1e-9)
    assert_array_equal(x[g < -1e-9], p.bounds.ub[g < -1e-9])


@newton_methods
@pytest.mark.parametrize("linear_solver", ["dense", "banded", "pardiso", "superlu", "krylov"])
def test_indefinite_hessians(method, linear_solver):
    a = laplacian(9) - 3 * sp.eye_array(81)
    result = minimize(
        lambda x: x @ (a @ x) / 2 + np.sum(x**4) / 4,
        np.linspace(-0.2, 0.3, 81),
        jac=lambda x: a @ x + x**3,
        hess=lambda x: a + sp.diags_array(3 * x**2),
        bounds=(-9, 9),
        method=method,
        linear_solver=linear_solver,
    )
    assert result.success
    assert np.linalg.eigvalsh(a.toarray() + np.diag(3 * result.x**2)).min() > 0


@pytest.mark.parametrize("projected", [True, False])
def test_projected_interior_with_either_search(projected):
    p = problems.torsion(20)
    settings = {"bounds": p.bounds, "tol": 1e-6, "options": {"projected": projected}}
    result = minimize(p.fun, p.x0, (), "projected-interior", p.jac, p.hess, **settings)
    assert result.success
    assert_stationary(p.hess(p.x0), -p.jac(p.x0), result.x, p.bounds.lb, p.bounds.ub, 1e-6)


@pytest.mark.parametrize("bounds", [None, (-2, [0.5, 2])])
def test_a_steep_curved_valley_is_followed(bounds):
    def both(x):
        off = x[1] - x[0] ** 2
        return 1e8 * off**2 + (1 - x[0]) ** 2, [2 * (x[0] - 1) - 4e8 * off * x[0], 2e8 * off]

    def hess(x):
        return [[2 + 4e8 * (3 * x[0] ** 2 - x[1]), -4e8 * x[0]], [-4e8 * x[0], 2e8]]

    result = minimize(both, [-1.2, 1], jac=True, hess=hess, bounds=bounds)
    assert result.success
    assert_allclose(result.x, [0.5, 0.25] if bounds else [1, 1], atol=1e-5)
    assert np.diff(result.history["fun"]).max() <= 0


@pytest.mark.parametrize("preconditioned", [False, True])
def test_products_alone_find_a_large_active_set(preconditioned):
    p = problems.torsion(150)
    a, b = p.hess(p.x0), -p.jac(p.x0)
    result = minimize(
        quadratic(a, b),
        p.x0,
        jac=True,
        hessp=lambda x, v: a @ v,
        bounds=p.bounds,
        tol=1e-9,
        linear_solver=LinearSolver(preconditioner=sp.eye_array(b.size) if preconditioned else None),
    )
    assert_stationary(a, b, result.x, p.bounds.lb, p.bounds.ub, 1e-9)


@newton_methods
@pytest.mark.parametrize(("dimensions", "side", "iterative"), [(2, 160, False), (3, 30, True)])
def test_the_cheaper_of_iterating_and_factoring(
    method, dimensions, side, iterative, without_multigrid
):
    line = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    a = sp.csr_array(reduce(sp.kronsum, [line] * dimensions))
    b = np.full(a.shape[0], 8 / side**2)
    result = minimize(
        quadratic(a, b), 0 * b, (), method, True, lambda x: a, bounds=(-1, 0.3), tol=1e-9
    )
    assert_stationary(a, b, result.x, -1, 0.3, 1e-9)
    assert (result.linear_solver == "krylov") == iterative


@pytest.mark.parametrize("side", range(44, 52))
def test_cancellation_in_the_objective_does_not_stall_the_search(side):
    a = side**2 * laplacian(side) @ laplacian(side)
    t = (np.arange(1, side + 1) / (side + 1) - 0.5) ** 2
    dome = 0.3 - 3 * np.add.outer(t, t).ravel()
    settings = {"jac": True, "hessp": lambda x, v: a @ v, "bounds": (dome, np.inf), "tol": 1e-9}
    result = minimize(quadratic(a, 0), np.maximum(dome, 0), **settings)
    assert_stationary(a, 0, result.x, dome, np.inf, 1e-9)


@pytest.mark.parametrize("method", ["auto", "projected-newton"])
def test_products_follow_negative_curvature_along_a_stiff_ring(method):
    def both(x):
        return x[0] + 1e5 * (x @ x - 1) ** 2, [1, 0] + 4e5 * (x @ x - 1) * x

    def hessp(x, v):
        return 4e5 * ((x @ x - 1) * v + 2 * (x @ v) * x)

    result = minimize(both, [1.1, 0.1], (), method, True, hessp=hessp, maxiter=600)
    assert result.success
    assert_allclose(result.x, [-1, 0], atol=1e-4)


@newton_methods
@matrix_or_products
@pytest.mark.parametrize("pair", [(0.3, 0.1 + 0.2), (1e9, 1e9 + 2e-6), (0, 1e-310)])
def test_bounds_that_differ_by_rounding(method, given, pair):
    centre = np.array([3, pair[0] + 1])
    result = minimize(
        lambda x: ((x - centre) @ (x - centre), 2 * (x - centre)),
        [0, pair[0]],
        jac=True,
        bounds=[(-5, 5), pair],
        method=method,
        **second_derivatives(given, lambda x: 2 * np.eye(2)),
    )
    assert result.success
    assert_allclose(result.x, [3, pair[1]], rtol=0, atol=1e-6)


@newton_methods
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_products_that_are_not_finite(method, value):
    settings = {"jac": True, "hessp": lambda x, v: np.full(2, value), "bounds": (0, 5)}
    result = minimize(quadratic(np.eye(2), 3), [1, 2], method=method, **settings)
    assert result.success == (np.abs(result.x - 3).max() <= 1e-6)


@matrix_or_products
@pytest.mark.parametrize("globalise", [False, True])
@pytest.mark.parametrize("multiplier", [1, 1e5])
def test_affine_newton_keeps_its_rate_on_large_problems(given, globalise, multiplier):
    a = sp.diags_array([-1, 2.5, -1], offsets=[-1, 0, 1], shape=(3000, 3000), dtype=float)
    solution = np.resize([0.5, 0, 0], 3000)
    b = a @ solution - np.resize([0, multiplier, 0], 3000)
    result = minimize(
        quadratic(a, b),
        solution + 0.003,
        jac=True,
        bounds=(0, 1),
        method="affine-newton",
        tol=1e-11,
        options={"globalise": globalise},
        **second_derivatives(given, lambda x: a),
    )
    assert result.success and result.nit <= 5
    assert_allclose(result.x, solution, atol=1e-10)


def test_affine_newton_does_not_crawl_through_double_wells():
    a = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(1000, 1000))
    result = minimize(
        lambda x: (x @ (a @ x) / 2 + np.sum((x * x - 1) ** 2) / 4, a @ x + x**3 - x),
        np.random.default_rng(0).uniform(-0.1, 0.1, 1000),
        jac=True,
        hessp=lambda x, v: a @ v + (3 * x * x - 1) * v,
        bounds=(-0.9, 2),
        method="affine-newton",
        maxiter=600,
    )
    assert_stationary(a, result.x - result.x**3, result.x, -0.9, 2, 1e-6)


def test_affine_newton_from_a_gap_that_overflows_the_barrier():
    a, b = np.array([[2.0, 1.0], [1.0, 2.0]]), np.array([-5.0, 2.0])
    result = minimize(
        quadratic(a, b), [1e-320, 9], (), "affine-newton", True, lambda x: a, bounds=(0, None)
    )
    assert result.success
    assert_allclose(result.x, [0, 1], atol=1e-6)


def test_projected_interior_takes_a_warm_start():
    p = problems.torsion(20)
    a, b = p.hess(p.x0), -p.jac(p.x0)
    settings = {"jac": True, "hess": p.hess, "bounds": p.bounds, "method": "projected-interior"}
    cold = minimize(quadratic(a, b), p.x0, tol=1e-9, **settings)
    warm = minimize(quadratic(a, 1.0001 * b), p.x0, tol=1e-9, warm_start=cold, **settings)
    assert_stationary(a, 1.0001 * b, warm.x, p.bounds.lb, p.bounds.ub, 1e-9)
    assert warm.success


def test_rounding_from_terms_that_cancel_does_not_stop_newton():
    """The terms are of size n and f is near 0, so no multiple of f covers its rounding."""
    n = 5000

    def fun(x):
        return np.cumsum((x[:-1] ** 2 + x[-1] ** 2) ** 2)[-1] + np.cumsum(3 - 4 * x[:-1])[-1]

    def jac(x):
        sums = 4 * (x[:-1] ** 2 + x[-1] ** 2)
        return np.append(sums * x[:-1] - 4, sums.sum() * x[-1])

    def hess(x):
        own = 12 * x[:-1] ** 2 + 4 * x[-1] ** 2
        last = np.sum(4 * x[:-1] ** 2 + 12 * x[-1] ** 2)
        edge = sp.csr_array(8 * x[-1] * x[None, :-1])
        return sp.block_array([[sp.diags_array(own), edge.T], [edge, np.array([[last]])]])

    result = minimize(fun, np.ones(n), jac=jac, hess=hess)
    assert result.success and np.abs(jac(result.x)).max() <= 1e-6
