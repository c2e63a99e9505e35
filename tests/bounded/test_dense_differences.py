"""From gradients alone, `auto` shares its work with Newton's method on a dense estimate."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, rosen, rosen_der

import sparsebox
from sparsebox.derivatives.symmetric import DENSE_ON_REQUEST_UP_TO


def planted(seed, n, digits):
    """A dense QP on x >= 0, as a function that gives value and gradient, and its minimiser."""
    rng = np.random.default_rng(seed)
    q = np.linalg.qr(rng.normal(size=(n, n)))[0]
    h = q * np.logspace(0, -digits, n) @ q.T
    held = rng.random(n) < (0.3 if seed % 2 else 0.0)
    answer, push = rng.uniform(0.5, 2, n) * ~held, held * rng.uniform(0.01, 1, n)

    def both(x):
        g = h @ (x - answer)
        return (x - answer) @ g / 2 + push @ x, g + push

    return both, answer


@pytest.mark.parametrize(("seed", "n"), [(1, 40), (0, 70), (2, 100), (3, 150)])
def test_an_ill_conditioned_qp_is_solved_accurately(seed, n):
    both, answer = planted(seed, n, digits=7)
    result = sparsebox.minimize(both, np.ones(n), jac=True, bounds=Bounds(0, np.inf))
    assert result.success
    assert_allclose(result.x, answer, atol=1e-3)


@pytest.mark.parametrize(("n", "digits"), [(100, 1), (DENSE_ON_REQUEST_UP_TO + 1, 3)])
def test_an_easy_or_large_problem_gets_no_dense_hessian(n, digits):
    both, answer = planted(0, n, digits)
    result = sparsebox.minimize(both, np.ones(n), jac=True, bounds=Bounds(0, np.inf))
    assert result.success and result.nhev == 0
    assert_allclose(result.x, answer, atol=1e-2)


def test_quasi_newton_steps_resume_where_newton_needs_many():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0]

    def both(x):  # Each step of either method advances only a little along a curved valley.
        return rosen(turn @ x), rosen_der(turn @ x) @ turn

    result = sparsebox.minimize(both, np.resize([-1.2, 0.5], 40) @ turn * 3, jac=True)
    assert result.success and np.abs(both(result.x)[1]).max() < 1e-3
    assert "ubopt" in [stage["method"] for stage in result.stages[1:]]
