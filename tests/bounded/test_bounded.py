"""`minimize` with bounds: inputs that trip other solvers."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der

from sparsebox import Status, minimize

GRADIENT_METHODS = ["ubopt", "projected-gradient", "interior-gradient"]
NEWTON_METHODS = ["projected-newton", "affine-newton", "projected-interior"]
every_method = pytest.mark.parametrize("method", ["auto", *GRADIENT_METHODS, *NEWTON_METHODS])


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
    assert not result.success and result.fun <= result.history["fun"][0] == pytest.approx(5)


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
    settings["method"] = "ubopt"
    minimize(both, np.zeros(n), **settings)  # so that compilation is not traced
    peaks.clear()
    tracemalloc.start()
    minimize(both, np.zeros(n), **settings)
    tracemalloc.stop()
    assert len(peaks) > 30 and np.ptp(peaks[12:]) < n


def test_a_function_may_keep_its_argument():
    seen = []

    def fun(x):
        seen.append((x[1:], x[1:].copy()))
        return rosen(x)

    minimize(fun, [0, 0], jac=rosen_der)
    assert len(seen) > 10 and all(np.array_equal(*pair) for pair in seen)


def test_differences_between_adjacent_bounds():
    bounds = [(-5, 5), (1e12, np.nextafter(1e12, 2e12))]
    result = minimize(lambda x: (x[0] - 3) ** 2 - (x[1] - 1e12), [0, 1e12], bounds=bounds)
    assert result.success and result.x[1] == bounds[1][1]


@pytest.mark.parametrize("method", ["interior-gradient", "affine-newton", "projected-interior"])
@pytest.mark.parametrize("tol", [None, 1e-8])
def test_a_start_that_is_optimal_once_it_is_inside(method, tol):
    result = minimize(
        lambda x: np.sum(np.maximum(1005 - x, 0) ** 2),
        np.full(3, 1000.0),
        jac=lambda x: -2 * np.maximum(1005 - x, 0),
        hess=lambda x: np.diag(2.0 * (x < 1005)),
        bounds=(1000, None),
        method=method,
        tol=tol,
    )
    assert result.success and result.x.min() >= 1005
