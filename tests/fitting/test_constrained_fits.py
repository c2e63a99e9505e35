"""`least_squares` and `lsq_linear` with general constraints."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint, isotonic_regression
from scipy.sparse.linalg import aslinearoperator

import sparsebox
from sparsebox import Status

SLOPES = {
    "linear": lambda r: r,
    "huber": lambda r: np.clip(r, -1, 1),
    "soft_l1": lambda r: r / np.sqrt(1 + r**2),
    "cauchy": lambda r: r / (1 + r**2),
    "arctan": lambda r: r / (1 + r**4),
}


def noisy_step(n, seed=0):
    return np.tanh(np.linspace(-4, 4, n)) + 0.3 * np.random.default_rng(seed).standard_normal(n)


def increasing(n):
    steps = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    return LinearConstraint(steps.tocsr(), 0, np.inf)


def total(n, value=1.0):
    return LinearConstraint(np.ones((1, n)), value, value)


@pytest.mark.parametrize("n", [2, 30, 3000])
def test_a_monotone_fit_is_the_isotonic_regression(n):
    b = noisy_step(n)
    result = sparsebox.lsq_linear(sp.eye_array(n), b, constraints=increasing(n), tol=1e-11)
    assert result.success
    np.testing.assert_allclose(result.x, isotonic_regression(b).x, atol=1e-5)
    np.testing.assert_allclose([result.fun, result.grad], [result.x - b] * 2, atol=1e-14)
    assert result.cost == pytest.approx(0.5 * np.sum((result.x - b) ** 2))


@pytest.mark.parametrize("form", [sp.csr_array, lambda a: a.toarray(), aslinearoperator])
@pytest.mark.parametrize("n", [5, 700])
def test_shares_that_sum_to_one(form, n):
    b = noisy_step(n)
    result = sparsebox.lsq_linear(form(sp.eye_array(n)), b, (0, np.inf), constraints=total(n))
    assert result.success
    assert result.x.sum() == pytest.approx(1, abs=1e-5)
    np.testing.assert_allclose(result.x, np.maximum(b - result.multipliers[0], 0), atol=1e-4)
    assert result.active_mask[b.argmin()] == -1
    assert result.active_mask[b.argmax()] == 0


def test_a_dense_row_fills_nothing():
    """A^T A would have 10^9 entries."""
    n = 32_000
    a, b = sp.vstack([sp.eye_array(n), np.ones((1, n))]), np.append(noisy_step(n), 3.0)
    rows = increasing(n)
    result = sparsebox.lsq_linear(a, b, constraints=rows)
    assert result.success
    assert np.abs(a.T @ (a @ result.x - b) + rows.A.T @ result.multipliers[0]).max() < 1e-5


@pytest.mark.parametrize("loss", SLOPES)
def test_robust_losses(loss):
    n, rng = 500, np.random.default_rng(1)
    b, rows = noisy_step(n) + (rng.random(n) < 0.1) * rng.normal(0, 10, n), increasing(n)
    result = sparsebox.least_squares(lambda x: x - b, np.zeros(n), constraints=rows, loss=loss)
    assert result.success
    steps, y = np.diff(result.x), result.multipliers[0]
    assert np.abs(SLOPES[loss](result.x - b) + rows.A.T @ y).max() < 1e-4
    assert min(steps.min(), -y.max(), -np.abs(steps * y).max()) > -1e-5
    np.testing.assert_array_equal(result.fun, result.x - b)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("pairs", [3, 400])
@pytest.mark.parametrize("unit", [1e-5, 1.0, 1e5])
def test_the_nearest_points_on_circles(order, pairs, unit):
    b = np.random.default_rng(2).uniform(0.5, 2, (2, pairs))

    def slopes(x):
        return sp.hstack([sp.diags_array(2 * part) for part in x.reshape(2, -1)])

    derivatives = [slopes, lambda x, y: sp.diags_array(2 * np.tile(y, 2))][:order]
    circles = NonlinearConstraint(lambda x: (x.reshape(2, -1) ** 2).sum(0), 1, 1, *derivatives)
    jac = (lambda x: unit * sp.eye_array(b.size)) if order else None
    result = sparsebox.least_squares(
        lambda x: unit * (x - b.ravel()), np.ones(b.size), jac, constraints=circles
    )
    assert result.success
    np.testing.assert_allclose(result.x, (b / np.hypot(*b)).ravel(), atol=1e-4)


@pytest.mark.parametrize("n", [1, 600])
def test_a_residual_so_large_that_gauss_newton_steps_diverge(n):
    result = sparsebox.least_squares(
        lambda x: np.append(x + 1, -2 * x**2 + x - 1),
        np.linspace(1, 2, n),
        lambda x: sp.vstack([sp.eye_array(n), sp.diags_array(1 - 4 * x)]),
        constraints=LinearConstraint(np.ones((1, n)), -n, n),
    )
    assert result.success
    assert result.nit < 30
    np.testing.assert_allclose(result.x, 0, atol=1e-5)


def test_an_ill_conditioned_polynomial_fit():
    t = np.linspace(0, 1, 100)
    a, b = np.vander(t, 14), np.sin(9 * t) + 0.01 * np.random.default_rng(0).normal(size=100)
    result = sparsebox.lsq_linear(a, b, constraints=LinearConstraint(a[:1], 0, 0))
    assert result.success
    assert result.cost == pytest.approx(np.linalg.lstsq(a[:, :-1], b)[1][0] / 2, rel=1e-5)


def test_an_interrupt_in_the_last_jacobian_leaves_a_fits_result():
    b, calls, last = noisy_step(6), [], None

    def misfit(x):
        calls.append(x)
        if len(calls) == last:
            raise KeyboardInterrupt
        return x - b

    last = sparsebox.least_squares(misfit, np.zeros(6), constraints=total(6)).nfev
    calls.clear()
    with pytest.raises(KeyboardInterrupt) as caught:
        sparsebox.least_squares(misfit, np.zeros(6), constraints=total(6))
    result = caught.value.result
    np.testing.assert_array_equal(result.fun, result.x - b)
    assert result.cost == pytest.approx(0.5 * result.fun @ result.fun)


def test_constraints_that_cannot_hold():
    result = sparsebox.lsq_linear(np.eye(4), np.arange(4), (1, 2), constraints=total(4))
    assert result.status is Status.INFEASIBLE


@pytest.mark.parametrize(
    "limit", [{"max_nfev": 1}, {"max_nfev": 9}, {"maxiter": 1}, {"max_time": 0}]
)
def test_a_limit_leaves_the_residuals_at_x(limit):
    b, calls = np.exp(noisy_step(20)), []

    def misfit(x):
        calls.append(x)
        return np.exp(x) - b

    result = sparsebox.least_squares(misfit, np.zeros(20), constraints=increasing(20), **limit)
    assert not result.success
    assert len(calls) <= result.nfev <= limit.get("max_nfev", np.inf)
    np.testing.assert_array_equal(result.fun, np.exp(result.x) - b)


def test_the_callback_and_a_warm_start():
    b, seen, rows = noisy_step(12).reshape(3, 4), [], increasing(12)
    problem = lambda x: (x - b).ravel(), np.zeros((3, 4))
    cold = sparsebox.least_squares(*problem, constraints=rows, callback=seen.append)
    assert cold.x.shape == cold.grad.shape == cold.active_mask.shape == (3, 4)
    assert len(seen) == cold.nit
    for step in seen:
        np.testing.assert_array_equal(step.fun, (step.x - b).ravel())
    warm = sparsebox.least_squares(*problem, constraints=rows, warm_start=cold)
    assert warm.success
    assert warm.nit < cold.nit


def test_a_method_for_bounds_is_refused():
    with pytest.raises(ValueError, match="takes bounds only"):
        sparsebox.lsq_linear(np.eye(2), [1, 1], constraints=total(2), method="ubopt")


@pytest.mark.parametrize("jac", [None, "jax"])
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
def test_sensitivities_agree_with_solving_again(jac, loss):
    if jac:
        pytest.importorskip("jax").config.update("jax_enable_x64", True)
    p = np.array([0.9, 0.2, 1.4, 2.0, -1.0, 3.0])

    def misfit(x, p):
        return x + 0.1 * x**3 - p[:5]

    def arguments(p):
        balance = {"type": "eq", "fun": lambda x, p: x.sum() - p[5], "args": (p,), "jac": jac}
        order = LinearConstraint([[-1, 1, 0, 0, 0], [0, -1, 1, 0, 0]], 0, np.inf)
        return {"constraints": [balance, order], "bounds": (0, np.inf), "loss": loss, "jac": jac}

    def solve(p):
        return sparsebox.least_squares(misfit, np.ones(5), args=(p,), tol=1e-9, **arguments(p))

    slopes = sparsebox.sensitivity(sparsebox.least_squares, misfit, solve(p), p, **arguments(p))
    dp, h = np.random.default_rng(3).standard_normal(6), 1e-3
    expected = (solve(p + h * dp).x - solve(p - h * dp).x) / (2 * h)
    np.testing.assert_allclose(slopes @ dp, expected, atol=1e-4)
    assert slopes.active_rows.tolist() == [True, True, False]
    assert (slopes.T @ expected) @ dp == pytest.approx(expected @ (slopes @ dp))
    with pytest.raises(ValueError, match="multipliers"):
        sparsebox.sensitivity(sparsebox.least_squares, misfit, solve(p), p)
