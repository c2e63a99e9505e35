"""Imported functions, from a library that is built here."""

import copy
import ctypes
import pickle
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from interruptions import check_every_line
from nl_files import X, nl, op
from numpy.testing import assert_allclose

import sparsebox.pyomo  # noqa: F401
from sparsebox import read_nl
from sparsebox.adapters.command import main

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    built = tmp_path_factory.mktemp("a folder") / "laws.so"
    source = Path(__file__).with_name("imported.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", built, source, "-lm"], check=True)
    return str(built)


def nested(law):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), initialize=dict(enumerate(X)))
    law = law(m)
    inner = law("plus", m.x[0] * m.x[2], m.x[1])
    m.row = pyo.Constraint(expr=law("minus sign", inner + m.x[2], m.x[0] + 2) * m.x[1] <= 1)
    m.cost = pyo.Objective(
        expr=pyo.exp(inner) + law("plus", 1.5, m.x[2]) + law("plus", m.x[0], m.x[0])
    )
    return m


def test_derivatives_are_those_of_the_same_law_written_out(library, tmp_path, monkeypatch):
    def imported(m):
        m.law = pyo.ExternalFunction(library=library, function="law")
        return m.law

    def written_out(m):
        return lambda sign, a, b: (3 if sign == "plus" else -3) * a**2 * pyo.log(b)

    monkeypatch.setenv("AMPLFUNC", f"absent.so\n{library}")
    outcomes = []
    for law in (imported, written_out):
        nested(law).write(str(tmp_path / "m.nl"))
        model = read_nl(tmp_path / "m.nl")._statement
        f, x = model.functions, model.x0
        matrices = f.jacobian(x), f.objective_hessian(x), f.rows_hessian(x, np.array([0.7]))
        values = [f.objective(x), f.gradient(x), *(m.toarray() for m in matrices), f.rows(x + 0.1)]
        outcomes.append(np.concatenate([np.ravel(value) for value in values]))
    assert_allclose(*outcomes, rtol=1e-13)


@pytest.mark.parametrize("name", ["sparsebox", "sparsebox_v2", "asl:sparsebox"])
def test_an_error_in_a_function_shortens_the_step(library, name):
    m = pyo.ConcreteModel()
    m.law, m.cubes = (pyo.ExternalFunction(library=library, function=f) for f in ("law", "cubes"))
    m.x, m.y = pyo.Var(initialize=30), pyo.Var(initialize=1)
    m.first = pyo.Constraint(expr=m.law("plus", 1.0, m.x) == -3)
    m.second = pyo.Constraint(expr=m.cubes(m.y, m.y, 2.0) == 62)
    assert pyo.check_optimal_termination(pyo.SolverFactory(name).solve(m))
    assert_allclose([m.x.value, m.y.value], [np.exp(-1), 3])


def calling(name, arguments, order=None):
    call = [("f", 0, len(arguments)), *(line for argument in arguments for line in argument)]
    segments = [("F", 0, 1, -1, name), ("O", 0, 0), *call, ("b",), *[("3",)] * 3]
    return nl(segments, order=order, line={6: f"0 1 {2 if order == '>' else 1} 1"})


@pytest.mark.parametrize("order", ["<", ">"])
def test_a_binary_file(library, tmp_path, monkeypatch, order):
    monkeypatch.setenv("AMPLFUNC", f'"{library}"')
    arguments = [("h", "minus sign")], op(16, 0), [("v", 1)]
    (tmp_path / "m.nl").write_bytes(calling("law", arguments, order))
    value = read_nl(tmp_path / "m.nl")._statement.functions.objective(X)
    assert value == pytest.approx(-3 * X[0] ** 2 * np.log(X[1]))


def test_refusals(library, tmp_path, monkeypatch):
    monkeypatch.setenv("AMPLFUNC", library)
    for data, words in [
        (calling("law", [[("v", 0)]]), "takes 3 arguments, not 1"),
        (calling("cubes", [[("h", "word")]], "<"), "takes no strings"),
        (calling(library, [[("v", 0)]], "<"), "was not found.*AMPLFUNC"),
    ]:
        (tmp_path / "m.nl").write_bytes(data)
        with pytest.raises(ValueError, match=words):
            read_nl(tmp_path / "m.nl")


def test_a_function_that_writes_no_slopes_is_not_taken_to_be_flat(library, tmp_path, monkeypatch):
    monkeypatch.setenv("AMPLFUNC", library)
    (tmp_path / "m.nl").write_bytes(calling("mute", [[("v", 0)]], "<"))
    assert read_nl(tmp_path / "m.nl").solve().status.name == "NON_FINITE"


@pytest.fixture
def read(library, tmp_path, monkeypatch):
    """Read a model whose objective is one call. `path` names another copy of the library."""

    def read(name, arguments, path=library):
        monkeypatch.setenv("AMPLFUNC", str(path))
        (tmp_path / "m.nl").write_bytes(calling(name, arguments, "<"))
        return read_nl(tmp_path / "m.nl")

    return read


LARGEST = [[("v", 0)], [("n", 2.0)], [("n", 7.0)], [("n", -1.0)]]


def test_ampl_funclibs_is_read_too(library, tmp_path, monkeypatch):
    monkeypatch.setenv("ampl_funclibs", f"'absent.so' \"{library}\"")
    monkeypatch.delenv("AMPLFUNC", raising=False)
    monkeypatch.delenv("PYOMO_AMPLFUNC", raising=False)
    (path := tmp_path / "m.nl").write_bytes(calling("order", [[("n", 2.0)], [("v", 0)]], "<"))
    assert read_nl(path).solve().x[0] == pytest.approx(2) and main([str(path)]) == 0
    for name in ("sparsebox", "sparsebox_v2"):
        m = pyo.ConcreteModel()
        m.x, m.cubes = pyo.Var(initialize=1), pyo.ExternalFunction(library="", function="cubes")
        m.row = pyo.Constraint(expr=m.cubes(m.x) == 8)
        pyo.SolverFactory(name).solve(m)
        assert m.x.value == pytest.approx(2)


@pytest.mark.parametrize(
    ("file", "named"), [("amplfunc.dll", ""), ("f_64.dll", "f.dll"), ("f.dll", "f_32.dll")]
)
def test_a_library_is_found_as_by_ampl(library, read, tmp_path, file, named):
    shutil.copy(library, tmp_path / file)
    functions = read("cubes", [[("v", 1)]], tmp_path / named)._statement.functions
    assert functions.objective(X) == pytest.approx(X[1] ** 3)


def test_an_open_quote_is_reported_as_a_path(read):
    with pytest.raises(ValueError, match=r"'laws\.so could not be loaded"):
        read("cubes", [[("v", 1)]], "'laws.so")


@pytest.mark.parametrize(
    "four",
    [[("n", 4.0)], op(2, 2.0, op(16, -2.0)), [("f", 0, 2), ("n", 1.0), ("n", 3.0)]],
    ids=["number", "expression", "call"],
)
def test_constant_arguments_are_marked(read, four):
    result = read("order", [four, op(2, 0.5, 0)]).solve()
    assert result.success and result.x[0] == pytest.approx(8)


def test_an_argument_that_varies_is_not_marked(read):
    assert read("order", [op(0, 1.0, 1), [("v", 0)]]).solve().status.name == "NON_FINITE"


def test_the_service_that_sorts(read):
    assert read("largest", LARGEST)._statement.functions.objective(X) == 7 * X[0]


@pytest.mark.parametrize("like_windows", [False, True])
def test_no_service_is_null(library, read, tmp_path, monkeypatch, like_windows):
    load, system = ctypes.CDLL, ctypes.CDLL(None)
    renamed = "snprintf", "vsnprintf", "fdopen", "fileno", "popen", "pclose", "tempnam"
    asked = set()

    class Msvcrt:
        def __getattr__(self, name):
            if name in renamed or "std" in name:
                raise AttributeError(name)
            asked.add(name)
            return getattr(system, name.removeprefix("_"))

    if like_windows:
        monkeypatch.setattr(ctypes, "CDLL", lambda path: load(path) if path else Msvcrt())
    model = read("gaps", [[("v", 0)]], shutil.copy(library, tmp_path))
    assert model._statement.functions.objective(X) == 0
    assert not like_windows or {f"_{name}" for name in renamed} <= asked


def test_ctrl_c_passes_the_services(library, read, tmp_path, monkeypatch):
    handler, path = signal.getsignal(signal.SIGINT), shutil.copy(library, tmp_path)
    monkeypatch.setenv("INTERRUPT_THE_LOADING", "1")
    with pytest.raises(KeyboardInterrupt):
        read("largest", LARGEST, path)
    monkeypatch.delenv("INTERRUPT_THE_LOADING")
    model = read("largest", LARGEST, path)
    with pytest.raises(KeyboardInterrupt):
        model.solve(x0=-1)
    assert model.solve(x0=3, lbx=2).fun == pytest.approx(14)
    assert signal.getsignal(signal.SIGINT) is handler


def test_an_exception_at_any_line_leaves_the_model_right(read):
    check_every_line(read("largest", LARGEST)._statement.functions, X, X + 1)


def test_a_model_with_imported_functions_can_be_copied(read, run_python, monkeypatch):
    model = read("law", [[("h", "minus sign")], [("v", 0)], [("n", 0.5)]])
    wanted = pytest.approx(12 * np.log(2))
    assert model.solve(lbx=2).fun == wanted
    monkeypatch.delenv("AMPLFUNC")
    assert copy.deepcopy(model).solve(lbx=2).fun == wanted
    code = f"import pickle; print(pickle.loads({pickle.dumps(model)!r}).solve(lbx=2).fun)"
    assert float(run_python(code)) == wanted
