"""Constraints without a factorisation."""

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.models.gradients import PROBLEMS, circulant, quadratic, solve
from numpy.testing import assert_allclose

from sparsebox import (
    LinearConstraint,
    LinearSolver,
    NonlinearConstraint,
    Status,
    minimize,
    problems,
)


@pytest.mark.parametrize("n", [1000, 12_000])
def test_a_simplex(n):
    seen = []
    result = solve("shares", n, callback=seen.append)
    assert result.success and result.method == "augmented-lagrangian" and len(seen) == result.nit
    x, (y,) = result.x, result.multipliers
    slopes = PROBLEMS["shares"](n)["fun"](x)[1] + y
    assert x.sum() == pytest.approx(1, abs=1e-6) and (x == 0).sum() > n / 4
    assert np.abs(np.minimum(n * x, slopes)).max() <= 1e-4


@pytest.mark.parametrize("unit", [1.0, 1e-18, 1e9])
def test_a_unit_length_at_each_node(unit):
    n, fun = 3000, PROBLEMS["spins"](3000)["fun"]
    result = solve("spins", n, fun=lambda x: tuple(unit * part for part in fun(x)))
    assert result.success and result.method == "augmented-lagrangian"
    (a, b), (ga, gb) = result.x.reshape(2, n), fun(result.x)[1].reshape(2, n)
    assert_allclose(np.hypot(a, b), 1, atol=1e-6)
    assert np.abs(a * gb - b * ga).max() <= 1e-4  # No torque is left.


def blurred_below(n, ceiling=0.3):
    blur = circulant(0.5 + 0.5 / (1 + np.arange(n // 2 + 1)), n)
    target = np.sin(np.arange(n) / 7)
    return quadratic(lambda x: x, target), blur, ceiling


@pytest.mark.parametrize("kind", ["alone", "stacked"])
def test_an_operator_for_a_jacobian(kind):
    fun, blur, ceiling = blurred_below(n := 5000)
    rows = [NonlinearConstraint(blur.dot, -np.inf, ceiling, lambda x: blur)]
    if kind == "stacked":
        rows.append(LinearConstraint(np.ones((1, n)), -0.3 * n, -0.3 * n))
    result = minimize(fun, np.zeros(n), jac=True, constraints=rows)
    assert result.success and not any(stage["factorisations"] for stage in result.stages)
    y, slack = result.multipliers[0], ceiling - blur @ result.x
    slopes = fun(result.x)[1] + blur @ y + sum(result.multipliers[1:])
    assert max(np.abs(slopes).max(), np.abs(np.minimum(y, slack)).max()) <= 1e-5


def test_an_operator_is_refused_by_a_method_that_factors():
    fun, blur, ceiling = blurred_below(1000)
    rows = NonlinearConstraint(blur.dot, -np.inf, ceiling, lambda x: blur)
    with pytest.raises(ValueError, match="not an operator"):
        minimize(fun, np.zeros(1000), jac=True, constraints=rows, method="shifted-interior")


def test_contradictions_end_without_success():
    total = LinearConstraint(sp.csr_array(np.ones((1, 1000))), -1, -1)
    assert solve("shares", 1000, constraints=total).status is Status.INFEASIBLE
    fun, blur, _ = blurred_below(1000)
    rows = NonlinearConstraint(blur.dot, -np.inf, -1, lambda x: blur)
    result = minimize(fun, np.ones(1000), jac=True, bounds=(0, None), constraints=rows)
    assert result.status is Status.STALLED and "violated" in result.message


def test_a_sparse_hessian_leaves_the_lead_to_the_interior_method():
    p = problems.torsion(40)
    volume = LinearConstraint(np.ones((1, p.x0.size)), 100, 100)
    given = {"jac": p.jac, "bounds": p.bounds, "constraints": volume}
    found, memory = (minimize(p.fun, p.x0, hess=h, **given) for h in (None, "limited-memory"))
    assert found.success and found.method == "path-following"
    assert memory.success and memory.nhev == 0 and memory.fun == pytest.approx(found.fun, rel=1e-5)


@pytest.mark.parametrize("near", [0.0, 1e-7, 1.0])
def test_x_does_not_fall_into_a_sphere(near):
    n, stiffness = 600, circulant(np.linspace(50, 60, 301), 600)
    x0 = np.ones(n) + near * np.random.default_rng(0).standard_normal(n)
    sphere = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x)
    fun = quadratic(stiffness.dot, np.zeros(n))
    result = minimize(fun, x0 / np.linalg.norm(x0), jac=True, constraints=sphere, maxiter=600)
    assert result.success and result.fun == pytest.approx(25, rel=1e-6)


def test_a_saddle_on_a_bound_is_left():
    n, smooth = 600, circulant(1 + 1 / (1 + np.arange(301)), 600)
    first = np.eye(1, n)[0]
    fun = quadratic(lambda x: (1 - first) * (smooth @ (x - first * x)) - 200 * first * x, 0 * first)
    total = LinearConstraint(1 - first, 30, 30)
    result = minimize(fun, 0.1 * (1 - first), jac=True, bounds=(0, 1), constraints=total)
    assert result.success and result.x[0] == pytest.approx(1)


def test_the_rows_of_an_operator_may_have_any_units():
    fun, blur, _ = blurred_below(n := 2000)
    units = np.resize([1.0, 1e-5], n)
    weighted = sp.linalg.aslinearoperator(sp.diags_array(units)) @ blur
    rows = NonlinearConstraint(weighted.dot, 0.3 * units, 0.3 * units, lambda x: weighted)
    result = minimize(fun, np.zeros(n), jac=True, constraints=rows)
    assert result.success
    assert_allclose(result.x, 0.3, atol=1e-5)


def test_a_preconditioner_stays_in_the_users_units():
    n, units = 1000, np.logspace(-3, 3, 1000)
    fun = quadratic(lambda x: x / units**2, np.cos(np.arange(n)) / units)
    given = {"constraints": LinearConstraint(1 / units, 5, 5), "x_scale": units, "maxiter": 100}
    solver = LinearSolver(preconditioner=sp.diags_array(units**2))
    result = minimize(fun, units, jac=True, linear_solver=solver, **given)
    assert result.success and (result.x / units).sum() == pytest.approx(5, abs=1e-4)
