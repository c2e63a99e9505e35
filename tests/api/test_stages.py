"""What a solve says about itself: `result.stages` and `verbose=2`."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from test_contract import every_solver

from sparsebox import Bounds, NonlinearConstraint, Status, lcp, mcp, minimize, problems, root


@every_solver
def test_stages_account_for_the_solve(solver):
    result = solver.solve(solver.problem(n=40))
    stages = pickle.loads(pickle.dumps(result)).stages
    assert "+".join(dict.fromkeys(stage["method"] for stage in stages)) == result.method
    assert sum(stage["nit"] for stage in stages) == result.nit
    assert 0 < sum(stage["seconds"] for stage in stages) <= result.timings["total"]
    assert stages[-1]["reason"] == "solved"


def test_a_limit_is_the_reason():
    p = problems.reactor(200)
    (stage,) = root(p.fun, p.x0, jac=p.jac, bounds=p.bounds, maxiter=2).stages
    assert stage["reason"] == "reached maxiter"
    assert (stage["nit"], stage["factorisations"], stage["linear_solvers"]) == (2, 2, ["banded"])


def test_the_table_explains_each_change(capsys):
    a = sp.random_array((100, 300), density=0.02, rng=0) + sp.eye_array(100, 300)
    matrix = sp.block_array([[None, -a.T], [a, None]])
    q, lb = np.append(np.ones(300), -a.sum(axis=1)), np.repeat([0, -np.inf], [300, 100])
    assert lcp(matrix, q, bounds=(lb, None), verbose=2).success
    header, *lines = capsys.readouterr().out.splitlines()
    assert header.split()[-5:] == ["step", "mu", "shift", "seconds", "method"]
    assert any("active-set ended: the reduced matrix is singular" in line for line in lines)
    assert sum("analysed 400 rows" in line for line in lines) == 1
    step, mu, shift = np.array(
        [line.split()[4:7] for line in lines if line.endswith("interior")], float
    ).T
    assert step.max() <= 1 and mu[-1] < 1e-6 * mu[0] and shift.min() > 0


@pytest.mark.parametrize(("verbose", "told"), [(1, False), (2, True)])
def test_detection_is_reported_in_the_table(verbose, told, capsys):
    root(lambda x: x**3 + x - 1, np.zeros(500), verbose=verbose)
    assert ("sparsity guessed from a stencil: 500 entries" in capsys.readouterr().out) == told


def methods(result):
    return [stage["method"] for stage in result.stages]


def test_the_flow_leaves_a_minimum_of_the_merit_function():
    result = mcp(lambda x: (x - 1) ** 2 - 1.01, np.zeros(50), options={"restarts": 0})
    assert methods(result) == ["active-set", "interior", "active-set", "pseudo-transient"]
    assert result.success and np.allclose(result.x, 1 + 1.01**0.5)


def test_the_active_set_method_suffices_where_multigrid_is_not_used():
    p = problems.obstacle(120)
    result = mcp(p.fun, p.x0, jac=p.jac, bounds=p.bounds, linear_solver="superlu")
    assert methods(result) == ["active-set"]
    x = result.x
    assert np.abs(np.clip(p.fun(x), x - p.bounds.ub, x - p.bounds.lb)).max() <= 1e-8


def test_the_interior_stage_finds_a_face_that_newton_steps_crawl_to():
    bends, t = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], (498, 500)), np.linspace(0, 1, 500)
    beam, floor = sp.csr_array(bends.T @ bends + 1e-9 * sp.eye(500)), np.sin(9 * t) * np.exp(-t)
    result = minimize(
        lambda x: 0.5 * x @ (beam @ x) + 1e-7 * x.sum(),
        np.maximum(floor, 0),
        jac=lambda x: beam @ x + 1e-7,
        hess=lambda x: beam,
        bounds=(floor, 2),
        tol=1e-12,
    )
    assert methods(result)[:2] == ["projected-newton", "projected-interior"] and result.success
    assert np.abs(np.clip(beam @ result.x + 1e-7, result.x - 2, result.x - floor)).max() <= 1e-12


@pytest.mark.parametrize("method", ["auto", "shifted-interior"])
def test_the_last_stage_says_why_it_ended(method, capsys):
    rings = NonlinearConstraint(lambda x: [x @ x, (x - 3) @ (x - 3)], -np.inf, 1)
    result = minimize(np.sum, [0.0, 1.0], method=method, constraints=rings, verbose=2)
    last = result.stages[-1]
    reason = "contradict each other" if method == "auto" else "at a local minimum"
    assert result.status is Status.INFEASIBLE and reason in last["reason"]
    assert f"{last['method']} ended: {last['reason']}" in capsys.readouterr().out


def test_a_failed_search_leaves_no_step_in_the_next_stage(capsys):
    root(lambda x: x**2 + 1, [0.0], jac=lambda x: 2 * x[None], verbose=2, options={"restarts": 1})
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    widths = {len(row) for row in rows if row[-1] == "levenberg-marquardt"}
    assert widths == {7}  # nit, optimality, norm, nfev, shift, seconds, method


def test_a_restart_outside_the_domain_runs_no_stage():
    result = root(lambda x: np.where(abs(x - 1.5) < 0.01, (x - 1.5) ** 2 + 1, np.nan), [1.505])
    assert result.status is Status.NOT_A_ROOT
    assert [stage["method"] for stage in result.stages].count("newton") <= 2  # of 19 starts


def test_a_slow_descent_is_followed_to_the_minimum_before_the_diagnosis():
    rng = np.random.default_rng(0)
    for _ in range(20):
        matrix, c = rng.normal(size=(3, 3)), rng.normal(size=3)
        result = root(lambda x, a, c: a @ x + np.sin(3 * x) * c + x**2 - c, c, args=(matrix, c))
        assert result.status in (Status.SUCCESS, Status.NOT_A_ROOT)


@pytest.mark.parametrize("seed", [5, 15, 52, 56])
def test_inconsistent_quadrics_are_called_infeasible(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 6), rng.integers(1, 5)
    a, q, b, c = (rng.normal(size=size) for size in ((m, n), (m, n), m, n))
    x0, _ = 2 * rng.normal(size=n), rng.normal(size=(n, n))
    ub = np.where(rng.random(m) < 0.5, b, np.inf)
    rows = NonlinearConstraint(lambda x: a @ x + q @ x**2, b, ub, lambda x: a + 2 * q * x)
    box = Bounds(-2, 2) if seed % 3 else None
    result = minimize(lambda x: c @ x + 0.1 * x @ x, x0, bounds=box, constraints=rows)
    values = rows.fun(result.x)
    assert result.status is Status.INFEASIBLE and abs(values - np.clip(values, b, ub)).max() > 1e-4
