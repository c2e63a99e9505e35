"""The plug-in, through both of Pyomo's interfaces and their clients."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.common.errors import ApplicationError
from pyomo.contrib.parmest import parmest
from pyomo.contrib.parmest.experiment import Experiment
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.mpec import Complementarity, complements
from scipy.optimize import brentq, curve_fit

from sparsebox.api import routes
from sparsebox.pyomo import replace_ipopt

BOTH = pytest.mark.parametrize("name", ["sparsebox", "sparsebox_v2"])


@pytest.fixture(autouse=True)
def without_the_command(monkeypatch):
    monkeypatch.setenv("PATH", "")


def solve(model, name="sparsebox", **options):
    return pyo.SolverFactory(name).solve(model, options=options).solver


def disc():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var(bounds=(2, 5))
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    m.cost = pyo.Objective(expr=3 * m.x + 3 * m.y + m.z**2)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def answer(m):
    return [m.x.value, m.y.value, m.z.value, m.dual[m.disc], m.rc[m.z]]


def test_the_package_alone_does_not_import_pyomo(run_python):
    assert run_python("import sys, sparsebox; print('pyomo' in sys.modules)") == "False"


@BOTH
@pytest.mark.parametrize("scaling", ["none", "user-scaling", "gradient-based"])
def test_values_and_duals_whatever_the_scaling(name, scaling, capsys):
    m = disc()
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor.update([(m.x, 30), (m.z, 0.01), (m.disc, 500), (m.cost, 7)])
    options = {"nlp_scaling_method": scaling, "nlp_scaling_max_gradient": 0.1}
    assert solve(m, name, tol=1e-9, **options).status == "ok"
    assert_allclose(answer(m), [-1, -1, 2, -1.5, 4], atol=1e-6)
    assert capsys.readouterr() == ("", "")


def test_the_new_interface_starts_warm(capsys):
    m, solver = disc(), NewFactory("sparsebox")
    cold = solver.solve(m, tee=True, solver_options={"tol": 1e-9})
    assert "SUCCESS" in capsys.readouterr().out and solver.available()
    assert cold.solution_loader.get_duals()[m.disc] == pytest.approx(-1.5, abs=1e-5)
    assert solver.solve(m, solver_options={"tol": 1e-6}).extra_info.iteration_count == 0
    m.disc.set_value(m.x**2 + m.y**2 <= 2.02)
    solver.solve(m)
    assert m.x.value == pytest.approx(-(1.01**0.5), abs=1e-5)


def test_multipliers_of_bounds_make_a_start_warm(monkeypatch):
    m = disc()
    m.disc.set_value(m.x + m.y <= 9)
    m.cost.set_value((m.x - 1) ** 4 + m.x**2 + m.y**2 + m.z**2)
    m.ipopt_zL_out = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.ipopt_zL_in = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    solve(m, tol=1e-10)
    m.dual.clear()
    m.ipopt_zL_in.update(m.ipopt_zL_out)
    m.cost.expr += 0.1 * m.y
    starts, minimize = [], routes.minimize

    def watched(*arguments, **keywords):
        starts.append(keywords["warm_start"])
        return minimize(*arguments, **keywords)

    monkeypatch.setattr(routes, "minimize", watched)
    for asked in ("yes", "no"):
        assert solve(m, warm_start_init_point=asked).status == "ok"
        assert_allclose([m.y.value, m.z.value], [-0.05, 2], atol=1e-5)
        assert (starts[-1] is not None) == (asked == "yes")


def steep():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1.0)
    m.row = pyo.Constraint(expr=1e10 * m.x**2 == 2e10)
    return m


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({}, 100),
        ({"nlp_scaling_method": "gradient-based"}, 0),
        ({"nlp_scaling_method": "gradient-based", "constr_viol_tol": 1e-7}, 100),
    ],
)
def test_a_stall_at_rounding_is_loaded_with_a_warning(options, code):
    m = steep()
    outcome = solve(m, tol=1e-6, **options)
    assert (outcome.id, outcome.status) == (code, "warning" if code else "ok")
    assert abs(1e10 * m.x.value**2 - 2e10) <= 1e-4


def test_a_row_without_a_root_gets_no_such_code():
    m = steep()
    m.row.set_value(1e10 * m.x**2 == -1)
    results = pyo.SolverFactory("sparsebox").solve(m, load_solutions=False, options={"tol": 1e-6})
    assert results.solver.id >= 200


@BOTH
def test_a_key_that_changes_the_answer_is_honoured_or_refused(name, caplog):
    m = disc()
    assert solve(m, name, obj_scaling_factor=-1).status == "ok"
    assert_allclose(answer(m), [1, 1, 5, 1.5, 10], atol=1e-4)
    with pytest.raises(ApplicationError) as refusal:
        solve(m, name, mu_target=0.1)
    assert "mu_target=0.1 would change" in caplog.text + str(refusal.value)


def test_capacities_as_bounds():
    m, cost, room = pyo.ConcreteModel(), [5, 12, 30], [10, 8, 6]
    m.price, m.out = pyo.Var(), pyo.Var(range(3), bounds=lambda m, i: (0, room[i]))
    m.offer = Complementarity(
        range(3), rule=lambda m, i: complements(m.out[i] >= 0, cost[i] - m.price >= 0)
    )
    m.market = pyo.Constraint(expr=sum(m.out.values()) == 38 - m.price)
    outcome = solve(m)
    assert outcome.status == "ok" and "As in GAMS" in outcome.message
    assert_allclose([m.price.value, *(v.value for v in m.out.values())], [20, 10, 8, 0], atol=1e-7)


@pytest.mark.parametrize("leak", [0.0, 0.5])
def test_a_fixed_numeraire_keeps_its_market(leak):
    """An exchange economy. Where income leaks, Walras's law fails and not all markets can clear."""
    m, shares, supply = pyo.ConcreteModel(), [0.2, 0.3, 0.5], [1, 2, 4]
    m.p = pyo.Var(range(3), bounds=(0, None), initialize=1)
    income = (1 + leak) * sum(m.p[i] * supply[i] for i in range(3))
    m.market = Complementarity(
        range(3),
        rule=lambda m, i: complements(m.p[i] >= 0, supply[i] - shares[i] * income / m.p[i] >= 0),
    )
    m.p[0].fix(1)
    results = pyo.SolverFactory("sparsebox").solve(m, load_solutions=not leak)
    assert pyo.check_optimal_termination(results) == (not leak)
    if leak:
        assert "fixed variable" in results.solver.message
    else:
        assert_allclose([p.value for p in m.p.values()], [1, 0.75, 0.625], rtol=1e-5)


class Decay(Experiment):
    def __init__(self, t, y):
        self.t, self.y = t, y

    def get_labeled_model(self):
        m = pyo.ConcreteModel()
        m.height, m.rate, m.y = pyo.Var(initialize=2), pyo.Var(initialize=1), pyo.Var(initialize=1)
        m.height.fix()
        m.rate.fix()
        m.law = pyo.Constraint(expr=m.y == m.height * pyo.exp(-m.rate * self.t))
        m.experiment_outputs, m.unknown_parameters = pyo.Suffix(), pyo.Suffix()
        m.experiment_outputs[m.y] = self.y
        m.unknown_parameters.update((v, pyo.ComponentUID(v)) for v in (m.height, m.rate))
        return m


def test_parmest():
    replace_ipopt()
    t, y = np.arange(6.0), np.array([3.1, 1.7, 1.2, 0.6, 0.45, 0.2])
    experiments = [Decay(*pair) for pair in zip(t.tolist(), y.tolist(), strict=True)]
    theta = parmest.Estimator(experiments, obj_function="SSE").theta_est()[1]
    wanted = curve_fit(lambda t, height, rate: height * np.exp(-rate * t), t, y)[0]
    assert_allclose(pd.Series(theta)[["height", "rate"]], wanted, rtol=1e-4)


def test_mindtpy():
    replace_ipopt()
    m = pyo.ConcreteModel()
    m.x, m.k = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(0, 9), domain=pyo.Integers, initialize=1)
    m.room = pyo.Constraint(expr=pyo.exp(m.x) + m.x + m.k**2 <= 14)
    m.gain = pyo.Objective(expr=-m.x - m.k)
    pyo.SolverFactory("mindtpy").solve(m, nlp_solver="ipopt", mip_solver="appsi_highs")
    assert_allclose([m.k.value, m.x.value], [3, brentq(lambda x: np.exp(x) + x - 5, 0, 9)], 1e-5)


@pytest.mark.parametrize("name", ["ipopt", "ipopt_v2", "ipopt-watertap"])
def test_the_names_of_ipopt_read_its_option_file(name, tmp_path, monkeypatch):
    replace_ipopt()
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("obj_scaling_factor -1\n")
    m = disc()
    assert solve(m, name).status == "ok" and m.z.value == pytest.approx(5, abs=1e-5)


def test_a_mistyped_key_is_reported(caplog):
    solve(disc(), max_itr=0, linear_solver="ma57")
    assert "max_itr=0 means nothing here" in caplog.text


def test_a_limit_adds_to_the_default_test():
    m = disc()
    m.cost.set_value(1e-9 * m.cost.expr)
    assert solve(m, constr_viol_tol=1e-8).status == "ok"
    assert_allclose([m.x.value, m.z.value], [-1, 2], atol=1e-4)
    assert solve(steep(), constr_viol_tol=1e-8).id == 100


def test_conditions_in_a_block_solved_twice_under_any_scaling(caplog):
    m = pyo.ConcreteModel()
    m.part = b = pyo.Block()
    b.x, b.scaling_factor = pyo.Var(), pyo.Suffix(direction=pyo.Suffix.EXPORT)
    b.pair = Complementarity(expr=complements(b.x >= 0, b.x**2 + 1 >= 0))
    for factor in (1e-9, 1e9):
        b.x.value, b.scaling_factor[b.x] = 5, factor
        assert solve(b, tol=1e-8, compl_inf_tol=1e-8, nlp_scaling_method="user-scaling").id == 0
        assert 0 <= b.x.value <= 1e-8
    assert not caplog.text
