"""`minimize` with general constraints."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from sparsebox import LinearConstraint, NonlinearConstraint, Status, minimize, problems
from sparsebox.constrained.shifted.search import FlexibleSearch

every_method = pytest.mark.parametrize("method", ["auto", "shifted-interior", "feasible-interior"])


def solve(p, **settings):
    given = {"jac": p.jac, "hess": p.hess, "bounds": p.bounds, "constraints": p.constraints}
    return minimize(p.fun, p.x0, **given | settings)


def assert_kkt(p, result, tol=1e-6):
    (rows,), x = p.constraints, result.x
    g = p.jac(x)
    assert result.success, result.message
    assert np.abs(rows.fun(x)).max() <= tol
    balance = g + rows.jac(x).T @ result.multipliers[0] + result.bound_multipliers
    assert np.abs(balance).max() <= tol * max(1, np.abs(g).max())


def hs71(scale=1.0, **settings):
    rows = [
        {"type": "ineq", "fun": lambda x: scale * (x.prod() - 25)},
        {
            "type": "eq",
            "fun": lambda x, r: scale * (x @ x - r),
            "jac": lambda x, r: 2 * scale * x,
            "args": (40,),
        },
    ]
    return minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        bounds=(1, 5),
        constraints=rows,
        **settings,
    )


@every_method
@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
def test_hs71_without_derivatives_in_any_units(method, scale):
    result = hs71(scale, method=method)
    assert result.success
    assert_allclose(result.x, [1, 4.742999, 3.821150, 1.379408], atol=1e-4)
    assert_allclose(scale * np.ravel(result.multipliers), [-0.552294, 0.161469], atol=1e-4)
    assert result.bound_multipliers[0] == pytest.approx(-1.087871, abs=1e-4)


@pytest.mark.parametrize("variant", ["pdProj", "pdbAll", "pdb"])
@pytest.mark.parametrize("x_bounds", ["clip", "barrier", "shift"])
def test_shifted_variants(variant, x_bounds):
    p = problems.van_der_pol(30)
    result = solve(p, method="shifted-interior", options={"variant": variant, "x_bounds": x_bounds})
    assert_kkt(p, result, 1e-5)
    assert result.fun == pytest.approx(solve(p).fun, rel=1e-4)
    assert np.all(p.bounds.lb <= result.x) and np.all(result.x <= p.bounds.ub)


@pytest.mark.parametrize("variant", ["pdProj", "pdb"])
def test_merit_gradient_matches_differences(variant, monkeypatch):
    step, checked = FlexibleSearch.step, []

    def checking(search, at):
        merit, rng = search.merit, np.random.default_rng(0)
        dv = search.movable * rng.random(at.v.size)
        dy, dw = rng.random(at.y.size), rng.random(at.w.size)

        def value(t):
            v = at.v + t * dv
            moved = search.join(search.evaluate(v), v, at.y + t * dy, at.w + t * dw)
            return merit.value(moved, merit.mu_p)

        slope = sum(g @ d for g, d in zip(merit.gradient(at), (dv, dy, dw), strict=True))
        checked.append((value(1e-7) - value(-1e-7)) / 2e-7 / slope)
        return step(search, at)

    monkeypatch.setattr(FlexibleSearch, "step", checking)
    hs71(
        method="shifted-interior",
        options={"variant": variant, "x_bounds": "shift", "mu": 0.1},
        maxiter=1,
    )
    assert_allclose(checked, [1], rtol=1e-5)


@every_method
@pytest.mark.parametrize("second", ["exact", "pattern", "none"])
def test_control_with_and_without_hessians(method, second):
    p = problems.van_der_pol(80)
    (rows,) = p.constraints
    settings = {}
    if second != "exact":
        settings = {"hess": None, "constraints": NonlinearConstraint(rows.fun, 0, 0, rows.jac)}
    if second == "pattern":
        settings["hess_sparsity"] = rows.hess(p.x0 + 1, np.ones(158))
    assert_kkt(p, solve(p, method=method, **settings))


@pytest.mark.parametrize("linear_solver", ["auto", "banded", "pardiso", "superlu"])
def test_state_constrained_control(linear_solver):
    p = problems.elliptic_control(20)
    result = solve(p, linear_solver=linear_solver, tol=1e-8)
    assert_kkt(p, result, 1e-8)


@pytest.mark.parametrize("method", ["auto", "shifted-interior"])
def test_warm_start_after_a_small_change(method):
    changed = problems.van_der_pol(1000, (1.01, 0.0))
    warm = solve(changed, method=method, warm_start=solve(problems.van_der_pol(1000)))
    assert_kkt(changed, warm)


@every_method
def test_waechter_biegler(method):
    rows = NonlinearConstraint(
        lambda x: [x[0] ** 2 - x[1] + 1, x[2] - x[0] + 1],
        0,
        0,
        lambda x: [[2 * x[0], -1, 0], [-1, 0, 1]],
        lambda x, v: np.diag([2 * v[0], 0, 0]),
    )
    result = minimize(
        lambda x: (x[0], [1, 0, 0]),
        [-3, 1, 1],
        method=method,
        jac=True,
        hess=lambda x: np.zeros((3, 3)),
        bounds=([None, 0, 0], None),
        constraints=rows,
    )
    assert_allclose(result.x, [1, 2, 0], atol=1e-5)


@pytest.mark.parametrize("start", [[0.1, 0.2], [3, -4]])
def test_feasible_interior_stays_feasible(start):
    inside = []

    def fun(x):
        inside.append(x @ x <= 1 and x[0] <= 0.5)
        return (x - 2) @ (x - 2), 2 * (x - 2)

    rows = [NonlinearConstraint(lambda x: x @ x, -np.inf, 1), LinearConstraint([1, 0], ub=0.5)]
    result = minimize(fun, start, jac=True, constraints=rows, method="feasible-interior")
    assert_allclose(result.x, [0.5, 0.75**0.5], atol=1e-5)
    assert all(inside[inside.index(True) :])


@every_method
def test_infeasible(method):
    rows = LinearConstraint([1, 1], ub=-1)
    result = minimize(
        lambda x: (x - 1) @ (x - 1), [1, 1], bounds=(0, 2), constraints=rows, method=method
    )
    assert result.status is Status.INFEASIBLE
    assert_allclose(result.x, 0, atol=1e-3)
    assert result.constr_violation == pytest.approx(1 + result.x.sum())


def test_fixed_variables_are_named_as_the_cause_of_infeasibility():
    result = minimize(np.sum, [1, 1], bounds=(1, 1), constraints=LinearConstraint([1, 1], 5))
    assert result.status is Status.INFEASIBLE and "fix every variable" in result.message


@every_method
@pytest.mark.parametrize("offset", [2e-16, 1e-12, 1e-8])
def test_a_start_next_to_the_minimum_without_constraints(method, offset):
    """The tiny gradient there is no sign of a tiny objective."""
    given = {"bounds": (0, 2), "constraints": LinearConstraint([1, 1], ub=1), "method": method}
    result = minimize(lambda x: (x - 1) @ (x - 1), np.full(2, 1 + offset), **given)
    assert result.success
    assert_allclose(result.x, 0.5, atol=1e-5)


@every_method
def test_unbounded(method):
    result = minimize(
        lambda x: (-x[0], [-1, 0]),
        [1, 1],
        jac=True,
        hess=lambda x: np.zeros((2, 2)),
        bounds=(0, None),
        constraints=LinearConstraint([1, -1], 0, 0),
        method=method,
    )
    assert result.status is Status.UNBOUNDED


@every_method
@pytest.mark.parametrize("copies", [1, 100])
def test_more_equalities_than_variables(method, copies):
    a = sp.kron(sp.eye_array(copies), [[1, 1], [1, -1], [2, 2]])
    b = np.tile([2, 0, 4], copies)
    result = minimize(
        lambda x: (x @ x, 2 * x),
        np.tile([5, -3], copies),
        jac=True,
        constraints=LinearConstraint(a, b, b),
        method=method,
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@every_method
def test_nan_derivative_at_the_start(method):
    def jac(x):
        with np.errstate(invalid="ignore"):
            return x / np.hypot(*x) - 1

    rows = NonlinearConstraint(lambda x: np.hypot(*x) - x.sum(), 0, 0, jac)
    result = minimize(
        lambda x: (x[0] - 1) ** 2 + (x[1] + 1) ** 2, [0, 0], constraints=rows, method=method
    )
    assert_allclose(result.x, [1, 0], atol=1e-4)
    broken = NonlinearConstraint(np.sum, 1, 1, lambda x: [1, np.nan])
    assert "row 0, column 1" in minimize(np.sum, [0, 0], constraints=broken, method=method).message


@every_method
def test_row_without_bounds(method):
    rows = LinearConstraint([[1, 1], [1, -1]], [2, -np.inf], np.inf)
    result = minimize(lambda x: x @ x, [3, 0], constraints=rows, method=method)
    assert_allclose(result.multipliers[0], [-2, 0], atol=1e-5)


@pytest.mark.parametrize("method", ["shifted-interior", "feasible-interior"])
def test_bounds_alone(method):
    assert_allclose(minimize(lambda x: x @ x, [3, 3], bounds=(1, 5), method=method).x, 1, atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "kind", "words"),
    [
        ({"constraints": [3]}, TypeError, r"constraints\[0\]"),
        ({"constraints": {"type": "equal", "fun": np.sum}}, ValueError, "'eq'"),
        (
            {"constraints": NonlinearConstraint(np.abs, [0, 2], 1)},
            ValueError,
            r"constraints\[0\].*lb\[1\]",
        ),
        (
            {"constraints": LinearConstraint(np.eye(3), 0, 1)},
            ValueError,
            r"constraints\[0\].A has shape",
        ),
        (
            {"constraints": LinearConstraint([1, 1], 0), "method": "ubopt"},
            ValueError,
            "bounds only",
        ),
    ],
)
def test_bad_input(settings, kind, words):
    with pytest.raises(kind, match=words):
        minimize(np.sum, [0, 0], **settings)


def test_one_huge_slope_does_not_excuse_the_others():
    result = minimize(
        lambda x: 1e7 * x[0] + (x[1] - 3) ** 2,
        [0.0, 0.0],
        jac=lambda x: np.array([1e7, 2 * (x[1] - 3)]),
        bounds=[(0, 1), (None, None)],
        constraints=LinearConstraint([[1, 1]], -np.inf, 10),
    )
    assert result.success
    assert_allclose(result.x, [0, 3], atol=1e-3)


@every_method
@pytest.mark.parametrize(
    "rows",
    [
        LinearConstraint([[1e-6, 1e-6]], 1, 1),
        NonlinearConstraint(lambda x: x @ x, 1, np.inf),
        NonlinearConstraint(np.prod, 1, 1),
    ],
)
def test_a_flat_violation_is_not_called_infeasible(method, rows):
    result = minimize(lambda x: x @ x, [0.0, 0.0], method=method, constraints=rows, maxiter=200)
    if method == "auto":
        value = rows.A @ result.x if isinstance(rows, LinearConstraint) else rows.fun(result.x)
        assert result.success and value == pytest.approx(1, abs=1e-5)
    else:  # a named method has no restarts to leave a stationary start by
        assert result.status in (Status.SUCCESS, Status.STALLED, Status.MAX_ITERATIONS)
        assert result.success == (result.constr_violation <= 1e-5)


def test_keep_feasible_names_the_method_that_honours_it():
    rows = LinearConstraint([[1, 1]], -np.inf, 1, keep_feasible=True)
    with pytest.warns(UserWarning, match="feasible-interior"):
        minimize(lambda x: x @ x, [0.0, 0.5], constraints=rows)
