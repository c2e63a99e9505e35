"""A Model's state survives copies and interrupts."""

import copy
import pickle
import signal

import casadi
import pyomo.environ as pyo
import pytest
from interruptions import check_every_line
from nl_files import X, ellipse
from numpy.testing import assert_allclose, assert_array_equal
from pyomo.mpec import Complementarity, complements

from sparsebox import from_casadi, read_nl
from sparsebox.reformulation.products import Products

COPIES = pytest.mark.parametrize(
    "copied",
    [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))],
    ids=["deep", "pickle"],
)
KINDS = pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])


def ball(kind):
    """The minimum is at x = (-r, -r, 1), where p = 2 r^2."""
    u, v, p = kind.sym("u", 2), kind.sym("v"), kind.sym("p")
    rows = casadi.vertcat(casadi.sumsqr(u) - p, v - 1)
    nlp = {"x": casadi.vertcat(u, v), "p": p, "f": u[0] + u[1] + (v - 3) ** 2, "g": rows}
    return from_casadi(nlp, p=8, ubg=0)


def with_a_condition(path, has_objective):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.pair = Complementarity(expr=complements(m.x >= 0, m.x**3 - 8 >= 0))
    if has_objective:
        m.cost = pyo.Objective(expr=m.x**2)
    pyo.TransformationFactory("mpec.nl").apply_to(m)
    m.write(str(path))
    return read_nl(path)


@COPIES
@KINDS
def test_a_copy_of_a_model_from_casadi(kind, copied):
    model = ball(kind)
    for _ in ("before a solve", "after one"):
        twin = copied(copied(model))
        assert_array_equal(twin._statement.functions.is_linear, [False, True])
        assert_allclose(twin.solve().x, [-2, -2, 1], atol=1e-5)
        result = model.solve(p=2)
        for each in (model, twin):
            assert_allclose(each.sensitivity(result) @ [1.0], [-0.25, -0.25, 0], atol=1e-5)


@COPIES
@KINDS
def test_a_copy_without_parameters_rows_or_objective(kind, copied):
    x = kind.sym("x", 2, 2)
    for part in ({"f": casadi.sumsqr(x - 2)}, {"g": x**3 - 8}):
        model = from_casadi({"x": x} | part, 1, lbg=0, ubg=0)
        assert_allclose(copied(model).solve().x, 2, atol=1e-5)


@COPIES
def test_a_copy_of_a_model_from_a_file(tmp_path, copied):
    (path := tmp_path / "m.nl").write_bytes(ellipse())
    for model in (read_nl(path), with_a_condition(path, False), with_a_condition(path, True)):
        before, result = copied(model), model.solve()
        for twin in (before, copied(model)):
            assert result.success
            assert_allclose(twin.solve().x, result.x, atol=1e-6)


@KINDS
def test_an_exception_at_any_line_leaves_a_model_from_casadi_right(kind):
    check_every_line(ball(kind)._statement.functions, X, X + 1)


def test_an_exception_at_any_line_leaves_a_model_from_a_file_right(tmp_path):
    statement = with_a_condition(tmp_path / "m.nl", True)._statement
    check_every_line(Products(statement), X, X + 1)


def stop():
    raise KeyboardInterrupt


def signal_and_mask_it():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise TypeError("as from a conversion in CasADi") from None


@pytest.mark.parametrize("interrupt", [stop, signal_and_mask_it])
def test_ctrl_c_in_a_function_that_casadi_calls(interrupt):
    class Cube(casadi.Callback):
        def eval(self, arguments):
            if pending:
                pending.pop()()
            return [arguments[0] ** 3]

    cube, x, pending = Cube(), casadi.MX.sym("x"), [interrupt]
    cube.construct("cube", {"enable_fd": True})
    model = from_casadi({"x": x, "g": cube(x)}, 1, lbg=8, ubg=8)
    with pytest.raises(KeyboardInterrupt):
        model.solve()
    assert_allclose([model.solve().x, copy.deepcopy(model).solve().x], 2, atol=1e-5)


def test_the_result_of_ctrl_c_is_in_the_terms_of_the_model(tmp_path):
    (path := tmp_path / "m.nl").write_bytes(ellipse())
    maximised = read_nl(path)
    for model in (with_a_condition(path, False), with_a_condition(path, True), maximised):
        with pytest.raises(KeyboardInterrupt) as caught:
            model.solve(callback=lambda state: stop())
        result = caught.value.result
        assert result.status.name == "INTERRUPTED" and result.data == {}
        resumed = model.solve(warm_start=result)
        assert resumed.success and resumed.x.shape == result.x.shape
        assert_allclose(resumed.fun, model.solve().fun, atol=1e-4)
    assert result.fun == pytest.approx(result.x[0] + result.x[1])
