"""Imported functions, from a library that is built here."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from nl_files import X, nl, op
from numpy.testing import assert_allclose

import sparsebox.pyomo  # noqa: F401
from sparsebox import read_nl

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    built, source = (
        tmp_path_factory.mktemp("a folder") / "laws.so",
        Path(__file__).with_name("imported.c"),
    )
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
