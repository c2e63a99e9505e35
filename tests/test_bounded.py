"""`minimize` with bounds: the papers' results, and inputs that trip other solvers."""

import tracemalloc
from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der, rosen_hess

from sparsebox import LinearSolver, Status, minimize, problems
from sparsebox.problems.grids import laplacian

NEWTON = ["auto", "projected-newton", "affine-newton", "projected-interior"]
every_method = pytest.mark.parametrize(
    "method", [*NEWTON, "ubopt", "projected-gradient", "interior-gradient"]
)
newton_methods = pytest.mark.parametrize("method", NEWTON)


@every_method
@pytest.mark.parametrize("jac", [None, rosen_der])
def test_fixed_variable(method, jac):
    result = minimize(rosen, [2, 2, 2], jac=jac, bounds=[(0, 10), (0, 10), (2, 2)], method=method)
    assert result.success
    assert_allclose(result.x, [1.188614, 1.413597, 2], atol=2e-6)


@every_method
@pytest.mark.parametrize("start", [30, 0])
def test_infinite_on_the_bound(method, start):
    with np.errstate(divide="ignore"):
        result = minimize(
            lambda x: x - 10 * np.log(x),
            start,
            jac=lambda x: 1 - 10 / x,
            bounds=(0, None),
            method=method,
        )
    assert_allclose(result.x, 10, rtol=1e-4)


@every_method
def test_already_optimal(method):
    result = minimize(lambda x: (-x[0], [-1, 0]), [1, 0], jac=True, bounds=(-1, 1), method=method)
    assert result.success and (result.nit, result.nfev) == (0, 1)
    assert_array_equal(result.bound_multipliers, [1, 0])


@every_method
def test_narrow_box(method):
    box = [(0.5e-12, 1.5e-12)]
    assert minimize(lambda x: 1e12 * x, 1e-12, bounds=box, method=method).x == 0.5e-12
    inner = minimize(lambda x: (1e12 * x - 1.2) ** 2, 0.7e-12, bounds=box, method=method)
    assert_allclose(inner.x, 1.2e-12, rtol=1e-6)


@every_method
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_of_x(method, unit):
    result = minimize(
        lambda x: np.sum(np.cosh(x / unit - [2, -1])),
        [5 * unit, 5 * unit],
        jac=lambda x: np.sinh(x / unit - [2, -1]) / unit,
        hess=lambda x: np.diag(np.cosh(x / unit - [2, -1])) / unit**2,
        bounds=(0, 50 * unit),
        method=method,
    )
    assert result.success
    assert_allclose(result.x / unit, [2, 0], atol=1e-4)


@every_method
def test_tiny_objective_from_a_far_start(method):
    result = minimize(lambda x: 1e-9 * (np.exp(x) - 2 * x), 18, method=method)
    assert_allclose(result.x, np.log(2), atol=1e-4)


@every_method
def test_unbounded(method):
    result = minimize(lambda x: -x, 1, jac=lambda x: [-1], bounds=(0, None), method=method)
    assert result.status is Status.UNBOUNDED


@every_method
def test_wrong_gradient_is_no_success(method):
    result = minimize(lambda x: x @ x, [1, 2], jac=lambda x: -2 * x - 1, method=method)
    assert not result.success and result.fun <= 5


@pytest.mark.parametrize("start", [[0.5, 0], [0, 0]])
@pytest.mark.parametrize(
    "second", [{"hess": lambda x: np.diag([2, -2])}, {"hessp": lambda x, v: [2, -2] * v}]
)
def test_saddle_from_a_symmetric_start(start, second):
    result = minimize(
        lambda x: x[0] ** 2 - x[1] ** 2, start, jac=lambda x: [2, -2] * x, bounds=(-1, 1), **second
    )
    assert result.success and result.fun == pytest.approx(-1)


@newton_methods
@pytest.mark.parametrize("given", ["hess", "hessp", "hess_sparsity", "triangle"])
def test_ways_to_give_the_hessian(method, given):
    p = problems.torsion(50)
    a = p.hess(p.x0)
    second = {"hess": p.hess, "hessp": lambda x, v: a @ v, "hess_sparsity": sp.triu(a)}
    settings = {"hess": lambda x: sp.tril(a)} if given == "triangle" else {given: second[given]}
    result = minimize(p.fun, p.x0, jac=p.jac, bounds=p.bounds, method=method, tol=1e-9, **settings)
    x, g = result.x, p.jac(result.x)
    assert result.success and result.nit < 100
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


def wood(x):
    a, b, c, d = x
    pairs = 100 * (b - a * a) ** 2 + (1 - a) ** 2 + 90 * (d - c * c) ** 2 + (1 - c) ** 2
    return pairs + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2


def wood_gradient(x):
    return np.array([wood(x + 1e-100j * unit).imag for unit in np.eye(4)]) * 1e100


def wood_hessian(x):
    a, b, c, d = x
    diagonal = [1200 * a * a - 400 * b + 2, 220.2, 1080 * c * c - 360 * d + 2, 200.2]
    upper = sp.coo_array(([-400 * a, 19.8, -360 * c], ([0, 1, 2], [1, 3, 3])), shape=(4, 4))
    return sp.diags_array(diagonal) + upper + upper.T


PAPER = {
    "rosenbrock": (rosen, rosen_der, rosen_hess, [0.999] * 2, (0, 1)),
    "wood": (wood, wood_gradient, wood_hessian, [1.001] * 4, ([1, 1, 1, 0.99], 3)),
}


def affine_iterates(name, **options):
    fun, jac, hess, start, bounds = PAPER[name]
    points = [np.array(start)]
    result = minimize(
        fun,
        start,
        method="affine-newton",
        jac=jac,
        hess=hess,
        bounds=bounds,
        tol=1e-13,
        callback=lambda intermediate_result: points.append(intermediate_result.x),
        options=options,
    )
    return np.array(points), result


@pytest.mark.parametrize("globalise", [False, True])
def test_table_3(globalise):
    points, _ = affine_iterates("rosenbrock", globalise=globalise)
    residuals = [np.linalg.norm(rosen_der(x)) for x in points[:3]]
    assert_allclose(residuals, [4.481984e-01, 2.245015e-04, 1.587703e-10], rtol=1e-3)


@pytest.mark.parametrize("globalise", [False, True])
@pytest.mark.parametrize("rho", ["rho1", "rho2"])
@pytest.mark.parametrize(("name", "degenerate"), [("rosenbrock", [0, 1]), ("wood", [0, 1, 2])])
def test_identification_is_quadratic(name, degenerate, rho, globalise):
    points, result = affine_iterates(name, identification=rho, globalise=globalise)
    assert np.linalg.norm(points[:5] - 1, axis=1).min() <= 1e-12
    assert_array_equal(result.degenerate, degenerate)


@pytest.mark.parametrize("name", PAPER)
def test_coleman_li_is_linear_and_heinkenschloss_is_not(name):
    errors = np.linalg.norm(
        affine_iterates(name, scaling="coleman-li", globalise=False)[0] - 1, axis=1
    )
    assert_allclose(errors[6:25] / errors[5:24], 0.5, atol=0.01)
    points, _ = affine_iterates(name, scaling="heinkenschloss", globalise=False)
    assert np.linalg.norm(points[:10] - 1, axis=1).min() <= 1e-12


def test_projected_search_saves_iterations():
    p = problems.torsion(20)
    counts = [
        minimize(
            p.fun,
            p.x0,
            (),
            "projected-interior",
            p.jac,
            p.hess,
            bounds=p.bounds,
            options={"projected": projected},
        ).nit
        for projected in (True, False)
    ]
    assert counts[0] < counts[1] < 100


def test_no_vector_is_allocated_per_iteration():
    n = 300_000
    weights, out, peaks = np.linspace(1, 1000, n), np.empty(n), []

    def both(x):
        x -= 1
        np.multiply(weights, x, out=out)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.reset_peak()
        return 0.5 * float(out @ x), out

    settings = {"jac": True, "bounds": (0, np.resize([0.5, 2.0], n)), "maxiter": 30, "tol": 0}
    minimize(both, np.zeros(n), **settings)  # so that compilation is not traced
    peaks.clear()
    tracemalloc.start()
    minimize(both, np.zeros(n), **settings)
    tracemalloc.stop()
    assert len(peaks) > 30 and np.ptp(peaks[12:]) < n


def test_a_function_may_keep_its_argument():
    seen = []
    minimize(lambda x: seen.append((x[1:], x[1:].copy())) or rosen(x), [0, 0], jac=rosen_der)
    assert len(seen) > 10 and all(np.array_equal(*pair) for pair in seen)


@pytest.mark.parametrize("bounds", [None, (-2, [0.5, 2])])
def test_a_steep_curved_valley_takes_few_iterations(bounds):
    def both(x):
        off = x[1] - x[0] ** 2
        return 1e8 * off**2 + (1 - x[0]) ** 2, [2 * (x[0] - 1) - 4e8 * off * x[0], 2e8 * off]

    def hess(x):
        return [[2 + 4e8 * (3 * x[0] ** 2 - x[1]), -4e8 * x[0]], [-4e8 * x[0], 2e8]]

    settings = {"jac": True, "hess": hess, "bounds": bounds, "maxiter": 300}
    result = minimize(both, [-1.2, 1], **settings)
    assert result.success
    assert_allclose(result.x, [0.5, 0.25] if bounds else [1, 1], atol=1e-5)
    assert np.diff(result.history["fun"]).max() <= 0
    assert not minimize(both, [-1.2, 1], method="projected-newton", **settings).success


def quadratic(a, b):
    return lambda x: (x @ (0.5 * (a @ x) - b), a @ x - b)


def assert_stationary(a, b, x, lb, ub, tol):
    assert np.abs(np.clip(a @ x - b, x - ub, x - lb)).max() <= tol


@pytest.mark.parametrize("preconditioned", [False, True])
def test_products_alone_move_an_active_set_far_in_one_step(preconditioned):
    p, products = problems.torsion(150), []
    a, b = p.hess(p.x0), -p.jac(p.x0)
    result = minimize(
        quadratic(a, b),
        p.x0,
        jac=True,
        hessp=lambda x, v: products.append(1) or a @ v,
        bounds=p.bounds,
        tol=1e-9,
        linear_solver=LinearSolver(preconditioner=sp.eye_array(b.size) if preconditioned else None),
    )
    assert_stationary(a, b, result.x, p.bounds.lb, p.bounds.ub, 1e-9)
    assert result.nit <= 8 and len(products) <= 6 * 150


@newton_methods
@pytest.mark.parametrize(("dimensions", "side", "iterative"), [(2, 160, False), (3, 30, True)])
def test_the_cheaper_of_iterating_and_factoring(method, dimensions, side, iterative):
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
    assert result.nfev < 200


@pytest.mark.parametrize("method", ["auto", "projected-newton"])
def test_products_follow_negative_curvature_along_a_stiff_ring(method):
    def both(x):
        return x[0] + 1e5 * (x @ x - 1) ** 2, [1, 0] + 4e5 * (x @ x - 1) * x

    def hessp(x, v):
        return 4e5 * ((x @ x - 1) * v + 2 * (x @ v) * x)

    result = minimize(both, [1.1, 0.1], (), method, True, hessp=hessp, maxiter=600)
    assert result.success
    assert_allclose(result.x, [-1, 0], atol=1e-4)


def second_derivatives(given, hess):
    return {"hess": hess} if given == "hess" else {"hessp": lambda x, v: hess(x) @ v}


matrix_or_products = pytest.mark.parametrize("given", ["hess", "hessp"])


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


def test_differences_between_adjacent_bounds():
    bounds = [(-5, 5), (1e12, np.nextafter(1e12, 2e12))]
    result = minimize(lambda x: (x[0] - 3) ** 2 - (x[1] - 1e12), [0, 1e12], bounds=bounds)
    assert result.success and result.x[1] == bounds[1][1]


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
    assert result.nit <= 10
    assert_allclose(result.x, [0, 1], atol=1e-6)


def test_projected_interior_gains_from_a_warm_start():
    p = problems.torsion(20)
    a, b = p.hess(p.x0), -p.jac(p.x0)
    settings = {"jac": True, "hess": p.hess, "bounds": p.bounds, "method": "projected-interior"}
    cold = minimize(quadratic(a, b), p.x0, tol=1e-9, **settings)
    warm = minimize(quadratic(a, 1.0001 * b), p.x0, tol=1e-9, warm_start=cold, **settings)
    assert_stationary(a, 1.0001 * b, warm.x, p.bounds.lb, p.bounds.ub, 1e-9)
    assert warm.nit <= cold.nit / 2
