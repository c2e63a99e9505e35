"""The adapters to CasADi, CVXPY and OpenMDAO, on problems with known answers."""

import casadi
import cvxpy as cp
import numpy as np
import openmdao.api as om
import pytest
from numpy.testing import assert_allclose
from openmdao.test_suite.scripts.circuit_analysis import Circuit

import sparsebox.casadi
from sparsebox.adapters.clients import load_client
from sparsebox.cvxpy import SPARSEBOX
from sparsebox.openmdao import SparseboxDriver, SparseboxSolver


@pytest.fixture(autouse=True)
def away_from_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("package", ["no_such_client", "numpy"])
def test_a_missing_or_old_client_says_what_to_install(package):
    with pytest.raises(ImportError, match=f'pip install "{package}>=99.0"'):
        load_client(package, "99.0")


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
def test_nlpsol_has_casadis_signs_for_each_parameter(kind):
    x, p = kind.sym("x", 2), kind.sym("p")
    nlp = {"x": x, "p": p, "f": casadi.sumsqr(x - p), "g": x[0] ** 2}
    solver = sparsebox.casadi.nlpsol("S", "ipopt", nlp, {"ipopt.tol": 1e-9})
    for value in (3.0, 4.0):
        answer = solver(x0=0.5, p=value, ubg=1, ubx=[np.inf, 2])
        assert solver.stats()["return_status"] == "Solve_Succeeded"
        known = {"x": [1, 2], "lam_g": value - 1, "lam_x": [0, 2 * value - 4]}
        for name, expected in (known | {"lam_p": 6 - 4 * value}).items():
            assert_allclose(answer[name].full().ravel(), expected, atol=1e-6)


def test_nlpsol_takes_a_problem_with_no_variables():
    p = casadi.SX.sym("p")
    solver = sparsebox.casadi.nlpsol("S", "ipopt", {"x": casadi.SX(0, 1), "p": p, "f": p, "g": p})
    assert float(solver(p=2, ubg=3)["f"]) == 2 and solver.stats()["success"]
    solver(p=2, ubg=1)
    assert not solver.stats()["success"]


def test_an_opti_follows_its_parameters_and_its_new_constraints():
    opti = casadi.Opti()
    x, p = opti.variable(), opti.parameter()
    opti.minimize((x - p) ** 2)
    opti.subject_to(cap := x <= 1)
    for value, expected in [(0.5, 0.5), (3.0, 1.0)]:
        opti.set_value(p, value)
        solved = sparsebox.casadi.solve(opti)
        assert solved.value(x) == pytest.approx(expected, 1e-5)
    assert solved.value(opti.dual(cap)) == pytest.approx(4, 1e-5)
    opti.subject_to(x >= 2)
    with pytest.raises(RuntimeError, match="Infeasible"):
        sparsebox.casadi.solve(opti)


def test_cvxpy_gets_the_duals_of_a_qp_at_each_parameter():
    x, total = cp.Variable(2), cp.Parameter()
    rows = [cp.sum(x) == total, x[0] <= 0.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), rows)
    for total.value in (2.0, 3.0):
        problem.solve(solver=SPARSEBOX, warm_start=True)
        assert_allclose(x.value, [0.5, total.value - 0.5], atol=1e-5)
        duals = [1 - 2 * total.value, 2 * total.value - 2]
        assert_allclose([row.dual_value for row in rows], duals, atol=1e-4)


def test_cvxpy_gets_each_status_of_an_lp():
    x = cp.Variable(2)
    cases = {"optimal": [x >= 0], "unbounded": [x <= 1], "infeasible": [x >= 1, x <= 0]}
    for status, rows in cases.items():
        problem = cp.Problem(cp.Minimize(cp.sum(x)), rows)
        problem.solve(solver=SPARSEBOX)
        assert problem.status == status


def test_cvxpy_has_cones_refused_but_solves_them_as_nonlinear():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    with pytest.raises(cp.SolverError, match="SPARSEBOX"):
        problem.solve(solver=SPARSEBOX)
    assert problem.solve(solver=SPARSEBOX, nlp=True) == pytest.approx(np.log(3))


def balance(level, **limits):
    problem = om.Problem(reports=False)
    state = om.BalanceComp("x", rhs_val=level, **limits)
    problem.model.add_subsystem("balance", state, promotes=["*"])
    problem.model.add_subsystem("square", om.ExecComp("y = x**2"), promotes=["*"])
    problem.model.connect("y", "lhs:x")
    problem.model.nonlinear_solver = SparseboxSolver(iprint=-1, err_on_non_converge=True)
    problem.setup()
    return problem


@pytest.mark.parametrize("ref", [1.0, 1e3, -10.0])
def test_openmdaos_solver_keeps_to_the_bounds_at_any_ref(ref):
    problem = balance(9.0, val=-0.1, lower=-5.0, upper=1.0, ref=ref)
    problem.run_model()
    assert_allclose(problem["x"], -3)


def test_openmdaos_solver_reports_a_root_outside_the_bounds_as_a_failure():
    with pytest.raises(om.AnalysisError, match="sparsebox"):
        balance(9.0, val=0.5, lower=0.0, upper=1.0).run_model()


@pytest.mark.parametrize(("floor", "success"), [(0.5, True), (5.0, False)])
def test_openmdaos_driver_takes_scaled_and_linear_constraints(floor, success):
    problem = om.Problem(driver=SparseboxDriver(), reports=False)
    equations = om.ExecComp(["f = x + y", "g = x**2 + y**2", "h = x + 1"], do_coloring=False)
    problem.model.add_subsystem("model", equations, promotes=["*"])
    problem.model.add_design_var("x", ref=10.0)
    problem.model.add_design_var("y", upper=3.0, ref0=1.0, ref=2.0)
    problem.model.add_objective("f", scaler=5.0)
    problem.model.add_constraint("g", upper=1.25, ref=4.0)
    problem.model.add_constraint("h", lower=floor, linear=True)
    problem.setup()
    assert problem.run_driver().success == success
    assert not success or np.allclose([problem["x"], problem["y"]], [[-0.5], [-1]], atol=1e-5)


@pytest.mark.skipif(not hasattr(casadi.Opti, "set_linear_scale"), reason="new in CasADi 3.7")
def test_an_optis_scales_leave_its_answer_as_it_is_and_its_integers_are_refused():
    opti = casadi.Opti()
    x = opti.variable()
    opti.set_linear_scale(x, 100, 5)
    opti.minimize((x - 300) ** 2)
    opti.subject_to(cap := x <= 200, 10)
    solved = sparsebox.casadi.solve(opti)
    assert_allclose([solved.value(x), solved.value(opti.dual(cap))], 200, rtol=1e-5)
    opti.set_domain(x, "integer")
    with pytest.raises(ValueError, match="integer"):
        sparsebox.casadi.solve(opti)


@pytest.mark.parametrize("nlp", [False, True])
def test_cvxpys_integers_are_refused(nlp):
    problem = cp.Problem(cp.Minimize((cp.Variable(integer=True) - 0.4) ** 2))
    with pytest.raises(cp.SolverError):
        problem.solve(solver=SPARSEBOX, nlp=nlp)


@pytest.mark.parametrize("start", [(10, 1), (-5, 0), (10, 10), (10, 15)])
def test_openmdaos_circuit_from_far_starts(start):
    problem = om.Problem(reports=False)
    problem.model.add_subsystem("circuit", circuit := Circuit(), promotes=["*"])
    problem.setup()
    circuit.nonlinear_solver = SparseboxSolver(iprint=-1, err_on_non_converge=True)
    for name, value in zip(("I_in", "Vg", "n1.V", "n2.V"), (0.1, 0, *start), strict=True):
        problem[name] = value
    with np.errstate(all="ignore"):
        problem.run_model()
    assert_allclose([problem["n1.V"], problem["n2.V"]], [[9.90804735], [0.71278185]], rtol=1e-6)
