"""The default verdict, and the answer, do not depend on units."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq, rosen, rosen_der, rosen_hess
from scipy.special import erfc

import sparsebox
from sparsebox import Bounds, NonlinearConstraint, least_squares, minimize, root
from sparsebox.core.box import Box
from sparsebox.inputs.units import variable_units

N = 4
COUPLING = 3 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
LOAD = np.array([4.0, -3.0, 6.0, 1.0])
START, LOWER, UPPER = np.array([1.0, 2.0, 0.5, 3.0]), np.zeros(N), np.array([5, np.inf, 9, np.inf])
DATA = np.vstack([COUPLING, np.ones(N), np.arange(N)])


class InUnits:
    """Small problems in z = x / unit, with each row and the objective multiplied by a factor."""

    def __init__(self, unit, rows, weight, exact):
        self.unit, self.rows, self.weight, self.exact = unit, rows, weight, exact
        self.start, self.bounds = START / unit, Bounds(LOWER / unit, UPPER / unit)

    def gradient(self, z):
        return COUPLING @ (self.unit * z) + (self.unit * z) ** 3 - LOAD

    def hessian(self, z):
        return (COUPLING + np.diag(3 * (self.unit * z) ** 2)) * self.unit

    def equations(self, solver, **settings):
        jac = (lambda z: self.rows[:, None] * self.hessian(z)) if self.exact else None
        return solver(lambda z: self.rows * self.gradient(z), self.start, jac=jac, **settings)

    def root(self):
        return self.equations(root)

    def mcp(self):
        return self.equations(sparsebox.mcp, bounds=self.bounds)

    def lcp(self):
        matrix = self.rows[:, None] * COUPLING * self.unit
        return sparsebox.lcp(matrix, -self.rows * LOAD, self.start, bounds=self.bounds)

    def minimize(self, **settings):
        def value(z):
            x = self.unit * z
            return self.weight * (x @ (COUPLING @ x / 2 - LOAD) + np.sum(x**4) / 4)

        if self.exact:
            settings["jac"] = lambda z: self.weight * self.unit * self.gradient(z)
            settings["hess"] = lambda z: self.weight * self.unit[:, None] * self.hessian(z)
        return minimize(value, self.start, bounds=self.bounds, **settings)

    def constrained(self):
        rows, unit = self.rows[:2], self.unit

        def values(z):
            return rows * [np.sum((unit * z) ** 2), np.sum(unit * z)]

        def jac(z):
            return rows[:, None] * [2 * unit * z, np.ones(N)] * unit

        exact = {"jac": jac, "hess": lambda z, v: np.diag(2 * rows[0] * v[0] * unit**2)}
        sides = rows * [-np.inf, 2], rows * [1.8, 2]
        return self.minimize(
            constraints=NonlinearConstraint(values, *sides, **exact if self.exact else {})
        )

    def least_squares(self):
        def misfit(z):
            return self.weight * (DATA @ np.sinh(self.unit * z / 2) - np.resize(LOAD, N + 2))

        def jac(z):
            return self.weight * DATA * np.cosh(self.unit * z / 2) * self.unit / 2

        return least_squares(misfit, self.start, jac if self.exact else None, self.bounds)

    def lsq_linear(self):
        matrix, b = self.weight * DATA * self.unit, self.weight * np.resize(LOAD, N + 2)
        return sparsebox.lsq_linear(matrix, b, self.bounds)


SOLVERS = ["root", "mcp", "lcp", "minimize", "constrained", "least_squares", "lsq_linear"]


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_same_answer_or_an_honest_failure(solver, exact):
    reference = getattr(InUnits(np.ones(N), np.ones(N), 1.0, True), solver)()
    solved = []

    @np.errstate(over="ignore", invalid="ignore")
    @settings(max_examples=30)
    @given(st.integers(0, 10**6))
    def check(seed):
        unit, rows, weights = 10 ** np.random.default_rng(seed).uniform(-9, 9, (3, N))
        result = getattr(InUnits(unit, rows, weights[0], exact), solver)()
        assert result.success == (result.optimality <= result.tol)
        solved.append(result.success)
        if result.success and solver == "constrained" and not exact:
            # On limited memory the verdict bounds the error in f, and that in x is its root.
            assert result.fun / weights[0] == pytest.approx(reference.fun, rel=1e-6)
            assert_allclose(unit * result.x, reference.x, atol=1e-4)
        elif result.success:
            assert_allclose(unit * result.x, reference.x, atol=1e-5)

    check()
    assert reference.success and np.mean(solved) >= 0.9


@pytest.mark.parametrize("seed", [191, 285, 411, 505, 554, 100000])
def test_a_linear_fit_takes_its_sizes_from_its_columns(seed):
    unit, rows, weights = 10 ** np.random.default_rng(seed).uniform(-9, 9, (3, N))
    result = InUnits(unit, rows, weights[0], True).lsq_linear()
    reference = InUnits(np.ones(N), np.ones(N), 1.0, True).lsq_linear()
    assert result.success
    assert_allclose(unit * result.x, reference.x, atol=1e-5)


@pytest.mark.parametrize("start", [[0.05, 0.05, 1e-7, 1e-7], [0.1, 0.1, 0.1, 0.1]])
def test_a_row_of_tiny_terms_is_still_solved(start):
    """The pH of a tenth-molar salt of a weak acid."""

    def balances(c):
        acid, base, h, oh = c
        return [acid + base - 0.1, h + 0.1 - oh - base, h * base - 1.8e-5 * acid, h * oh - 1e-14]

    h = brentq(lambda h: h + 0.1 - 1e-14 / h - 1.8e-6 / (1.8e-5 + h), 1e-14, 1, xtol=1e-25)
    result = root(balances, start, bounds=(0, None))
    assert result.success and result.x[2] == pytest.approx(h, rel=1e-4)


@pytest.mark.parametrize("model", [lambda u: np.exp(-u), lambda u: erfc(np.sqrt(u))])
def test_a_tiny_parameter_does_not_pass_for_being_near_its_bound(model):
    t = np.linspace(1e-8, 5e-7, 40)
    with np.errstate(divide="ignore"):
        result = least_squares(lambda p: model(t / p) - model(t / 1e-7), [5e-7], bounds=(0, None))
    assert result.success and result.x[0] == pytest.approx(1e-7, rel=1e-6)


@pytest.mark.parametrize("constraints", [(), {"type": "ineq", "fun": lambda p: 10 - p[0]}])
def test_a_huge_parameter_does_not_pass_for_its_small_gradient(constraints):
    logs = np.log(1.4e8) + 0.2 * np.random.default_rng(0).normal(size=8)

    def misfit(p):
        return np.mean(np.log(p[0]) + (logs - np.log(p[1])) ** 2 / (2 * p[0] ** 2))

    result = minimize(misfit, [1, 1e8], bounds=[(1e-6, None)] * 2, constraints=constraints)
    assert result.success
    assert_allclose(result.x, [logs.std(), np.exp(logs.mean())], rtol=1e-5)


def test_the_duality_gap_does_not_grow_with_the_size():
    n = 20_000
    cost = np.random.default_rng(0).uniform(1, 2, n)
    result = minimize(
        lambda x: (cost @ x, cost),
        np.zeros(n),
        jac=True,
        hess=lambda x: sp.csr_array((n, n)),
        bounds=(0, 0.02),
        constraints=sparsebox.LinearConstraint(np.ones((1, n)), 1, 1),
    )
    assert result.success and result.fun == pytest.approx(np.sort(cost)[:50].mean(), rel=2e-6)


def test_a_fit_of_large_data_succeeds():
    t = np.linspace(0, 3, 5000)
    y = 1e6 * (np.exp(-t) + 0.05 * np.random.default_rng(0).normal(size=t.size))
    result = least_squares(lambda p: p[0] * np.exp(-p[1] * t) - y, [5e5, 2])
    columns = np.exp(-result.x[1] * t) * [np.ones_like(t), t]
    cosines = columns @ result.fun / np.linalg.norm(columns, axis=1) / np.linalg.norm(result.fun)
    assert result.success and np.abs(cosines).max() <= 1e-6


def rounded(values):
    return np.float32(values).astype(float)


def test_a_noisy_function_is_solved_to_its_noise_in_one_stage():
    result = root(
        lambda x: rounded(np.exp(x)) - np.pi * np.arange(1, 6), np.ones(5), diff_step=1e-3
    )
    assert result.success and result.method == "newton"
    assert_allclose(result.x, np.log(np.pi * np.arange(1, 6)), rtol=1e-6)
    t = np.linspace(0, 2, 30)
    fit = least_squares(
        lambda p: rounded(p[0] * np.exp(-p[1] * t)) - np.exp(-t), [2, 2], diff_step=1e-2
    )
    assert fit.success and fit.method == "levenberg-marquardt"
    assert_allclose(fit.x, 1, rtol=1e-6)


def test_a_jump_is_not_noise():
    assert not root(lambda x: x + np.where(x > 1, 0.5, -1.5), [3.0]).success


def test_differences_follow_x_down_nine_decades():
    result = minimize(lambda x: (np.log(x[0]) + 9 * np.log(10)) ** 2, [1.0], bounds=[(1e-30, None)])
    assert result.success and result.x[0] == pytest.approx(1e-9, rel=1e-5)
    result = root(lambda x: np.log(x / 1e-10), [1.0], bounds=(0, None))
    assert result.success and result.x[0] == pytest.approx(1e-10, rel=1e-7)


@pytest.mark.parametrize("span", [10, 100, 1000])
def test_a_rate_does_not_run_off(span):
    t = np.linspace(0, span, 50)
    y = 2.5 * np.exp(-5 * t / span) + 0.5
    with np.errstate(over="ignore", invalid="ignore"):
        result = least_squares(lambda p: p[0] * np.exp(-p[1] * t) + p[2] - y, np.ones(3))
    assert_allclose(result.x, [2.5, 5 / span, 0.5], rtol=1e-6)
    assert "does not depend" not in result.message


def test_a_parameter_without_effect_is_named():
    t = np.linspace(0, 1, 20)
    result = least_squares(lambda p: p[0] + np.exp(-p[1] * (1 + t)) - t, [1, 1e3])
    assert "does not depend on x[1]" in result.message


@pytest.mark.parametrize("solver", [root, sparsebox.mcp, least_squares])
def test_x_scale_tells_the_size_of_a_variable_that_starts_at_zero(solver):
    def fun(x):
        return [np.tanh(1e14 * x[0]) - 0.5, x[1] - 1]

    result = solver(fun, [0, 2], bounds=Bounds(0, np.inf), x_scale=[1e-14, 1])
    assert result.success
    assert_allclose(result.x, [1e-14 * np.arctanh(0.5), 1], rtol=1e-6)


@pytest.mark.parametrize("solver", ["minimize", "constrained"])
@pytest.mark.parametrize("tol", [None, 1e-7])
def test_a_rescaled_solve_reports_in_the_users_units(solver, tol, monkeypatch):
    p, seen = InUnits(np.array([1e2, 1e-2, 1, 1e3]), np.ones(N), 1.0, True), []
    extra = {"tol": tol, "x_scale": 1 / p.unit, "callback": seen.append}
    monkeypatch.setattr(p, "minimize", partial(p.minimize, **extra))
    result = getattr(p, solver)()
    assert result.success and tol in (None, result.tol)
    assert_allclose(seen[-1], result.x, atol=1e-9)
    assert_allclose(result.jac, p.unit * p.gradient(result.x), rtol=1e-12, atol=1e-12)
    balance = result.jac + result.bound_multipliers
    if solver == "constrained":
        balance += result.multipliers[0] @ ([2 * p.unit * result.x, np.ones(N)] * p.unit)
    if tol is None:
        assert np.abs(balance / p.unit).max() <= 1e-5
    else:  # a given tol is in the user's units
        assert np.abs(balance).max() <= tol * max(1.0, np.abs(result.jac).max())


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"x_scale": [1, 0]}, r"x_scale\[1\] is 0"),
        ({"x_scale": "jacobian"}, "Available: 'jac'"),
        ({"x_scale": [1, 1, 1]}, "x_scale has 3 entries"),
        ({"diff_step": np.nan}, "diff_step must be finite"),
    ],
)
def test_bad_hints(settings, words):
    with pytest.raises(ValueError, match=words):
        root(lambda x: x - 1, [0, 0], **settings)


def heat_in_kelvin(n):
    stencil = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return stencil.tocsr() * (n + 1) ** 2


def test_an_offset_in_x_excuses_no_residual():
    a, start = heat_in_kelvin(10_000), np.full(10_000, 300.0)
    fit = least_squares(lambda u: a @ (u - 300) - 10, start, lambda u: a)
    assert fit.success and fit.x.max() == pytest.approx(301.25, abs=1e-5)
    assert not root(lambda t: (t - 1.7e9) ** 2 + 1, [1.7e9 + 100]).success


def test_a_far_start_excuses_nothing():
    valley = minimize(rosen, [-1e6, 1e6], jac=rosen_der, hess=rosen_hess)
    assert valley.success and valley.x == pytest.approx([1, 1], abs=1e-5)
    assert not root(lambda x: x**2 + 1e-3, [1e10]).success


def test_a_row_of_fixed_variables_may_be_off_by_rounding():
    row = {"type": "eq", "fun": lambda x: x[1] + x[2] - 0.3}
    bounds = [(None, None), (0.1, 0.1), (0.2, 0.2)]
    result = minimize(lambda x: (x[0] - 1) ** 2, [0, 0.1, 0.2], bounds=bounds, constraints=row)
    assert result.success and result.x[0] == pytest.approx(1)


def test_a_given_step_that_is_lost_in_rounding_is_lengthened():
    assert least_squares(lambda x: x - 1, [1e-12], diff_step=1e-6).x == pytest.approx(1)


@pytest.mark.parametrize("start", [1.0, 1.033, 1.034])
def test_a_double_root_that_rounding_hides(start):
    result = root(lambda x: np.exp(x) - 1 - x, [start])
    assert result.success and abs(result.x[0]) < 1e-6


def test_a_start_that_is_a_rounded_zero_shows_no_unit():
    start = np.sin(np.pi * np.arange(20) / 2)
    assert variable_units(start[::2], Box(np.full(10, -1.0), np.ones(10)), None) is not None
    assert variable_units(start[:-1], Box(np.full(19, -1.0), np.ones(19)), None) is None


def test_a_constraint_may_have_its_own_difference_step():
    seen = []

    def circle(x):
        seen.append(x[0])
        return x @ x

    row = NonlinearConstraint(circle, 1, 1, finite_diff_rel_step=0.01)
    result = minimize(np.sum, [2.0, -3.0], jac=np.ones_like, constraints=row)
    assert result.success and result.x == pytest.approx(-(0.5**0.5))
    assert sorted(seen[1:3]) == pytest.approx([1.98, 2.02])
    row.finite_diff_rel_step = -1
    with pytest.raises(ValueError, match=r"constraints\[0\].finite_diff_rel_step must be positive"):
        minimize(np.sum, [2.0, -3.0], constraints=row)
