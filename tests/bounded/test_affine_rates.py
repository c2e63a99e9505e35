"""The rates of convergence in section 6 of Kanzow and Klug 2004."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen, rosen_der, rosen_hess

from sparsebox import minimize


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
    points, _ = affine_iterates(name, scaling="coleman-li", globalise=False)
    errors = np.linalg.norm(points - 1, axis=1)
    assert_allclose(errors[6:25] / errors[5:24], 0.5, atol=0.01)
    points, _ = affine_iterates(name, scaling="heinkenschloss", globalise=False)
    assert np.linalg.norm(points[:10] - 1, axis=1).min() <= 1e-12
