"""Branches whose folds, kinks and branch points are known."""

import numpy as np
import pytest
from continuation_models import bratu, laplacian, reactor
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from sparsebox import LinearConstraint, NonlinearConstraint, Status, mcp, minimize, root, trace


def places(branch, kind):
    return [event.p for event in branch.events if event.kind == kind]


def residuals(branch, fun):
    return np.array([fun(x, p) for x, p in zip(branch.x, branch.p, strict=True)])


@pytest.mark.parametrize(
    ("side", "dimensions", "fold", "error"), [(1000, 1, 3.513831, 1e-5), (40, 2, 6.808124, 2e-3)]
)
def test_both_of_bratus_branches_are_followed_without_a_jacobian(side, dimensions, fold, error):
    fun = bratu(side, dimensions)[0]
    branch = trace(root, fun, np.zeros(side**dimensions), (1, 8), at=[2])
    assert branch.success and branch.p[0] == branch.p[-1] == 1
    assert_allclose(places(branch, "fold"), [fold], atol=error)
    lower, upper = branch.x[branch.p == 2].max(axis=1)
    assert lower < 0.5 < 2.5 < upper and np.abs(residuals(branch, fun)).max() <= 1e-3


@pytest.mark.parametrize("form", ["multigrid", "operator"])
def test_iterative_solves_pass_a_fold(form):
    side = 70 if form == "multigrid" else 12
    fun, jac = bratu(side, 2)
    if form == "multigrid":
        given = {"jac": jac, "linear_solver": "multigrid"}
    else:
        given = {"jac": lambda u, p: aslinearoperator(jac(u, p))}
    branch = trace(root, fun, np.zeros(side**2), (6, 7), **given)
    assert branch.success and branch.p[-1] == 6
    assert_allclose(places(branch, "fold"), [6.808], atol=0.02)


@pytest.mark.parametrize(("x_unit", "p_unit"), [(1, 1), (1e-6, 1e5), (1e6, 1e-7)])
def test_a_reactor_ignites_and_goes_out_in_any_units(x_unit, p_unit):
    fun = reactor(200)
    branch = trace(root, lambda c, p: fun(c / x_unit, p / p_unit), np.zeros(200), (0, 0.1 * p_unit))
    assert branch.success
    assert_allclose(np.divide(places(branch, "fold"), p_unit), [0.05986, 0.02286], rtol=2e-3)


def test_an_lcp_has_its_kinks_also_where_the_path_turns_back():
    # x = (p, 0) from p = 0 to 1, where F_2 = 2 - 2 p vanishes; then p falls again.
    matrix = np.array([[1.0, -2], [-2, 1]])
    branch = trace(mcp, lambda x, p: matrix @ x + [-p, 2], [0.0, 0.0], (-1, 3))
    assert [(e.kind, list(e.variables)) for e in branch.events] == [
        ("kink", [0]),
        ("kink", [1]),
        ("fold", []),
    ]
    assert_allclose([e.p for e in branch.events], [0, 1, 1], atol=1e-10)
    assert_allclose(branch.x[-1], [5 / 3, 4 / 3])


def test_each_kink_of_a_separable_problem_is_found():
    levels = np.random.default_rng(0).uniform(0, 1, 60)
    branch = trace(mcp, lambda x, p: x + x**3 + levels - p, np.zeros(60), (0, 1))
    assert_allclose(places(branch, "kink"), np.sort(levels), atol=1e-9)
    assert [int(*event.variables) for event in branch.events] == list(np.argsort(levels))


def test_a_stretch_at_constant_p_is_followed():
    branch = trace(mcp, lambda x, p: 0 * x + 1 - p, [0.0], (0, 3), bounds=(0, 2))
    assert branch.success and branch.x[-1] == 2 and np.count_nonzero(branch.p == 1) > 2


def test_an_obstacle_above_a_fold_has_exact_kinks():
    fun, jac = bratu(41)
    branch = trace(mcp, fun, np.zeros(41), (0, 6), jac=jac, bounds=(None, 2.5))
    kinks = [event for event in branch.events if event.kind == "kink"]
    assert branch.success and len(places(branch, "fold")) == 2 and len(kinks) > 3
    for event in kinks:
        x = branch.x[event.index]
        assert np.abs(x[event.variables] - 2.5).max() <= 1e-8
        assert np.abs(fun(x, event.p)[event.variables]).max() <= 1e-7


def test_thousands_of_kinks_come_in_groups():
    a = laplacian(60, 2)
    branch = trace(mcp, lambda u, p: a @ u + p, np.zeros(3600), (0, 50), bounds=(-0.5, None))
    changed = np.concatenate([event.variables for event in branch.events])
    assert branch.success and branch.p.size < 100
    assert sorted(changed) == list(np.flatnonzero(branch.x[-1] == -0.5))
    errors = np.minimum(branch.x + 0.5, residuals(branch, lambda u, p: a @ u + p))
    assert np.abs(errors).max() <= 1e-4


def test_the_buckling_loads_are_branch_points():
    a = laplacian(100)
    branch = trace(root, lambda x, p: a @ x - p * np.sin(x), np.zeros(100), (0, 100))
    assert_allclose(places(branch, "branch point"), np.linalg.eigvalsh(a.toarray())[:3], rtol=1e-5)


def test_a_minimum_follows_its_constraint():
    disc = NonlinearConstraint(lambda x, p: x @ x - p, -np.inf, 0)
    branch = trace(
        minimize, lambda x, p: (x[0] - 1) ** 2 + (x[1] - 1) ** 2, [0, 0], (1, 3), constraints=disc
    )
    assert_allclose(places(branch, "kink"), [2], atol=1e-6)
    assert_allclose(branch.x[:, 0], np.minimum(np.sqrt(branch.p / 2), 1), atol=1e-5)


def test_a_loop_closes():
    branch = trace(root, lambda x, p: x**2 + p**2 - 1, [1.0], (-2, 2), start=0)
    assert branch.success and "closed" in branch.message
    assert_allclose(places(branch, "fold"), [1, -1], atol=1e-8)


def test_a_root_ends_on_a_bound_and_fixed_variables_keep_their_numbers():
    branch = trace(root, lambda x, p: x - [0, p], [0.0, 0.0], (0, 2), bounds=[(-1, 1), (0, 1)])
    assert branch.success and branch.p[-1] == pytest.approx(1)
    assert [(e.kind, list(e.variables)) for e in branch.events] == [("bound", [1])]
    branch = trace(mcp, lambda x, p: x - p, [1.0, 0.0], (-1, 1), bounds=[(1, 1), (0, 9)])
    assert [list(e.variables) for e in branch.events] == [[1]]


@pytest.mark.parametrize(
    ("fun", "status"),
    [
        (lambda x, p: x * (1 - p) - 1, Status.UNBOUNDED),
        (lambda x, p: x - p - (p > 1), Status.STALLED),
        (lambda x, p: x - (p if p < 1 else np.nan), Status.STALLED),
    ],
)
def test_a_branch_that_cannot_go_on_returns_what_it_has(fun, status):
    branch = trace(root, fun, [1.0], (0, 2))
    assert branch.status is status and not branch.success and 0.99 < branch.p[-1] <= 1
    assert np.abs(residuals(branch, fun) / (1 + branch.x)).max() <= 1e-7


@pytest.mark.parametrize(("x0", "first"), [(0.1, 0), (0.1, 0.01), (1e-8, 1e-16)])
def test_a_branch_that_sets_out_beside_a_fold_does_not_run_off(x0, first):
    branch = trace(root, lambda x, p: x**2 - p, [x0], (first, 4))
    assert branch.success and branch.p[-1] == 4
    assert_allclose(branch.x[-1], 2)


@pytest.mark.parametrize("law", [np.arctan, lambda x: 1 - np.exp(-x)])
def test_a_first_solution_that_is_zero_but_for_rounding_sets_no_unit(law):
    branch = trace(root, lambda x, p: law(x) - p, [1.0], (0, 0.5))
    assert branch.success and branch.p.size < 100
    assert_allclose(law(branch.x[-1]), 0.5)


def test_a_large_guess_does_not_hide_a_small_solution_beside_a_fold():
    branch = trace(root, lambda x, p: (1e6 * x - 1) ** 2 - p, [2.0], (1e-10, 1))
    assert branch.success
    assert_allclose((1e6 * branch.x[-1] - 1) ** 2, 1, rtol=1e-6)


def test_a_tiny_guess_does_not_shorten_the_steps():
    from_zero, from_tiny = (
        trace(root, lambda x, p: x + x**3 - p, [x0], (0, 1)) for x0 in (0.0, 1e-12)
    )
    assert from_tiny.success and from_tiny.p.size <= 2 * from_zero.p.size


def test_a_ray_at_constant_p_runs_off():
    branch = trace(mcp, lambda x, p: 0 * x + 1 - p, [0.0], (0, 3))
    assert branch.status is Status.UNBOUNDED and branch.p[-1] == pytest.approx(1)


def test_no_first_solution_gives_an_empty_branch():
    branch = trace(root, lambda x, p: x**2 + p, [1.0], (1, 2))
    assert branch.status is Status.NOT_A_ROOT and branch.p.size == 0


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ({"span": (1, 1)}, "span"),
        ({"span": (0, np.inf)}, "span"),
        ({"at": [5]}, r"at\[0\]"),
        ({"start": 7}, "start"),
        ({"max_step": 0}, "max_step"),
        ({"args": (1,)}, "args"),
        ({"keep": 3}, "keep"),
    ],
)
def test_bad_arguments_are_named(bad, words):
    with pytest.raises((ValueError, TypeError), match=words):
        trace(root, lambda x, p: x - p, [0.0], **{"span": (0, 1)} | bad)


@pytest.mark.parametrize("span", [(-1, 2), (2, -1)])
def test_a_differenced_gradient_shows_no_false_branch_point(span):
    row = LinearConstraint([[1, 1]], 0, 1)
    branch = trace(minimize, lambda x, p: ((x - p) ** 2).sum(), [0, 0.0], span, constraints=row)
    assert branch.success and not places(branch, "branch point")
    assert_allclose(sorted(places(branch, "kink")), [0, 0.5], atol=1e-6)
