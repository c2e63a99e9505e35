"""Programs whose constraints are dependent, or have no interior; and the safeguard on mu."""

import casadi
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

from sparsebox import from_casadi, minimize
from sparsebox.constrained.path_following.filter import Filter
from sparsebox.problems import van_der_pol


@pytest.mark.parametrize("steps", [100, 500, 5000])
def test_the_shortest_path_round_a_rock(steps):
    """A feasible start, and an objective whose Newton steps overshoot."""
    y, t = casadi.MX.sym("y", steps - 1), np.arange(1, steps) / steps
    length = casadi.sum1(casadi.sqrt(steps**-2 + casadi.diff(casadi.vertcat(0, y, 0)) ** 2))
    nlp = {"x": y, "f": length, "g": (t - 0.5) ** 2 + (y + 0.1) ** 2}
    result = from_casadi(nlp, 0.5, lbg=0.09).solve()
    assert result.success
    assert ((t - 0.5) ** 2 + (result.x + 0.1) ** 2).min() >= 0.09 - 1e-7
    tangent, angle = np.sqrt(0.26 - 0.09), np.arctan2(0.5, 0.1) - np.arccos(0.3 / np.sqrt(0.26))
    assert result.fun == pytest.approx(2 * (tangent + 0.3 * angle), rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_complementarity_written_as_products(seed):
    a, b = np.random.default_rng(seed).uniform(0.5, 2, (2, 200))
    x, y = casadi.SX.sym("x", 200), casadi.SX.sym("y", 200)
    nlp = {"x": casadi.vertcat(x, y), "f": casadi.sumsqr(x - a) + casadi.sumsqr(y - b), "g": x * y}
    result = from_casadi(nlp, 1.0, lbx=0, ubg=0).solve()
    assert result.success and len(result.stages) == 1
    x, y = result.x.reshape(2, -1)
    assert_allclose([x, y], np.where(x > y, [a, 0 * a], [0 * b, b]), atol=1e-4)


def test_rows_that_follow_from_the_others():
    """Shares that sum to 1, and flows that are shares of a total, and so sum to it."""
    cost = np.random.default_rng(0).uniform(1, 2, (8, 30))
    share, flow, total = (casadi.SX.sym("v", rows, 30) for rows in (8, 8, 1))
    rows = flow - share * casadi.repmat(total, 8), casadi.sum1(share) - 1, casadi.sum1(flow) - total
    f = casadi.dot(casadi.DM(cost), flow) + casadi.sumsqr(total - 3)
    nlp = {"x": casadi.veccat(share, flow, total), "f": f, "g": casadi.veccat(*rows)}
    result = from_casadi(nlp, 0.5, lbx=0, lbg=0, ubg=0).solve()
    assert result.success and len(result.stages) == 1
    assert_allclose(result.x[-30:], 3 - cost.min(axis=0) / 2, atol=1e-5)


def test_a_feasible_point_is_not_left_for_a_worse_one():
    assert not Filter(0.0).accepts(old=(0.0, 1.0), new=(0.0, 2.0), step=1.0, slope=1.0)


@pytest.mark.parametrize("constrained", [False, True])
def test_a_given_tol_changes_only_when_the_solve_ends(constrained):
    unit = 10.0 ** np.random.default_rng(0).integers(-6, 7, 12)
    given = {
        "jac": lambda x: np.sinh(x / unit - 1) / unit,
        "hess": lambda x: np.diag(np.cosh(x / unit - 1) / unit**2),
        "bounds": (0 * unit, 5 * unit),
        "constraints": [LinearConstraint(1 / unit, 6, 6)] if constrained else [],
        "maxiter": 3,
    }
    first, second = (
        minimize(lambda x: np.cosh(x / unit - 1).sum(), 4 * unit, tol=tol, **given)
        for tol in (None, 1e-8)
    )
    assert_allclose(first.history["fun"], second.history["fun"], rtol=1e-12)


def chain_of_circles(n, **settings):
    """min sum(x) with x_i^2 + x_(i+1)^2 <= 2, from first derivatives alone."""

    def jacobian(x):
        return sp.diags_array([2 * x[:-1], 2 * x[1:]], offsets=[0, 1], shape=(n - 1, n))

    rows = NonlinearConstraint(lambda x: x[:-1] ** 2 + x[1:] ** 2, -np.inf, 2, jacobian)
    return minimize(np.sum, np.zeros(n), jac=np.ones_like, constraints=rows, **settings)


def test_a_sparse_hessian_of_the_lagrangian_is_found_unasked():
    result = chain_of_circles(2000)
    assert result.success and result.nhev
    assert result.fun == pytest.approx(-2000, rel=1e-6)


def test_a_warm_start_far_from_the_solution_recovers():
    cold = chain_of_circles(200)
    wrong = {"x": -cold.x, "multipliers": [1e4 * cold.multipliers[0]]}
    warm = chain_of_circles(200, warm_start=wrong)
    assert warm.success
    assert warm.fun == pytest.approx(-200, rel=1e-6)


def test_a_warm_start_when_one_row_of_many_has_changed():
    def solve(state, **settings):
        p = van_der_pol(3000, state)
        given = {"jac": p.jac, "hess": p.hess, "bounds": p.bounds, "constraints": p.constraints}
        return minimize(p.fun, p.x0, **given, **settings)

    cold, warm = solve((1.01, 0.0)), solve((1.01, 0.0), warm_start=solve((1.0, 0.0)))
    assert warm.success
    assert warm.fun == pytest.approx(cold.fun, rel=1e-6)
