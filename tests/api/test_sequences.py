"""What is kept from one solve to the next gives the answers of a fresh start."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import casadi
import numpy as np
import pytest
import scipy.sparse as sp
from nl_files import ellipse
from numpy.testing import assert_allclose

from sparsebox import LinearConstraint, LinearSolver, from_casadi, mcp, minimize, read_nl, root
from sparsebox.linalg.iterative import hierarchy


def band(n, offset):
    return sp.diags_array([-1, 3, -1], offsets=[-offset, 0, offset], shape=(n, n), dtype=float)


def solve(solver, n, offset, upper, **settings):
    a, b = band(n, offset).tocsr(), 2 + np.sin(np.arange(n))
    slopes, bends = lambda x: a @ x + x**3 - b, lambda x: a + sp.diags_array(3 * x**2)
    if solver in (root, mcp):
        bounds = (0, upper if solver is mcp else 10 * upper)
        return solver(slopes, np.zeros(n), jac=bends, bounds=bounds, tol=1e-10, **settings)
    rows = [LinearConstraint(a[::3], -np.inf, 0.5)] if solver == "constrained" else []
    settings |= {"jac": slopes, "hess": bends, "bounds": (0, upper), "constraints": rows}
    return minimize(lambda x: x @ (a @ x / 2 + x**3 / 4 - b), np.zeros(n), tol=1e-10, **settings)


SOLVERS = pytest.mark.parametrize("solver", [root, mcp, "bounded", "constrained"])
CHANGES = [(300, 1, 1.0), (300, 1, 0.9), (300, 7, 0.9), (240, 7, 0.9), (300, 1, 1.0)]


@SOLVERS
def test_the_bounds_the_pattern_and_the_size_may_change(solver):
    linear = LinearSolver()
    for case in CHANGES:
        kept, fresh = solve(solver, *case, linear_solver=linear), solve(solver, *case)
        assert kept.success and fresh.success
        assert_allclose(kept.x, fresh.x, atol=1e-8)


@SOLVERS
def test_two_threads_may_share_a_solver(solver):
    linear = LinearSolver()
    with ThreadPoolExecutor(2) as pool:
        results = list(
            pool.map(lambda case: solve(solver, *case, linear_solver=linear), 3 * CHANGES)
        )
    for result, fresh in zip(results, 3 * [solve(solver, *case) for case in CHANGES], strict=True):
        assert_allclose(result.x, fresh.x, atol=1e-8)


def test_threads_do_not_wait_for_each_others_functions():
    meeting = Barrier(2, timeout=30)

    def run(_):
        first = [True]

        def fun(x):
            if first and first.pop():
                meeting.wait()
            return x @ x

        return minimize(fun, [1.0, 2.0], constraints=LinearConstraint([1, 1], 1, 1)).x

    with ThreadPoolExecutor(2) as pool:
        assert_allclose(list(pool.map(run, range(2))), 0.5, atol=1e-6)


def test_a_hierarchy_is_kept_while_the_matrix_is_alike(monkeypatch):
    built, build = [], hierarchy.Split
    monkeypatch.setattr(hierarchy, "Split", lambda *given: built.append(1) or build(*given))
    line = band(80, 1) - sp.eye_array(80)
    a, linear = sp.kronsum(line, line, "csr"), LinearSolver("multigrid")
    for weight, count in [(1.0, 1), (1.1, 1), (50.0, 2)]:
        m = weight * a
        settings = {"jac": lambda x, m: m, "args": (m,), "linear_solver": linear}
        result = root(lambda x, m: m @ x - 1, np.zeros(6400), **settings)
        assert np.abs(m @ result.x - 1).max() <= 1e-7 and len(built) == count
    assert not pickle.loads(pickle.dumps(linear))._kept


@pytest.fixture
def disc():
    x, p = casadi.SX.sym("x", 2), casadi.SX.sym("p", 2)
    return {"x": x, "p": p, "f": casadi.dot(p, x), "g": casadi.vertcat(x.T @ x, p[0] * x[0])}


@pytest.mark.parametrize(
    "data",
    [{"p": [3, -4]}, {"lbx": -0.5}, {"ubx": [-1.2, 9]}, {"lbg": [0, 0]}, {"ubg": 8}, {"x0": 1}],
)
def test_new_data_give_the_answer_of_a_new_model_and_do_not_last(disc, data):
    own = {"p": [1, 1], "ubg": 2}
    model = from_casadi(disc, **own)
    first, changed, last = model.solve(), model.solve(**data), model.solve()
    assert changed.success
    assert_allclose(changed.x, from_casadi(disc, **own | data).solve().x, atol=1e-9)
    assert_allclose([first.x, last.x], -1, atol=1e-6)


@pytest.mark.parametrize(
    ("data", "words"),
    [({"p": [1]}, "p has 1 entries"), ({"lbg": 3}, "lbg and ubg"), ({"x0": [1, 2, 3]}, "x0 has 3")],
)
def test_bad_data_are_named(disc, data, words):
    with pytest.raises(ValueError, match=words):
        from_casadi(disc, p=[1, 1], ubg=2).solve(**data)


def test_a_file_has_no_parameters(tmp_path):
    (tmp_path / "m.nl").write_bytes(ellipse())
    with pytest.raises(ValueError, match="only a model from CasADi"):
        read_nl(tmp_path / "m.nl").solve(p=[1])


def test_a_start_near_the_root_needs_one_jacobian():
    target = np.linspace(1, 4, 500)
    jacobian = lambda x: sp.diags_array(2 * x)  # noqa: E731
    result = root(lambda x: x**2 - target, 1.001 * target**0.5, jac=jacobian, tol=1e-11)
    assert np.abs(result.x**2 - target).max() <= 1e-11
    assert result.njev == result.stages[0]["factorisations"] == 1 < result.nit


def cooling(side):
    """F and J of an implicit step of u' = Laplace(u) - u^3, and a first state."""
    line = band(side, 1) - sp.eye_array(side)
    a = (sp.eye_array(side**2) + 0.3 * sp.kronsum(line, line)).tocsr()
    fun, jac = (
        lambda u, old: a @ u - old + 1e-3 * u**3,
        lambda u, old: a + sp.diags_array(3e-3 * u**2),
    )
    return fun, jac, 2 + np.sin(np.linspace(0, 9, side**2))


@pytest.mark.parametrize("side", [6, 20, 50])
def test_a_time_loop_reuses_the_last_factor(side):
    (fun, jac, u), linear, jacobians = cooling(side), LinearSolver(), 0
    for _ in range(20):
        result = root(fun, u, args=(u,), jac=jac, linear_solver=linear)
        assert result.success and result.method == "newton" and result.linear_solver
        assert np.abs(fun(result.x, u)).max() <= 1e-8
        assert_allclose(result.x, root(fun, u, args=(u,), jac=jac).x, atol=1e-7)
        u, jacobians = result.x, jacobians + result.njev
    assert jacobians < 20  # fewer than one a step


@pytest.mark.parametrize(
    ("fun", "slope"),
    [
        (lambda x: 4 - x**2, lambda x: -2 * x),  # The old factor points the wrong way.
        (lambda x: 1e6 * (x - 2.1), lambda x: 1e6 + 0 * x),  # It is far too small.
        (lambda x: 1e-9 * (x - 2.1), lambda x: 1e-9 + 0 * x),  # It is far too large.
        (lambda x: (x - 2.05) ** 2 + 1e-9, lambda x: 2 * (x - 2.05)),  # There is no root.
        (lambda x: x - 2.1, lambda x: np.nan * x),
    ],
)
def test_the_factor_of_another_problem_does_not_change_the_answer(fun, slope):
    linear, start = LinearSolver(), np.full(100, 2.01)
    first = root(
        lambda x: x**2 - 4, start, jac=lambda x: sp.diags_array(2 * x), linear_solver=linear
    )
    settings = {"jac": lambda x: sp.diags_array(slope(x))}
    kept, fresh = root(fun, start, linear_solver=linear, **settings), root(fun, start, **settings)
    assert first.success and kept.status is fresh.status
    assert_allclose(kept.x, fresh.x, atol=1e-7)


@pytest.mark.parametrize("inflow", [1e-3, 1e-7, 1e-10])
def test_an_old_factor_does_not_vouch_for_a_system_without_a_solution(inflow):
    ends = np.zeros(200)
    ends[[0, -1]] = 1
    insulated = (band(200, 1) - sp.diags_array(1 + ends)).tocsr()
    leaking = (insulated + 1e-9 * sp.eye_array(200)).tocsr()
    linear, load = LinearSolver(), np.cos(np.linspace(0, np.pi, 200))
    settings = {"linear_solver": linear, "jac": lambda x, a, b: a}
    first = root(lambda x, a, b: a @ x - b, 0 * load, args=(leaking, load), **settings)
    second = root(lambda x, a, b: a @ x - b, first.x, args=(insulated, load + inflow), **settings)
    settings["linear_solver"] = "auto"
    fresh = root(lambda x, a, b: a @ x - b, first.x, args=(insulated, load + inflow), **settings)
    assert first.success and second.success == fresh.success
    assert inflow < 1e-8 or not second.success


@pytest.mark.parametrize("n", [3, 100, 20_000])
@pytest.mark.parametrize("lowest", [-np.inf, 0.995])
def test_an_old_factor_does_not_hide_a_direction_that_has_gone_soft(n, lowest):
    """A rod loses nearly all its leak, so a shift of its whole temperature leaves no residual."""
    ends = np.zeros(n)
    ends[[0, -1]] = 1
    rod, linear = band(n, 1) - sp.diags_array(1 + ends), LinearSolver()
    leaking, sealed = ((rod + leak * sp.eye_array(n)).tocsr() for leak in (1e-3, 1e-9))
    exact = 0.99 + 1e-3 * np.cos(np.pi * (np.arange(n) + 0.5) / 2)
    settings = {"linear_solver": linear, "jac": lambda x, a, u: a, "bounds": (lowest, 2)}
    first = root(lambda x, a, u: a @ (x - u), np.full(n, 1.1), args=(leaking, 1.0), **settings)
    second = root(lambda x, a, u: a @ (x - u), first.x, args=(sealed, exact), **settings)
    assert first.success and second.success == (lowest < 0)
    assert not second.success or np.abs(second.x - exact).max() <= 1e-5
