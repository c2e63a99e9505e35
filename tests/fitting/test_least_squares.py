"""`least_squares` against SciPy's."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose

from sparsebox import Status, least_squares, root

TIMES = np.linspace(0, 3, 40)
DATA = 2 * np.exp(-1.3 * TIMES) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=40)


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2] - DATA


@pytest.mark.parametrize("method", ["auto", "affine-trust-region"])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, [5, 1, 5])])
def test_curve_fit(method, bounds):
    expected = scipy.optimize.least_squares(
        decay, [1, 0.5, 0], bounds=bounds, gtol=1e-12, ftol=1e-14
    )
    result = least_squares(decay, [1, 0.5, 0], bounds=bounds, method=method)
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-5)
    assert result.cost == pytest.approx(expected.cost)
    assert_allclose(result.grad, expected.grad, atol=1e-4)


def test_large_residual():
    t = np.arange(1, 21) / 5

    def brown_dennis(x):
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = least_squares(brown_dennis, [25, 5, -5, -1], jac="cs")
    assert result.success and 2 * result.cost == pytest.approx(85822.2016)


def test_a_minimum_that_whole_gauss_newton_steps_overshoot():
    """Near x = 0 a whole step multiplies the error by -2, and a half step by -1/2."""
    result = least_squares(
        lambda x: np.append(x + 1, -2 * x**2 + x - 1),
        [1.0],
        jac="cs",
        method="affine-trust-region",
        tol=1e-12,
    )
    assert result.success
    assert_allclose(result.x, 0, atol=1e-12)


def test_underdetermined():
    result = least_squares(lambda x: [x @ x - 1], np.full(5, 3.0), bounds=(0.1, 9))
    assert result.success and result.x @ result.x == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("exact", [True, False])
def test_sparse_bounded_fit(exact):
    n = 5000
    signal = np.exp(np.sin(np.linspace(0, 30, n)) + 0.1 * np.random.default_rng(0).normal(size=n))
    smooth = 3 * sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))

    def jac(x):
        return sp.vstack([sp.diags_array(np.exp(x)), smooth])

    result = least_squares(
        lambda x: np.append(np.exp(x) - signal, smooth @ x),
        np.zeros(n),
        jac if exact else None,
        (-0.8, 0.8),
    )
    x, gradient = result.x, jac(result.x).T @ result.fun
    assert result.success and result.nfev < n
    assert np.abs(np.clip(gradient, x - 0.8, x + 0.8)).max() <= 1.1e-6


def test_root_does_not_take_a_fit_for_a_root():
    with np.errstate(all="ignore"):
        assert root(decay, [1, 0.5, 0]).status is Status.NOT_A_ROOT


def test_a_free_gauge_needs_one_analysis():
    """A long chain of bars with measured lengths and bends may lie anywhere, at any angle."""
    n, rng = 3000, np.random.default_rng(0)
    i = np.r_[np.arange(n - 1), np.arange(n - 2), np.arange(n - 3)]
    j = i + np.repeat([1, 2, 3], [n - 1, n - 2, n - 3])
    truth = np.column_stack([np.arange(n) / 2, np.arange(n) % 2])
    lengths = np.linalg.norm(truth[j] - truth[i], axis=1) + 0.01 * rng.standard_normal(i.size)

    def residual(x):
        return np.linalg.norm(x.reshape(n, 2)[j] - x.reshape(n, 2)[i], axis=1) - lengths

    def jacobian(x):
        along = (x.reshape(n, 2)[j] - x.reshape(n, 2)[i]) / (residual(x) + lengths)[:, None]
        columns = np.column_stack([2 * i, 2 * i + 1, 2 * j, 2 * j + 1]).ravel()
        return sp.csr_array(
            (np.hstack([-along, along]).ravel(), columns, 4 * np.arange(i.size + 1))
        )

    result = least_squares(residual, truth.ravel(), jacobian)
    assert result.success and sum(stage["analyses"] for stage in result.stages) <= 1
    assert np.abs(jacobian(result.x).T @ residual(result.x)).max() <= 1e-6
