"""Large problems from gradients alone: the first inverse Hessian, `ftol`, and operators in fits."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.models.gradients import circulant, mixed_units, rough_contact, solve
from numpy.testing import assert_allclose

from sparsebox import LinearSolver, Status, least_squares, lsq_linear, minimize, problems


def projected_gradient(problem, x):
    lb, ub = problem["bounds"]
    return np.abs(np.clip(problem["fun"](x)[1], x - ub, x - lb)).max()


@pytest.mark.parametrize("n", [1000, 30_000])
def test_the_units_of_the_variables_are_learnt(n):
    result = solve("mixed-units", n, max_nfev=400)  # From the identity it takes thousands.
    assert result.success and result.method == "limited-memory"
    assert projected_gradient(mixed_units(n), result.x) <= 1e-5


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_f_may_have_any_unit(unit):
    problem = mixed_units(600)
    result = solve("mixed-units", 600, fun=lambda x: tuple(unit * v for v in problem["fun"](x)))
    assert result.success and projected_gradient(problem, result.x) <= 1e-3


def test_memory_is_a_fixed_number_of_vectors():
    n, peaks = 300_000, []
    solve("mixed-units", n, maxiter=3)  # so that compilation is not traced
    for maxiter in 15, 45:
        problem = mixed_units(n)
        tracemalloc.start()
        assert minimize(**problem, jac=True, maxiter=maxiter, tol=0).nit == maxiter
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < min(1.2 * peaks[0], 50 * 8 * n)


def test_a_preconditioner_saves_gradients_under_bounds():
    helped, plain = solve("rough-contact"), solve("rough-contact", linear_solver="auto")
    assert helped.success and projected_gradient(rough_contact(4000), helped.x) <= 1e-5
    assert helped.nfev < plain.nfev / 2 and helped.fun == pytest.approx(plain.fun)


def test_a_useless_preconditioner_claims_nothing_false():
    wrong = LinearSolver(preconditioner=-sp.eye_array(1000))
    result = solve("rough-contact", 1000, linear_solver=wrong)
    assert result.success == (projected_gradient(rough_contact(1000), result.x) <= 1e-5)


def test_a_preconditioner_that_no_method_uses_is_reported():
    with pytest.warns(RuntimeWarning, match="preconditioner was not used"):
        solve("rough-contact", 1000, method="ubopt", maxiter=5)


@pytest.mark.parametrize("side", [6, 60])
def test_limited_memory_never_differences_the_hessian(side):
    p = problems.torsion(side)
    result = minimize(p.fun, p.x0, jac=p.jac, bounds=p.bounds, hess="limited-memory")
    exact = minimize(p.fun, p.x0, jac=p.jac, bounds=p.bounds, hess=p.hess)
    assert result.success and result.nhev == 0 and result.fun == pytest.approx(exact.fun)
    with pytest.raises(ValueError, match="needs a Hessian"):
        minimize(p.fun, p.x0, hess="limited-memory", method="projected-newton")
    with pytest.raises(ValueError, match="takes no hessp"):
        minimize(p.fun, p.x0, hess="limited-memory", hessp=lambda x, v: v)


@pytest.mark.parametrize("given", [{"ftol": 1e-6}, {"options": {"ftol": 1e-6}}])
def test_ftol_ends_a_solve_without_success(given):
    whole, early = (solve("rough-contact", linear_solver="auto", **k) for k in ({}, given))
    assert early.status is Status.SMALL_PROGRESS and not early.success
    assert early.optimality > early.tol and early.nit < whole.nit
    assert early.fun == pytest.approx(whole.fun, rel=1e-3)


def test_a_limit_reached_while_creeping_suggests_ftol():
    whole = solve("rough-contact", linear_solver="auto")
    late, early = (
        solve("rough-contact", linear_solver="auto", maxiter=k) for k in (whole.nit - 9, 6)
    )
    assert "ftol" in late.message and "ftol" not in early.message
    with pytest.raises(ValueError, match="ftol"):
        solve("rough-contact", ftol=-1)


@pytest.mark.parametrize("is_linear", [True, False])
def test_a_fit_with_an_operator_uses_the_preconditioner(is_linear):
    n, products = 2000, []
    gains, truth = 1 / (1 + np.arange(n // 2 + 1) / 10), np.random.default_rng(0).random(n)
    blur = circulant(gains, n)
    counted = sp.linalg.LinearOperator((n, n), lambda v: products.append(0) or blur @ v, blur.dot)

    def count(solver):
        products.clear()
        given = {"bounds": (-1, 2), "linear_solver": solver}
        if is_linear:
            result = lsq_linear(counted, blur @ truth, **given)
        else:
            result = least_squares(
                lambda x: blur @ (x - truth), 0 * truth, lambda x: counted, **given
            )
        assert result.success
        assert_allclose(result.x, truth, atol=1e-3)
        return len(products)

    assert count(LinearSolver(preconditioner=circulant(gains**-2, n))) < count("auto") / 2


@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_active_bounds_do_not_ruin_the_conditioning_of_an_operators_fit(is_preconditioned):
    n, products = 2000, []
    gains = 0.03 + 1 / (1 + (np.arange(n // 2 + 1) / 50) ** 2)
    blur = circulant(gains, n)
    data = blur @ (1.5 * np.sin(14 * np.pi * np.arange(n) / n) + 0.3)
    counted = sp.linalg.LinearOperator((n, n), lambda v: products.append(0) or blur @ v, blur.dot)
    solver = LinearSolver(preconditioner=circulant(gains**-2, n) if is_preconditioned else None)
    given = {"bounds": (0, 1), "linear_solver": solver, "tol": 1e-6}
    result = least_squares(lambda x: blur @ x - data, np.full(n, 0.5), lambda x: counted, **given)
    x, gradient = result.x, blur @ (blur @ result.x - data)
    assert result.success and np.abs(np.clip(gradient, x - 1, x)).max() <= 1.01e-6
    # J has a condition number of 35, and conjugate gradients need about so many steps.
    assert len(products) <= 100 * result.nit
