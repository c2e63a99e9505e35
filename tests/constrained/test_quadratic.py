"""Convex quadratic programs take Mehrotra's steps, and anything else falls back."""

import numpy as np
import pytest
import scipy.sparse as sp

from sparsebox import LinearConstraint, Status, minimize

N = 300
RNG = np.random.default_rng(0)
ROWS = sp.csr_array(sp.random_array((N // 3, N), density=0.02, rng=0) + sp.eye_array(N // 3, N))
SIDES, COST = ROWS @ RNG.uniform(0, 1, N), RNG.normal(size=N)
LINKS = sp.random_array((N // 2, N), density=0.01, rng=1)


def solve(fun, jac, hess, sides=SIDES, **settings):
    rows = LinearConstraint(ROWS, sides, sides)
    return minimize(
        fun, np.zeros(N), jac=jac, hess=hess, bounds=(0, 5), constraints=rows, **settings
    )


def quadratic(h):
    return lambda x: x @ (h @ x) / 2 + COST @ x, lambda x: h @ x + COST, lambda x: h


def assert_stationary(result, fun, jac):
    x, slopes = result.x, jac(result.x) + ROWS.T @ result.multipliers[0]
    assert result.success and result.fun == fun(x)
    assert np.abs(ROWS @ x - SIDES).max() <= 1e-6
    assert np.abs(np.clip(slopes, x - 5, x)).max() <= 1e-3


@pytest.mark.parametrize("h", [sp.eye_array(N), sp.csr_array((N, N)), LINKS.T @ LINKS])
def test_a_convex_program_needs_one_analysis_and_few_evaluations(h):
    fun, jac, hess = quadratic(h)
    result = solve(fun, jac, hess)
    assert_stationary(result, fun, jac)
    assert [stage["analyses"] for stage in result.stages] == [1] and result.nhev <= 3
    assert len(result.history["fun"]) == result.nit + 1


def test_an_indefinite_matrix_with_a_positive_diagonal_falls_back():
    h = sp.diags_array([5.0, 1.0, 5.0], offsets=[-1, 0, 1], shape=(N, N), format="csr")
    fun, jac, hess = quadratic(h)
    result = solve(fun, jac, hess)
    assert_stationary(result, fun, jac)
    assert result.stages[0]["reason"].startswith("the Hessian is indefinite")


def test_an_objective_that_is_quadratic_only_near_its_start_falls_back():
    def fun(x):
        return COST @ x + np.sum(x**2 / 2 + np.maximum(x - 0.5, 0) ** 3)

    def jac(x):
        return COST + x + 3 * np.maximum(x - 0.5, 0) ** 2

    result = solve(fun, jac, lambda x: sp.diags_array(1 + 6 * np.maximum(x - 0.5, 0)))
    assert_stationary(result, fun, jac)
    assert result.stages[0]["reason"] == "f is not quadratic"


@pytest.mark.parametrize("maxiter", [1, 2, 3])
def test_a_limit_returns_a_point_that_was_evaluated(maxiter):
    fun, jac, hess = quadratic(sp.eye_array(N))
    result = solve(fun, jac, hess, maxiter=maxiter)
    assert result.nit == maxiter and result.x.any() and result.fun == fun(result.x)


def test_contradictory_rows_are_named():
    result = solve(*quadratic(sp.eye_array(N)), sides=np.append(-1.0, SIDES[1:]))
    assert result.status is Status.INFEASIBLE and 0 in result.conflict
