"""An objective together with complementarity conditions, from `pyomo.mpec` as it is written."""

import numpy as np
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.mpec import Complementarity, complements
from scipy.optimize import lsq_linear

from sparsebox import Status, read_nl
from sparsebox.api import relaxation
from sparsebox.api.routes import _as_program
from sparsebox.reformulation.products import Products


def solve(model):
    results = pyo.SolverFactory("sparsebox").solve(model, load_solutions=False)
    if pyo.check_optimal_termination(results):
        model.solutions.load_from(results)
    return str(results.solver.termination_condition)


def as_model(m, folder):
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    m.write(str(folder / "m.nl"))
    return read_nl(folder / "m.nl")


def bilevel(sense=pyo.minimize):
    """Example 1 of Bard (1988), with the follower's problem replaced by its KKT conditions."""
    m = pyo.ConcreteModel()
    m.x, m.y, m.price = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None)), pyo.Var(range(3))
    m.cost = pyo.Objective(expr=int(sense) * ((m.x - 5) ** 2 + (2 * m.y + 1) ** 2), sense=sense)
    slope = 2 * (m.y - 1) - 1.5 * m.x + m.price[0] - 0.5 * m.price[1] + m.price[2]
    m.follower = pyo.Constraint(expr=slope == 0)
    room = [3 * m.x - m.y - 3, -m.x + 0.5 * m.y + 4, -m.x - m.y + 7]
    m.pairs = Complementarity(
        range(3), rule=lambda m, k: complements(room[k] >= 0, m.price[k] >= 0)
    )
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_bilevel_program(sense):
    m = bilevel(sense)
    assert solve(m) == "optimal"
    assert_allclose([m.x.value, m.y.value, m.cost()], [1, 0, 17 * int(sense)], atol=1e-5)


def test_a_string_is_loaded_into_contact():
    """The least load that brings a string near a shape which the floor forbids in part."""
    n, floor = 60, -0.05
    m, inner = pyo.ConcreteModel(), range(1, n)
    m.u, m.push = pyo.Var(range(n + 1), initialize=0), pyo.Var(inner, initialize=0)
    m.u[0].fix(0)
    m.u[n].fix(0)
    target = -0.1 * np.sin(np.pi * np.arange(n + 1) / n)

    def force(k):
        return n**2 * (2 * m.u[k] - m.u[k - 1] - m.u[k + 1]) - m.push[k]

    m.contact = Complementarity(
        inner, rule=lambda m, k: complements(force(k) >= 0, m.u[k] >= floor)
    )
    m.cost = pyo.Objective(
        expr=sum((m.u[k] - target[k]) ** 2 + 1e-4 * m.push[k] ** 2 for k in inner)
    )
    assert solve(m) == "optimal"
    forces, gaps = np.array([(force(k)(), m.u[k].value - floor) for k in inner]).T
    assert min(forces.min(), gaps.min()) >= -1e-6 and np.abs(forces * gaps).max() <= 1e-6
    assert (gaps < 1e-5).any()
    # The best shape that the load alone could hold is feasible too, so the floor can only help.
    bends = n**2 * (2 * np.eye(n - 1) - np.eye(n - 1, k=1) - np.eye(n - 1, k=-1))
    rows, sides = np.vstack([np.eye(n - 1), 0.01 * bends]), np.pad(target[1:-1], (0, n - 1))
    unaided = 2 * lsq_linear(rows, sides, (floor, np.inf), "bvls").cost
    assert (np.minimum(target - floor, 0) ** 2).sum() <= m.cost() <= unaided + 1e-7


def test_conditions_that_cannot_hold_do_not_succeed():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=m.x + m.y)
    m.both = pyo.Constraint(range(2), rule=lambda m, k: (m.x + 0.1 * m.y, m.y + 0.1 * m.x)[k] == 1)
    m.pair = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    assert solve(m) == "infeasible"


def test_a_solution_is_its_own_warm_start(tmp_path):
    model = as_model(bilevel(), tmp_path)
    first = model.solve()
    again = model.solve(warm_start=first)
    assert first.success and again.success
    assert_allclose(again.x, first.x, atol=1e-5)


def test_arguments_have_the_size_of_the_users_model(tmp_path):
    model = as_model(bilevel(), tmp_path)
    first = model.solve()
    assert model.solve(x_scale=np.ones(first.x.size)).fun == pytest.approx(17, abs=1e-5)
    with pytest.raises(ValueError, match=r"warm_start\.multipliers has 1 entries"):
        model.solve(warm_start=first | {"multipliers": [[0.0]]})
    with pytest.raises(TypeError, match="warm_start must be the Result"):
        model.solve(warm_start=first.x)


def test_a_condition_whose_upper_bound_pyomo_loses_is_refused(tmp_path):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(expr=(m.x - 1.5) ** 2 + (m.y + 1) ** 2)
    m.pair = Complementarity(expr=complements(pyo.inequality(0, m.x, 1), m.y))
    with pytest.raises(ValueError, match="names no bound"):
        as_model(m, tmp_path)


def either_or(n, start):
    """Of x_i and y_i only one may be positive. Choosing y_i is always the better."""
    m = pyo.ConcreteModel()
    m.x, m.y = (pyo.Var(range(n), bounds=(0, None), initialize=value) for value in start)
    m.cost = pyo.Objective(expr=sum((m.x[i] - 1) ** 2 + (m.y[i] - 2) ** 2 for i in range(n)))
    m.pairs = Complementarity(range(n), rule=lambda m, i: complements(m.x[i] >= 0, m.y[i] >= 0))
    return m


@pytest.mark.parametrize("n", [1, 200])
def test_the_start_does_not_choose_the_branch(tmp_path, n):
    result = as_model(either_or(n, (1.0, 0.0)), tmp_path).solve()
    assert result.success and "strongly stationary" in result.message
    assert result.fun == pytest.approx(n, rel=1e-6)


def test_a_side_that_vanishes_is_exactly_zero():
    m = either_or(5, (1.0, 1.0))
    assert solve(m) == "optimal"
    assert max(m.x[i].value for i in range(5)) < 1e-12


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_branch_that_ends_at_the_corner_shows_the_way_on(tmp_path, sense):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.cost = pyo.Objective(expr=int(sense) * ((m.x + 1) ** 2 + (m.y - 1) ** 2), sense=sense)
    m.pair = Complementarity(expr=complements(m.x >= 0, m.y >= 0))
    products, costs = Products(as_model(m, tmp_path)._statement), {}
    for held in np.array([[False], [True]]):
        result = _as_program(products.branch(held), {})
        costs[round(abs(result.fun), 4)] = products.better_sides(result, held).tolist()
    assert costs == {2: [True], 1: [False]}


def test_the_relaxed_solves_are_reported_as_one(tmp_path):
    seen = []
    result = as_model(either_or(5, (1.0, 0.0)), tmp_path).solve(
        callback=lambda intermediate_result: seen.append(intermediate_result.nit)
    )
    assert seen == list(range(1, result.nit + 1))
    assert len(result.history["fun"]) == result.nit + 1
    assert (np.diff(result.history["nfev"]) >= 0).all()
    assert sum(stage["nit"] for stage in result.stages) == result.nit


def stop(x):
    raise StopIteration


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        *(({"maxiter": k}, Status.MAX_ITERATIONS) for k in (0, 3, 8)),
        *(({"max_nfev": k}, Status.MAX_EVALUATIONS) for k in (1, 2, 3, 8)),
        ({"max_time": 0}, Status.MAX_TIME),
        ({"callback": stop}, Status.STOPPED_BY_CALLBACK),
    ],
)
def test_a_limit_holds_for_all_levels_together(tmp_path, limit, status):
    result = as_model(either_or(5, (1.0, 1.0)), tmp_path).solve(**limit)
    assert result.status is status and not result.success
    assert result.nit <= limit.get("maxiter", np.inf)
    assert result.nfev <= limit.get("max_nfev", np.inf)


@pytest.mark.parametrize("name", ["maxiter", "max_nfev", "max_time"])
def test_a_negative_limit_is_refused(tmp_path, name):
    with pytest.raises(ValueError, match=name):
        as_model(bilevel(), tmp_path).solve(**{name: -1})


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_penalty_finds_the_minimum_where_the_relaxation_is_lost(tmp_path, monkeypatch, sense):
    monkeypatch.setattr(relaxation, "_tighten", lambda products, series: iter(()))
    m = either_or(20, (1.0, 1.0))
    m.cost.expr, m.cost.sense = int(sense) * m.cost.expr, sense
    result = as_model(m, tmp_path).solve()
    assert result.success and result.fun == pytest.approx(20 * int(sense), rel=1e-6)


def test_the_penalised_objective_has_the_derivatives_it_claims(tmp_path):
    statement = Products(as_model(bilevel(), tmp_path)._statement).penalised(7.0)
    f, rng = statement.functions, np.random.default_rng(0)
    z, d = rng.uniform(1, 2, (2, statement.box.size))
    assert (f.objective(z + d) - f.objective(z - d)) / 2 == pytest.approx(f.gradient(z) @ d)
    assert_allclose(f.gradient(z + d) - f.gradient(z), f.objective_hessian(z) @ d, atol=1e-10)
