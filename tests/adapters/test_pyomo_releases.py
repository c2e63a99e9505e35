"""What must hold with every Pyomo that is allowed. Put another on PYTHONPATH to try it."""

import ast
import importlib
import io
import pickle
from pathlib import Path

import pyomo.environ as pyo
import pytest
from numpy.testing import assert_allclose
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.mpec import Complementarity, complements

import sparsebox.pyomo
from sparsebox.adapters import pyomo_new_interface, pyomo_solvers

NewFactory = pyomo_new_interface._module("common", "factory").SolverFactory
LENIENT = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False}


def disc():
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var(bounds=(2, 5))
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    m.cost = pyo.Objective(expr=3 * m.x + 3 * m.y + m.z**2)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


@pytest.mark.parametrize("name", ["sparsebox", "sparsebox_v2", None])
def test_values_and_duals(name, capsys):
    m, solver = disc(), pyo.SolverFactory(name) if name else NewFactory("sparsebox")
    assert solver.available()
    solver.solve(m, tee=True)
    found = [m.x.value, m.y.value, m.z.value, m.dual[m.disc], m.rc[m.z]]
    assert_allclose(found, [-1, -1, 2, -1.5, 4], atol=1e-4)
    assert "SUCCESS" in capsys.readouterr().out


def test_results_that_are_not_loaded(tmp_path):
    m, solver = disc(), NewFactory("sparsebox")
    m.gain = pyo.Expression(expr=m.cost.expr)
    m.cost.set_value(m.gain)
    results = solver.solve(m, working_dir=tmp_path / "kept", **LENIENT)
    assert results.incumbent_objective == pytest.approx(-2, abs=1e-4)
    assert m.x.value == 1 and len(list(tmp_path.glob("kept/*.sol"))) == 1
    results.solution_loader.load_vars()
    assert pyo.value(m.gain) == pytest.approx(-2, abs=1e-4)
    with pytest.raises((PyomoException, RuntimeError), match="nonoptimal_result"):
        solver.solve(disc(), solver_options={"max_iter": 0})


def test_models_that_the_presolve_settles():
    m, solver = pyo.ConcreteModel(), NewFactory("sparsebox")
    assert solver.solve(m, **LENIENT).termination_condition.name == "emptyModel"
    m.x = pyo.Var(bounds=(0, 5))
    m.row, m.cost = pyo.Constraint(expr=2 * m.x == 6), pyo.Objective(expr=m.x**2)
    assert solver.solve(m).incumbent_objective == 9 and m.x.value == 3
    m.row.set_value(2 * m.x == 60)
    assert solver.solve(m, **LENIENT).termination_condition.name == "provenInfeasible"
    with pytest.raises((PyomoException, RuntimeError), match=r"load_solutions|valid solution"):
        solver.solve(m, raise_exception_on_nonoptimal_result=False)


def test_the_new_interface_uses_no_private_member_of_pyomo(monkeypatch):
    """Those are what changes between releases."""
    ipopt = pyomo_new_interface._ipopt.Ipopt
    tree = ast.parse(Path(pyomo_new_interface.__file__).read_text())
    private = {name for name in dir(ipopt) if name[0] == "_" != name[1]}
    own = set(vars(pyomo_new_interface._NewInterface)) - {"_abc_impl"}
    read = {node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)}
    assert not private & own
    assert {name for name in read if name[0] == "_"} <= own
    for name in ("solve", *(name for name in private if callable(vars(ipopt).get(name)))):
        monkeypatch.setattr(ipopt, name, None)
    assert NewFactory("sparsebox").solve(disc()).incumbent_objective == pytest.approx(-2, abs=1e-4)


def test_a_new_interface_that_has_moved_is_reported(monkeypatch, caplog):
    def moved(name):
        raise ModuleNotFoundError(name)

    monkeypatch.setattr(importlib, "import_module", moved)
    sparsebox.pyomo._register("sparsebox")
    assert "could not register 'sparsebox'" in caplog.text


def test_without_labels_a_message_gives_the_number():
    m = disc()
    m.x.bounds = 2, 1
    with pytest.raises(ApplicationError, match="variable 0 lies"):
        NewFactory("sparsebox").solve(m)
    m.x.bounds = None, None
    m.disc.set_value(m.x**2 + m.y**2 <= -1)
    assert "constraint 0" in NewFactory("sparsebox").solve(m, **LENIENT).solver_log


def pair(m, i):
    return complements(m.y[i] + 1 >= 0, m.y[i] >= 0)


def paired():
    m = pyo.ConcreteModel()
    m.floor = pyo.Param(initialize=-9, mutable=True)
    m.y = pyo.Var(range(2), bounds=(m.floor, None), initialize=1)
    m.z = pyo.Var(domain=pyo.NonPositiveReals, bounds=(None, 7), initialize=-3)
    m.pair = Complementarity(range(2), rule=pair)
    m.cap = Complementarity(expr=complements(m.z**3 <= 1, m.z <= -2))
    m.cost = pyo.Objective(expr=sum((y + 2) ** 2 for y in m.y.values()) + m.z**2)
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT) for _ in range(2))
    return m


def described(m):
    """The model's printout at fixed values, and its attributes."""
    m, text = pickle.loads(pickle.dumps(m.clone())), io.StringIO()
    for variable in m.component_data_objects(pyo.Var, descend_into=(pyo.Block, Complementarity)):
        variable.value, variable.stale = None, True
    m.dual.clear()
    m.rc.clear()
    m.pprint(text)
    return text.getvalue(), set(vars(m))


@pytest.mark.parametrize("ending", ["loaded", "loaded later", "refused", "interrupted", "bad pair"])
def test_a_solve_leaves_the_model_as_it_was(ending, monkeypatch, caplog):
    def interrupted(*arguments, **keywords):
        raise KeyboardInterrupt

    m, solver = paired(), pyo.SolverFactory("sparsebox")
    if ending == "bad pair":
        m.last = Complementarity(expr=complements(m.z >= -8, pyo.inequality(0, m.y[0], 1)))
    before = described(m)
    if ending == "loaded":
        solver.solve(m)
    elif ending == "loaded later":
        m.solutions.load_from(solver.solve(m, load_solutions=False))
    else:
        if ending == "interrupted":
            monkeypatch.setattr(pyomo_solvers, "solve_file", interrupted)
        with pytest.raises((ApplicationError, KeyboardInterrupt, RuntimeError)):
            solver.solve(m, options={"mu_target": 1})
    assert described(m) == before and not m.dual
    if ending.startswith("loaded"):
        assert_allclose([m.y[0].value, m.y[1].value, m.z.value], [0, 0, -2], atol=1e-4)
        m.pair[0].deactivate()
        m.floor, m.z.domain = -1.5, pyo.Reals
        solver.solve(m)
        assert_allclose([m.y[0].value, m.y[1].value, m.z.ub], [-1.5, 0, 7], atol=1e-4)
        assert not caplog.text


@pytest.mark.parametrize(("own", "named"), [(3, 5), (5, 3)])
def test_the_tighter_upper_bound_holds(own, named):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(None, own), initialize=0)
    m.pair = Complementarity(expr=complements(m.x - 9 <= 0, m.x <= named))
    pyo.SolverFactory("sparsebox").solve(m)
    assert m.x.value == pytest.approx(3) and m.x.ub == own


def test_what_another_solver_left_in_a_condition_stays():
    m = paired()
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    for condition in (m.pair, m.cap):
        m.reclassify_component_type(condition, Complementarity)
    left = m.cap.c
    assert pyo.check_optimal_termination(pyo.SolverFactory("sparsebox").solve(m))
    assert m.cap.c is left
