"""The installed command, by hand and through Pyomo."""

import subprocess

import numpy as np
import pyomo.environ as pyo
import pytest
from nl_files import ellipse
from numpy.testing import assert_allclose
from pyomo.common.errors import ApplicationError
from pyomo.mpec import Complementarity, complements

from sparsebox import __version__, read_nl
from sparsebox.adapters.command import main


def solve(model, **settings):
    """By way of a process, also if the plug-in has been imported."""
    results = pyo.SolverFactory("asl:sparsebox").solve(model, **settings)
    return str(results.solver.termination_condition)


def values(variable):
    return np.array([entry.value for entry in variable.values()])


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_the_slopes_of_the_optimum(sense):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(initialize=1), pyo.Var(initialize=1), pyo.Var(bounds=(2, 5))
    m.disc = pyo.Constraint(expr=m.x**2 + m.y**2 <= 2)
    m.line = pyo.Constraint(expr=m.x - m.y == 0)
    m.cost = pyo.Objective(expr=int(sense) * (3 * m.x + m.y + m.z**2), sense=sense)
    m.dual, m.rc, m.ipopt_zL_out = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3))
    assert solve(m, options={"tol": 1e-9, "max_iter": 99, "mu_init": 1}) == "optimal"
    assert_allclose([m.x.value, m.y.value, m.z.value], [-1, -1, 2], atol=1e-7)
    slopes = [m.dual[m.disc], m.dual[m.line], m.rc[m.z], m.ipopt_zL_out[m.z]]
    assert_allclose(slopes, int(sense) * np.array([-1, 1, 4, 4]), atol=1e-6)


def test_a_square_system_with_a_shared_expression():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(50), initialize=1, bounds=(0, None))
    m.shared = pyo.Expression(expr=pyo.exp(m.x[0]) + m.x[1])
    m.rows = pyo.Constraint(range(50), rule=lambda m, i: m.x[i] ** 3 + m.shared == 9 + i)
    assert solve(m) == "optimal"
    x = values(m.x)
    assert_allclose(x**3 + np.exp(x[0]) + x[1], 9 + np.arange(50), atol=1e-7)


def obstacle(side, domain):
    m, cells = pyo.ConcreteModel(), [(i, j) for i in range(side) for j in range(side)]
    m.u, load = pyo.Var(cells, domain=domain), np.sin(np.arange(side) * 9 / side) / side**2

    def rule(m, i, j):
        near = (m.u[c] for c in ((i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)) if c in m.u)
        return complements(m.u[i, j] >= 0, 4 * m.u[i, j] - sum(near) + m.u[i, j] ** 3 >= load[i])

    m.contact = Complementarity(cells, rule=rule)
    return m, load


@pytest.mark.parametrize(("side", "domain"), [(100, pyo.NonNegativeReals), (12, pyo.Reals)])
def test_a_complementarity_problem(side, domain):
    m, load = obstacle(side, domain)
    assert solve(m, options={"tol": 1e-10}) == "optimal"
    u = values(m.u).reshape(side, side)
    p = np.pad(u, 1)
    f = 4 * u - p[2:, 1:-1] - p[:-2, 1:-1] - p[1:-1, 2:] - p[1:-1, :-2] + u**3 - load[:, None]
    assert np.abs(np.minimum(u, f)).max() <= 1e-10 and 0 < np.mean(u == 0) < 1


def mixed():
    m = pyo.ConcreteModel()
    m.a, m.b, m.c, m.d = pyo.Var(), pyo.Var(), pyo.Var(initialize=1), pyo.Var()
    m.upper = Complementarity(expr=complements(m.a <= 1, m.a + m.b <= 9))
    m.capped = Complementarity(expr=complements(m.b <= 2, m.b <= 5))
    m.scaled = Complementarity(expr=complements(3 - 2 * m.d >= 0, 1 - m.d - m.a / 2 >= 0))
    m.equation = pyo.Constraint(expr=m.c**3 == 6 * m.a + m.b)
    return m


def test_each_form_of_complementarity():
    m = mixed()
    assert solve(m) == "optimal"
    assert_allclose([m.a.value, m.b.value, m.c.value, m.d.value], [1, 2, 2, 0.5], atol=1e-7)


@pytest.mark.parametrize("start", [(0, 0), (5, 0.1), (0.1, 5), (9, 9)])
def test_equations_in_bounded_variables(start):
    m = pyo.ConcreteModel()
    m.v, m.x = pyo.Var(range(2), bounds=(0, None), initialize=dict(enumerate(start))), pyo.Var()
    m.rows = pyo.Constraint(range(2), rule=lambda m, i: m.v[i] + 2 * m.v[1 - i] == 3)
    m.pair = Complementarity(expr=complements(m.x >= 0, m.x - m.v[0] >= 0))
    assert solve(m) == "optimal"
    assert_allclose([*values(m.v), m.x.value], 1, atol=1e-7)


@pytest.mark.parametrize(("unit", "level"), [(1, 2e12), (1e-9, 2)])
def test_no_units_hide_an_equation_that_fails(unit, level):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(initialize=1), pyo.Var(bounds=(0, None))
    m.pair = Complementarity(expr=complements(m.x >= 0, m.x**2 - level >= 0))
    m.equation = pyo.Constraint(expr=unit * m.y == -0.1 * unit)
    assert solve(m) == "infeasible"


def test_a_bound_cannot_excuse_an_equation(tmp_path):
    m = mixed()
    m.c.setub(1.5)
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    m.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    result = read_nl(tmp_path / "m").solve()
    assert not result.success and "constraint equation" in result.message


def test_an_infeasible_model():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), bounds=(0, 1))
    m.far = pyo.Constraint(expr=m.x[0] ** 2 + m.x[1] >= 3)
    m.cost = pyo.Objective(expr=m.x[0])
    assert solve(m, load_solutions=False) == "infeasible"


def with_integer(m):
    m.x.domain = pyo.Integers


def with_function(m):
    m.f = pyo.ExternalFunction(library="none.so", function="f")
    m.row = pyo.Constraint(expr=m.f(m.x) <= 1)


def with_floor(m):
    m.row = pyo.Constraint(expr=pyo.floor(m.x) <= 1)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (with_integer, "line 7: integer"),
        (with_function, "line 6: the imported function 'f'"),
        (with_floor, "floor"),
    ],
)
def test_refusals_reach_the_pyomo_user(change, words, caplog):
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.cost = pyo.Objective(expr=m.x**2)
    change(m)
    with pytest.raises(ApplicationError):
        solve(m)
    assert words in " ".join(caplog.text.split())


@pytest.fixture
def stub(tmp_path):
    (tmp_path / "my model.nl").write_bytes(ellipse())
    return tmp_path / "my model"


def test_version_and_help():
    version, usage = (
        subprocess.run(["sparsebox", flag], capture_output=True, text=True, check=True).stdout
        for flag in ("-v", "--help")
    )
    assert __version__ in version and "max_cpu_time" in usage


def test_exit_statuses_by_hand(stub, capsys):
    statuses = [
        main([f"{stub}{ending}", *words])
        for ending, *words in ([""], ["", "max_iter=1"], ["", "tol=fine"], ["", "tol"], [".absent"])
    ]
    output = capsys.readouterr()
    assert statuses == [0, 1, 2, 2, 2] and not stub.with_suffix(".sol").exists()
    assert "status: SUCCESS" in output.out and "tol must be a number, not 'fine'" in output.err


def test_options_from_the_environment_and_the_line(stub, capsys, monkeypatch):
    monkeypatch.setenv("sparsebox_options", "max_iter 1 print_level = 0 linear_solver=ma57")
    for words, code in (([], 400), (["maxiter=1e3"], 0)):
        assert main([str(stub), "-AMPL", *words]) == 0
        assert f"\nobjno 0 {code}\n" in stub.with_suffix(".sol").read_text()
    output = capsys.readouterr()
    assert not output.out and "linear_solver=ma57 means nothing here" in output.err


def test_names_cannot_break_the_sol_file(stub):
    stub.with_suffix(".row").write_text(
        "a\rOptions\x0b\u2028" * 90 + "\n" + "b\rOptions" * 90, "utf-8"
    )
    stub.with_suffix(".nl").write_bytes(ellipse().replace(b"\n1 6.0", b"\n1 -6.0"))
    main([str(stub), "-AMPL"])
    lines = stub.with_suffix(".sol").read_text().splitlines()
    assert "constraint a?Options" in lines[0] and len(lines[0]) < 512
    assert lines[1:11] == ["", "Options", "3", "1", "1", "0", "2", "2", "3", "3"]


def test_a_failed_write_leaves_the_old_sol_file_whole(stub, monkeypatch):
    def disk_full(*arguments):
        yield "half"
        raise OSError("No space left")

    stub.with_suffix(".sol").write_text("old")
    monkeypatch.setattr("sparsebox.ampl.sol._lines", disk_full)
    assert main([str(stub), "-AMPL"]) == 2
    assert stub.with_suffix(".sol").read_text() == "old" and len(list(stub.parent.iterdir())) == 2


def test_a_conflict_is_told_in_the_names_of_the_model(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), bounds=(0, None))
    m.curved = pyo.Constraint(expr=m.x[2] ** 2 <= 4)
    m.demand = pyo.Constraint(expr=m.x[0] + m.x[1] >= 11)
    m.spare = pyo.Constraint(expr=m.x[0] - m.x[2] <= 50)
    m.supply = pyo.Constraint(expr=m.x[0] + 2 * m.x[1] <= 10)
    m.cost = pyo.Objective(expr=m.x[0] + m.x[2])
    m.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    message = read_nl(tmp_path / "m").solve().message
    assert "no feasible point" in message and "demand" in message and "supply" in message
    assert "spare" not in message and "curved" not in message


def test_zero_times_an_infinite_slope_is_not_a_minimum():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.budget = pyo.Constraint(expr=m.x + m.y <= 7)
    m.utility = pyo.Objective(expr=m.x**0.5 * m.y**0.2, sense=pyo.maximize)
    assert solve(m) == "optimal"
    assert (m.x.value, m.y.value) == pytest.approx((5, 2), rel=1e-4)


@pytest.mark.parametrize(
    ("words", "code"),
    [
        (['linear_solver="MA57"', "method='auto'"], 0),
        (["tol=1d-6 max_iter=50"], 0),
        (["version", "max_iter", "=", "1"], 400),
        (["option_file_name=my options", "max_iter=99"], 400),
        (["major_iteration_limit=1", "mu_target=0"], 400),
        (["mu_target=0.1"], 510),
        (["obj_scaling_factor=0"], 510),
        (["=3"], 510),
    ],
)
def test_spellings_and_refusals_reach_the_sol_file(stub, words, code, monkeypatch):
    monkeypatch.chdir(stub.parent)
    (stub.parent / "my options").write_text("# few\nmax_iter 1 # really\n")
    main(["-s", str(stub), *words])
    text = stub.with_suffix(".sol").read_text()
    assert f"\nobjno 0 {code}\n" in text
    assert code != 510 or words[0].partition("=")[0] in text.splitlines()[0]


@pytest.mark.parametrize(
    ("first_line", "block"),
    [("g", []), ("g3 1 3 0 1e-5", ["Options", "5", "1", "3", "0", "2", "2", "3", "3", "1e-5"])],
)
def test_the_sol_file_repeats_the_options_of_the_header(stub, first_line, block):
    stub.with_suffix(".nl").write_bytes(ellipse(line={1: first_line}))
    main([str(stub), "-AMPL"])
    lines = stub.with_suffix(".sol").read_text().splitlines()[2:]
    assert lines[: len(block)] == block
    assert_allclose(np.array(lines[len(block) :][:5], float), [0.25, 0, 2, 1, 3], atol=2e-3)


def test_the_version_needs_no_numpy(run_python):
    code = "import sys, sparsebox_launcher as s; sys.argv[1:] = ['-v']; s.launch()"
    assert run_python(f"{code}; print('numpy' in sys.modules)") == f"sparsebox {__version__}\nFalse"


TIERS = """
import sys
import sparsebox_kernels.interpreted as interpreted
import sparsebox_launcher
interpreted._COMMAND_ALLOWANCE = {}
sys.argv = ["sparsebox", "m.nl", "-AMPL", "verbose=0", "tol=1e-10"]
print(sparsebox_launcher.launch(), "numba" in sys.modules)
"""


@pytest.mark.parametrize(("allowance", "compiles"), [(600_000, False), (2000, True), (0, True)])
def test_a_tiny_model_is_solved_without_numba(run_python, tmp_path, allowance, compiles):
    (tmp_path / "m.nl").write_bytes(ellipse())
    assert run_python(TIERS.format(allowance)).endswith(f"0 {compiles}")
    expected = read_nl(tmp_path / "m.nl").solve(tol=1e-10).x
    written = (tmp_path / "m.sol").read_text().partition("objno")[0].split()[-expected.size :]
    assert_allclose(np.array(written, float), expected, atol=1e-9)
