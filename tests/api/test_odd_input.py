"""Limits that bite early, masks, SciPy's looser forms, and messages that fit the case."""

import contextlib
import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from sparsebox import Status, least_squares, lsq_linear, mcp, minimize, nnls, root
from sparsebox.problems.grids import laplacian

ONES = np.ones(300)
DIFFERENCED = {
    "minimize": lambda **k: minimize(lambda x: np.sum(x**4), ONES, **k),
    "constraints": lambda **k: minimize(
        lambda x: np.sum(x**4), ONES, constraints=LinearConstraint(ONES, 1), **k
    ),
    "least_squares": lambda **k: least_squares(lambda x: x.sum() + x**3, ONES, **k),
    "root": lambda **k: root(lambda x: x.sum() + x**3, ONES, **k),
}


@pytest.fixture
def ticking(monkeypatch):
    """A clock that moves on a second whenever it is read."""
    monkeypatch.setattr("sparsebox.core.clock.perf_counter", itertools.count().__next__)


@pytest.mark.parametrize("solver", DIFFERENCED)
def test_max_nfev_holds_in_the_first_derivative(solver):
    result = DIFFERENCED[solver](max_nfev=10)
    assert result.status is Status.MAX_EVALUATIONS and result.nfev == 10
    if solver != "root":  # Anderson's steps need no derivative.
        assert_allclose(result.x, 1)


@pytest.mark.parametrize("solver", DIFFERENCED)
def test_max_time_holds_in_the_first_derivative(solver, ticking):
    result = DIFFERENCED[solver](max_time=30)
    assert result.status is Status.MAX_TIME and result.nfev <= 30


def test_max_time_holds_inside_lsmr(ticking):
    a = laplacian(60)
    settings = {"linear_solver": "krylov", "max_time": 100}
    result = least_squares(lambda x: a @ x - 1, np.zeros(3600), lambda x: a, **settings)
    assert result.status is Status.MAX_TIME and result.nit == 0


def test_masked_data_are_refused_by_name():
    t = np.linspace(0, 1, 8)
    y = np.ma.masked_greater(2 * t + 1, 2.5)
    with pytest.raises(ValueError, match=r"fun\(x\) has masked"):
        least_squares(lambda p: p[0] * t + p[1] - y, [0.0, 0.0])
    with pytest.raises(ValueError, match="A has masked"):
        lsq_linear([np.ma.masked_greater([1.0, 1e3], 9), [1.0, 2.0]], [1.0, 1.0])
    with pytest.raises(ValueError, match="b has masked"):
        lsq_linear(np.c_[t, t**0], y)
    with pytest.raises(ValueError, match="A has masked"):
        nnls(np.ma.column_stack([y, t]), t)
    assert_allclose(lsq_linear(np.c_[t, t**0], np.ma.array(2 * t + 1)).x, [2, 1])


def test_a_masked_value_shortens_the_step():
    assert_allclose(minimize(lambda x: np.ma.sum(x - np.ma.log(x)), [5.0]).x, 1, rtol=1e-4)
    assert_allclose(root(np.ma.log, [5.0]).x, 1)


@pytest.mark.parametrize(
    ("fun", "args", "answer"),
    [
        (lambda x, a: x - 2 * a, [3.0], 6),
        (lambda x, a, b: a * x - b, [1, 2], 2),
        (lambda x, a, b: a * x - b, np.array([1, 2]), 2),
        (lambda x, data: x - data, [1.0, 2.0, 6.0], 3),
        (lambda x, data, weight=1: weight * (x - data), np.array([1.0, 2.0]), 1.5),
    ],
)
def test_args_of_least_squares(fun, args, answer):
    assert_allclose(least_squares(fun, [0.0], args=args).x, [answer], rtol=1e-6)


@pytest.mark.parametrize(
    "form",
    [
        lambda: {"bounds": zip([0] * 3, [0.5] * 3, strict=True)},
        lambda: {"bounds": [(0, 0.5)]},
        lambda: {"bounds": (0, 0.5), "constraints": {"type": "ineq", "fun": lambda x: np.zeros(0)}},
        lambda: {
            "constraints": {
                "type": "ineq",
                "fun": lambda x, a, b: a - b * x,
                "args": np.array([0.5, 1]),
            }
        },
    ],
)
def test_forms_that_scipy_takes(form):
    result = minimize(lambda x: np.sum((x - 1) ** 2), np.zeros(3), **form())
    assert result.success
    assert_allclose(result.x, 0.5, atol=1e-5)


def test_an_output_stream_that_can_only_write():
    class Stream(list):
        write, flush = list.append, list.copy

    with contextlib.redirect_stdout(Stream()) as stream:
        root(lambda x: x - 1, [0.0], verbose=1)
    assert "Solved" in "".join(stream)


TARGET = np.arange(1.0, 13).reshape(3, 4)


@pytest.mark.parametrize("solver", [root, mcp, least_squares])
@pytest.mark.parametrize("jac", [None, "cs", lambda u: sp.diags_array(2 * u.ravel())])
def test_a_grid_keeps_its_shape(solver, jac):
    seen = []
    settings = {"jac": jac, "bounds": (0 * TARGET, 9), "x_scale": TARGET, "callback": seen.append}
    result = solver(lambda u: u**2 - TARGET, np.ones((3, 4)), **settings)
    assert_allclose(result.x, TARGET**0.5, rtol=1e-6)
    assert result.fun.shape == seen[0].x.shape == (3, 4)
    assert solver(lambda u: u**2 - TARGET, TARGET, warm_start=result, **settings).nit <= 1


@pytest.mark.parametrize(
    "more",
    [
        {"hessp": lambda u, v: v + 0 * TARGET},
        {"hess": lambda u: sp.diags_array(TARGET.ravel() ** 0 + 0 * u[0, 0])},
        {"constraints": NonlinearConstraint(lambda u: u - TARGET, -99, 99)},
    ],
)
def test_a_grid_keeps_its_shape_in_minimize(more):
    result = minimize(
        lambda u: 0.5 * np.sum((u - TARGET) ** 2),
        np.zeros((3, 4)),
        jac=lambda u: u - TARGET,
        bounds=Bounds(0, np.full((3, 4), 5.5)),
        **more,
    )
    assert_allclose(result.x, np.minimum(TARGET, 5.5), atol=1e-4)
    assert_allclose(result.jac + result.bound_multipliers, np.zeros((3, 4)), atol=1e-4)


def test_a_stall_gets_advice_that_fits():
    a = np.random.default_rng(0).random((90, 40))  # too many slopes to round to zero by chance
    linear = nnls(a, a.sum(axis=1) + np.sin(np.arange(90)), tol=0)
    assert linear.status is Status.STALLED and "derivatives" not in linear.message
    assert "give jac" in root(lambda x: 1e6 * (x * x - 2), [1.0], tol=0).message


def test_a_stall_while_infeasible_says_so():
    def discs(x):
        return np.array([x @ x, (x - 3) @ (x - 3)])

    apart = NonlinearConstraint(
        discs, -np.inf, 1, lambda x: 2 * np.array([x, x - 3]), lambda x, v: 2 * v.sum() * np.eye(2)
    )
    derivatives = {"jac": np.ones_like, "hess": lambda x: np.zeros((2, 2))}
    result = minimize(np.sum, [1e6, -5e5], constraints=apart, **derivatives)
    assert not result.success and discs(result.x).max() > 1
    assert "inconsistent" in result.message


def test_a_limit_reached_while_infeasible_says_so():
    rows = LinearConstraint([[1, 1], [1, 1]], [2, -np.inf], [np.inf, 1])
    result = minimize(lambda x: x @ x, [0.0, 0.0], constraints=rows, maxiter=5)
    assert "maxiter with the constraints still violated" in result.message
