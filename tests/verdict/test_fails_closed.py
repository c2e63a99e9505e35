"""Seeded kinds of problem that only seem solved, shifted, in other units and beside a block."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.models.mapping import pose_graph
from numpy.testing import assert_allclose
from scipy.optimize import rosen
from scipy.special import erfc

import sparsebox
from sparsebox import Bounds, LinearConstraint, NonlinearConstraint, Status
from sparsebox.core.box import Box
from sparsebox.core.factor import Factor
from sparsebox.verdict.certificate import Demand, Scales, certify
from sparsebox.verdict.equations import Equations
from sparsebox.verdict.plateaus import holds_only_at_infinity

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
seeded = pytest.mark.parametrize("seed", range(2))


def as_given(rng):
    return 0.0, 1.0, 1.0, None


def shifted(rng):
    return 10 ** rng.uniform(1, 4), 1.0, 1.0, None


def in_other_units(rng):
    return 0.0, *10 ** rng.uniform(-6, 6, 2), None


def beside_a_huge_block(rng):
    return 0.0, 1.0, 1.0, 10 ** rng.uniform(8, 13)


def as_a_tiny_block(rng):
    return 0.0, (size := 10 ** rng.uniform(-13, -9)), size, 1.0


restated = pytest.mark.parametrize(
    "form", [as_given, shifted, in_other_units, beside_a_huge_block, as_a_tiny_block]
)


def solve_restated(solver, fun, start, form, seed, **settings):
    """Solve for x = origin + unit * u. Return the result and u."""
    origin, unit, weight, other = form(np.random.default_rng(seed))
    n, x0 = len(start), origin + unit * np.array(start)

    def whole(x):
        rows = weight * np.atleast_1d(fun((x[:n] - origin) / unit))
        return rows if other is None else np.append(rows, x[n] ** 3 / other**2 - 2 * other)

    if other is not None:
        settings["jac_sparsity"] = sp.block_diag([np.ones((n, n)), 1])
    result = solver(whole, x0 if other is None else np.append(x0, other), **settings)
    assert result.success == (result.optimality <= result.tol)
    return result, (result.x[:n] - origin) / unit


NO_ROOT = {
    "underflow": (lambda u: erfc(u), [0.5]),
    "saturation": (lambda u: u / np.sqrt(1 + u**2) - 1, [0.5]),
    "near miss": (lambda u: np.cosh(u - 2) - 1 + 1e-6, [1.0]),
    "small jump": (lambda u: u - 2 + np.where(u > 2, 1e-5, -1e-5), [1.0]),
    "faint variable": (lambda u: [u[0] ** -2 + u[1] - 1, u[0] ** -2 - u[1] + 1], [1.0, 2.0]),
    "hyperbola": (lambda u: [u[0] * u[1] - 2, u[0] * (1 + u[0] ** 2)], [1.0, 1.5]),
    "net current": (lambda u: [u[0] - u[1] - 1e-6, u[1] - u[0]], [1.0, 2.0]),
}


@restated
@pytest.mark.parametrize("seed", [0, 4, 11])
@pytest.mark.parametrize("kind", NO_ROOT)
def test_no_root_is_claimed(kind, form, seed):
    settings = {"options": {"restarts": 0}, "maxiter": 300}
    assert not solve_restated(sparsebox.root, *NO_ROOT[kind], form, seed, **settings)[0].success


ROOTS = {
    "beside a tail": (lambda u: (u - 1) * np.exp(-u), [2.5], [1.0]),
    "double": (lambda u: (u - 1) ** 2, [2.0], [1.0]),
    "on a kink": (lambda u: u - 1 + 0.5 * np.abs(u - 1), [3.0], [1.0]),
    "far down a tail": (lambda u: np.exp(-u) - np.exp(-40), [1.0], [40.0]),
    "with a zero": (lambda u: [u[0] + u[1] ** 3 - 1, u[0] - u[1] + 1], [2.0, 3.0], [0.0, 1.0]),
}


@seeded
@restated
@pytest.mark.parametrize("kind", ROOTS)
def test_a_root_is_found(kind, form, seed):
    fun, start, answer = ROOTS[kind]
    result, u = solve_restated(sparsebox.root, fun, start, form, seed)
    # A far origin spreads the restarts past the root, and a huge block's rounding masks the tail.
    assert result.success or (kind == "beside a tail" and form in (shifted, beside_a_huge_block))
    assert not result.success or np.abs(u - answer).max() < 1e-4


@restated
@pytest.mark.parametrize("power", [1, 2])
def test_a_dead_zone_is_no_plateau(form, power):
    def fun(u):
        return [np.maximum(2 - u[0], 0) ** power * (u[0] < 1.5), u[1] - 1]

    result, u = solve_restated(sparsebox.root, fun, [1.0, 3.0], form, 0)
    assert result.success and np.abs(fun(u)).max() < 1e-6


@pytest.mark.parametrize("solver", [sparsebox.root, sparsebox.mcp])
def test_a_start_on_a_plateau_fails_and_says_why(solver):
    result = solver(lambda x: -np.exp(-x), [800.0], options={"restarts": 0})
    assert not result.success and not result.optimality <= result.tol
    assert "fades away" in result.message


@pytest.mark.parametrize("decades", [10, 13, 15])
def test_a_pole_at_a_bound_is_not_an_active_bound(decades):
    result = sparsebox.mcp(lambda x: np.log10(x) + decades, [1.0])
    assert result.success and result.x[0] == pytest.approx(10.0**-decades, rel=1e-4, abs=0)


@pytest.mark.parametrize("wall", [0.0, 300.0, 1e5])
@pytest.mark.parametrize("solver", [sparsebox.root, sparsebox.mcp])
def test_a_heated_part_that_is_cut_off_has_no_steady_state(solver, wall):
    n = 120
    links = sp.eye_array(n, format="csr") - sp.eye_array(n, k=-1, format="csr")
    k = sp.csr_array(links.T @ sp.diags_array(1.0 * (np.arange(n) != 40)) @ links)
    given = {"jac": lambda x: k, "maxiter": 150}
    assert not solver(lambda x: k @ (x - wall) - 1e-6, np.full(n, wall), **given).success


def test_a_fit_that_runs_to_a_plateau_does_not_succeed():
    t = np.linspace(1, 2, 20)
    result = sparsebox.least_squares(lambda p: np.exp(-p * t) + 0.1, [1.0], maxiter=300)
    assert not result.success and result.cost == pytest.approx(0.1, rel=1e-3)


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("level", [0.0, 100.0])
def test_an_infimum_passes_but_a_logarithm_does_not(level, constrained):
    def solve(term, slope):
        return sparsebox.minimize(
            lambda x: level + term(x[0]) + (x[1] - 2) ** 2,
            [1.0, 1.0],
            jac=lambda x: np.array([slope(x[0]), 2 * (x[1] - 2)]),
            bounds=Bounds(0.1, np.inf),
            constraints=[LinearConstraint([0, 1], ub=1.5)] if constrained else [],
            maxiter=400,
        )

    assert not solve(lambda t: -1e-6 * np.log(t), lambda t: -1e-6 / t).success
    approached = solve(lambda t: 1 / t, lambda t: -1 / t**2)
    assert approached.success and "levelled off" in approached.message
    assert 1 / approached.x[0] <= 1e-5 * (1 + level)


@pytest.mark.parametrize("seed", range(4))
def test_a_quadratic_that_falls_along_a_ray_is_unbounded(seed):
    rng = np.random.default_rng(seed)
    ray = rng.uniform(1, 2, 4)
    row, root, tilt = rng.normal(size=(3, 4)) @ (np.eye(4) - np.outer(ray, ray) / (ray @ ray))
    cost = tilt - 10 ** rng.uniform(-4, -2) * ray
    result = sparsebox.minimize(
        lambda x: (root @ x) ** 2 / 2 + cost @ x,
        np.ones(4),
        jac=lambda x: root * (root @ x) + cost,
        hess=lambda x: np.outer(root, root),
        bounds=(0, None),
        constraints=LinearConstraint(row, row.sum(), row.sum()),
        maxiter=150,
    )
    assert not result.success


@pytest.mark.parametrize("budget", [1e10, 1e14, 1e15])
def test_a_bounded_set_is_never_unbounded(budget):
    result = sparsebox.minimize(
        lambda x: -np.sum(x**0.6),
        np.ones(3),
        jac=lambda x: -0.6 * x**-0.4,
        hess=lambda x: np.diag(0.24 * x**-1.4),
        bounds=(0, None),
        constraints=LinearConstraint(np.ones(3), ub=budget),
    )
    assert result.success
    assert_allclose(result.x, budget / 3, rtol=1e-3)
    steep = sparsebox.minimize(lambda x: -np.exp(x.sum()), [0.0, 0.0], bounds=(0, 100))
    assert steep.status is Status.SUCCESS and (steep.x == 100).all()


@pytest.mark.parametrize("seed", range(6))
def test_the_tip_of_a_cone_is_verified_from_a_start_there(seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(8, 4))
    cost = -rng.uniform(0.5, 2, 8) @ rows
    result = sparsebox.minimize(
        lambda x: cost @ x,
        np.zeros(4),
        jac=lambda x: cost,
        hess=lambda x: np.zeros((4, 4)),
        constraints=LinearConstraint(rows, ub=0),
    )
    assert result.success and np.abs(result.x).max() < 1e-9
    assert_allclose(cost + result.multipliers[0] @ rows, 0, atol=1e-5)


@pytest.mark.parametrize("pairs", [1, 3])
def test_products_do_not_hold_a_solve_at_a_corner_with_a_way_down(pairs):
    def slopes(x):
        return np.hstack([np.diag(x[pairs:]), np.diag(x[:pairs])])

    result = sparsebox.minimize(
        lambda x: np.sum((x - 2) ** 2),
        np.ones(2 * pairs),
        jac=lambda x: 2 * (x - 2),
        bounds=(0, None),
        constraints=NonlinearConstraint(lambda x: x[:pairs] * x[pairs:], -np.inf, 0, slopes),
    )
    assert result.success and result.fun == pytest.approx(4 * pairs, rel=1e-5)


def test_the_two_errors_are_those_of_the_point():
    target = np.linspace(1, 4, 50)
    result = sparsebox.root(lambda x: x**2 - target, np.ones(50), jac=lambda x: np.diag(2 * x))
    true_error = np.abs(result.x / np.sqrt(target) - 1).max()
    assert result.backward_error <= 1e-8
    assert result.forward_error == pytest.approx(true_error, rel=0.2, abs=1e-15)
    given = sparsebox.root(lambda x: x**2 - target, np.ones(50), tol=1e-6)
    assert given.backward_error is given.forward_error is None


def test_from_gradients_alone_the_message_says_what_stands_in():
    weights = np.linspace(1, 5, 2000)
    result = sparsebox.minimize(
        lambda x: (weights @ (x - 1) ** 2, 2 * weights * (x - 1)), np.zeros(2000), jac=True
    )
    assert result.success and result.backward_error <= 1e-6 and result.forward_error is None
    assert "along the way from x0" in result.message


def test_a_certificate_depends_on_nothing_but_its_arguments():
    def conditions(x):
        return Equations(
            *(x, x**2 - 2, Box(np.zeros(1), np.full(1, np.inf)), False, lambda y: y**2 - 2, 0.0),
            at_start=lambda: -np.ones(1),
            jacobian=lambda: np.diag(2 * x),
            factor=lambda matrix, held: Factor.direct(lambda b: b / matrix[0]),
            least_squares=lambda *arguments: None,
        )

    scales, good, bad = Scales(np.ones(1), np.ones(1)), np.sqrt([2]) + 1e-10, np.array([1.4142])
    first = certify(conditions(good), scales)
    assert not certify(conditions(bad), scales).passes
    assert first.passes and certify(conditions(good), scales) == first
    assert first.forward_error == pytest.approx(1e-10 / good[0], rel=1e-3)
    assert good == np.sqrt([2]) + 1e-10


@pytest.mark.parametrize("centre", [1e3, 1e6, 1e7, 7e10])
def test_a_near_miss_far_from_the_start_is_no_double_root(centre):
    given = {"options": {"restarts": 0}}
    assert not sparsebox.root(lambda x: (x - centre) ** 2 + 1, [1.0], **given).success


def test_rows_that_contradict_each_other_do_not_pass_far_from_the_origin():
    rows = LinearConstraint([[1, 1], [1, 1]], [2e9 + 0.1, -np.inf], [np.inf, 2e9])
    result = sparsebox.minimize(lambda x: np.sum((x - 1e9) ** 2), [1e9 + 1, 1e9], constraints=rows)
    assert not result.success


def test_the_search_for_a_ray_stops_where_f_rises():
    result = sparsebox.minimize(lambda x: math.exp(x[0] / 1e6) - 10 * x[0] / 1e6, [1.0])
    assert result.success and result.x[0] == pytest.approx(1e6 * math.log(10), rel=1e-5)


def test_a_fit_with_redundant_parameters_is_no_plateau():
    t = np.linspace(0, 2, 30)
    y = 2e4 * np.exp(-t) + 50 * np.sin(40 * t)
    result = sparsebox.least_squares(lambda p: (p[0] + p[1]) * np.exp(-p[2] * t) - y, [1.0, 2, 2])
    assert result.success and result.x[2] == pytest.approx(1, rel=1e-2)


def test_a_free_rotation_is_no_plateau_although_it_carries_a_start_near_zero_far():
    graph = pose_graph(1000)
    x0 = graph.x0.copy()
    moved = np.abs(sparsebox.least_squares(graph.fun, x0, jac=graph.jac).x - x0)[::3].argmax()
    x0[::3] += 1e-4 - x0[3 * moved]
    result = sparsebox.least_squares(graph.fun, x0, jac=graph.jac)
    assert result.success
    assert np.abs(graph.jac(result.x).T @ graph.fun(result.x)).max() < 1e-3


def test_a_start_on_a_plateau_above_the_minimum_does_not_pass():
    result = sparsebox.minimize(lambda x: 1 - np.exp(-x @ x), [7.0])
    assert not result.success and "plateau" in result.message


def test_a_fixed_variable_lends_no_size():
    bounds = [(1e11, 1e11), (None, None), (None, None)]
    result = sparsebox.minimize(lambda x: rosen(x[1:]), [1e11, 0, 0], bounds=bounds)
    assert result.success
    assert_allclose(result.x[1:], 1, atol=1e-4)


def test_a_front_that_underflows_is_no_tail():
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(30, 30))
    k, u = sp.csr_array(sp.kronsum(line, line)), np.eye(1, 900, 465)[0]

    def slopes(v, old):
        return sp.eye_array(900) + 0.2 * k @ sp.diags_array(v)

    for _ in range(6):
        result = sparsebox.root(lambda v, old: v - old + 0.1 * k @ v**2, u, (u,), jac=slopes)
        assert result.success and result.method == "newton"
        u = result.x
    assert u.sum() == pytest.approx(1)


def test_a_solve_that_ended_before_it_had_multipliers_can_go_on():
    def solve(**settings):
        disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 2)
        return sparsebox.minimize(np.sum, [0.5, 0.0], constraints=disc, **settings)

    assert_allclose(solve(warm_start=solve(max_nfev=1)).x, -1, atol=1e-5)


def test_the_sizeable_factor_of_a_vanishing_product_is_not_taken_to_vanish():
    """x0 x1 = 0 and x1 = x2 hold at a finite point, though x2 has grown from a tiny start."""
    x, start = np.array([1e-12, 5.0, 5.0]), np.array([1.0, 1.0, 1e-3])

    def rows(x):
        return np.array([x[0] * x[1], x[1] - x[2]])

    jacobian = np.array([[x[1], x[0], 0.0], [0.0, 1.0, -1.0]])
    box = Box(np.zeros(3), np.full(3, np.inf))
    assert not holds_only_at_infinity(rows, rows(x), jacobian, x, Scales(start, start), box)


def test_a_root_in_the_negligible_gap_to_a_bound_passes():
    """F_0 is positive at x and negative on the bound, and the two are 2e-11 apart."""
    x, box, start = np.array([1 + 2e-11, 3.0]), Box(np.ones(2), np.full(2, np.inf)), np.full(2, 2.0)

    def fun(x):
        return 1e9 * (x - [1, 3]) - [0.019, 0]

    def inverse(jacobian, held):
        return Factor.direct(lambda b: np.where(held, 0.0, b / 1e9))

    means = lambda: fun(start), lambda: 1e9 * np.eye(2), inverse, lambda *given: None
    conditions = Equations(x, fun(x), box, True, fun, 0.0, *means)
    assert certify(conditions, Scales(start, start), demand=Demand(limit=1e-8)).passes
