"""The .nl reader and its derivatives."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nl_files import X, ellipse, nl, objective_alone, op
from numpy.testing import assert_allclose

from sparsebox import Status, read_nl
from sparsebox_kernels import interpreted
from sparsebox_kernels.ampl import nl_tokens


@pytest.fixture
def read(tmp_path):
    def read(data, name="model.nl"):
        (tmp_path / name).write_bytes(data)
        return read_nl(tmp_path / name)

    return read


FUNCTIONS = {  # by their .nl codes
    **dict(enumerate(["tanh", "tan", "sqrt", "sinh", "sin", "log10", "log", "exp"], 37)),
    **dict(enumerate(["cosh", "cos", "atanh"], 45)),
    **dict(enumerate(["atan", "asinh", "asin", "acosh", "acos"], 49)),
}
U, W = op(2, 0, 2), op(0, 1, op(2, 0, 0))  # x0 x2 and x1 + x0^2
EXPRESSIONS = {
    name: (
        op(k, W if name == "acosh" else U),
        lambda u, w, name=name: getattr(math, name)(w if name == "acosh" else u),
    )
    for k, name in FUNCTIONS.items()
} | {
    "arithmetic": (op(1, op(3, U, W), op(16, op(2, W, W))), lambda u, w: u / w + w * w),
    "power": (op(5, W, U), lambda u, w: w**u),
    "powers": (
        op(54, op(76, op(16, W), 3.0), op(77, U), op(78, 2.5, U), op(5, W, 1.0)),
        lambda u, w: -(w**3) + u * u + 2.5**u + w,
    ),
    "atan2": (op(48, U, W), math.atan2),
    "kinks": (
        op(54, op(15, op(1, U, W)), op(11, W, U, 9.0), op(12, U, op(2, W, W)), op(6, W, U)),
        lambda u, w: abs(u - w) + u + w * w + w - u,
    ),
    "if": (
        op(35, op(21, op(22, U, W), op(34, op(24, U, 0.0))), op(2, U, W), op(43, op(16, W))),
        lambda u, w: u * w,
    ),
    "else": (
        op(35, op(71, op(28, U, W), op(29, U, W), op(30, U, U)), op(39, op(16, W)), op(44, U)),
        lambda u, w: math.exp(u),
    ),
}


def differences(function, x):
    return np.array([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(x.size)])


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_values_and_derivatives(read, name):
    expression, formula = EXPRESSIONS[name]
    f = read(objective_alone(expression))._statement.functions
    assert f.objective(X) == pytest.approx(formula(X[0] * X[2], X[1] + X[0] ** 2), rel=1e-14)
    assert_allclose(f.gradient(X), differences(f.objective, X), rtol=1e-7, atol=1e-8)
    assert_allclose(f.objective_hessian(X).toarray(), differences(f.gradient, X), 1e-7, 1e-8)


@settings(max_examples=300)
@given(st.floats(-1e250, 1e250).filter(lambda v: v == 0 or abs(v) > 1e-250))
def test_decimals_are_read_exactly(value):
    for text in (repr(value), f"{value:.17E}", f"{value:.3g}"):
        data, at = np.frombuffer(f"{text}\n".encode(), np.uint8), np.zeros(5, np.int64)
        assert nl_tokens.number(data, at, 8) == float(text) and not at[nl_tokens.FAULT]


@pytest.mark.parametrize(
    "data",
    [
        ellipse(),
        ellipse(order="<"),
        ellipse(order=">"),
        ellipse().replace(b"\n", b"\r\n"),
        b"\xef\xbb\xbf" + ellipse(),
        ellipse().decode().encode("utf-16"),
        ellipse(line={1: "G3 1"}),
        ellipse().replace(b"\nC1\n", b"\n\n# next\nC1\t#name 7\n") + b"\n\n",
    ],
    ids=["text", "little", "big", "crlf", "bom", "utf-16", "short", "comments"],
)
def test_every_form_gives_the_same_answer(read, data):
    result = read(data, "a model.v2.nl").solve()
    assert result.success and result.fun == pytest.approx(3, abs=1e-5)
    assert_allclose(result.x, [2, 1, 3], atol=2e-3)
    assert_allclose(result.multipliers[0], [-0.25, 0], atol=1e-3)


def everything_read(read, data):
    """The bytes of all that a model gives at one point, or the error."""
    try:
        model = read(data)._statement
    except ValueError as error:
        return str(error)
    f, x, y = model.functions, np.resize(X, model.box.size), np.ones(model.row_box.size)
    matrices = f.jacobian(x), f.objective_hessian(x), f.rows_hessian(x, y)
    vectors = [f.objective(x), f.rows(x), f.gradient(x), model.x0, model.box.lb, model.row_box.ub]
    return [np.array(v).tobytes() for v in vectors + [matrix.toarray() for matrix in matrices]]


def test_interpreted_and_compiled_kernels_read_the_same_bits(read, monkeypatch):
    rng = np.random.default_rng(1)
    numbers = rng.normal(size=40) * 10.0 ** rng.integers(-320, 308, 40)
    files = [objective_alone(expression) for expression, _ in EXPRESSIONS.values()]
    files += [objective_alone(op(2, 0, number)) for number in numbers.tolist()]
    for whole in (ellipse(), ellipse(order="<"), ellipse(order=">")):
        places = rng.integers(len(whole), size=100)
        files += [whole, *(whole[:k] + rng.bytes(1) + whole[k + 1 :] for k in places)]
    outcomes = []
    for allowance in (math.inf, -1):
        monkeypatch.setattr(interpreted, "ALLOWANCE", allowance)
        with np.errstate(all="ignore"):
            outcomes.append([everything_read(read, data) for data in files])
    assert outcomes[0] == outcomes[1]


def test_a_stub_and_a_warm_start(read, tmp_path):
    first = read(ellipse(), "m.v2.nl").solve()
    assert read_nl(tmp_path / "m.v2").solve(warm_start=first).nit == 0


def test_integers_can_be_relaxed(tmp_path):
    (tmp_path / "m.nl").write_bytes(ellipse(line={7: "0 1 0 0 0"}))
    assert read_nl(tmp_path / "m.nl", relax=True).solve().fun == pytest.approx(3, abs=1e-5)


def test_a_row_that_complements_two_bounds(read):
    rows = [("C", 0), *op(1, op(44, 0), 9.0), ("r",), ("5", 3, 1), ("b",), ("0", -1.0, 2.0)]
    result = read(nl(rows, 1, 1, 0)).solve()
    assert result.success and result.x == [2] and result.fun == [0]


def test_a_long_sum_keeps_a_sparse_hessian_and_deep_nesting_needs_no_recursion(read):
    n = 100_000
    squares = [line for j in range(n) for line in op(5, op(1, j, 1.0), 2.0)]
    free = [("b",), *[("3",)] * n]
    model = read(nl([("O", 0, 0), *[("o", 16)] * n, ("o", 54), (n,), *squares, *free], n))
    assert model._statement.functions.objective_hessian(np.zeros(n)).nnz == n
    assert_allclose(model.solve().x, 1)


def test_a_hessian_too_full_to_hold_is_refused(read, monkeypatch):
    monkeypatch.setattr("sparsebox.ampl.tape.MAX_ENTRIES", 5000)
    model = read(nl([("O", 0, 0), *op(45, op(54, 1.0, *range(300))), ("b",), *[("3",)] * 300], 300))
    with pytest.raises(ValueError, match="give the sum a variable"):
        model.solve()


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "line 1: this is no .nl file"),
        (ellipse(line={7: "0 1 0 0 0"}), "line 7: integer"),
        (ellipse(line={6: "0 2 0 1"}), "line 6: the imported function"),
        (ellipse().replace(b"\n", b"\r"), "line 1: its lines end with CR alone"),
        (ellipse(line={1: "z3 1 1 0"}), "line 1: the binary forms h and z"),
        (ellipse(order="<", line={6: "0 0 3 1"}), "line 6: its numbers are not in IEEE"),
        (ellipse().replace(b"\n0 0.5", b"\n3 0.5"), "line 11: an index of this suffix"),
        (ellipse(line={2: "3 2 1 0 0 1"}), "line 2: logical"),
        (ellipse(line={2: "900000000000 2 1 0 0"}), "line 2: it counts more"),
        (ellipse(line={8: "9000000000 2"}), "line 8: it counts more"),
        (ellipse().replace(b"scaling_factor", b"sosno"), "line 11: special ordered"),
        (ellipse().replace(b"\no0", b"\no13"), r"line 17: the operator o13 \(floor\)"),
        (ellipse().replace(b"\nv0", b"\nv7"), "line 19: the index or count 7"),
        (ellipse().replace(b"\nn2.0", b"\nn2,5", 1), "line 20: a number"),
        (ellipse().replace(b"\n0 1.0 4.0", b"\n0 7.0 4.0"), "No value of constraint 1"),
        (ellipse(order="<")[:-3], r"byte \d+: the file is cut off"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(read, data, words):
    with pytest.raises(ValueError, match=words):
        read(data)


@pytest.mark.parametrize("order", [None, "<"])
def test_a_file_cut_anywhere_is_refused(read, order):
    whole = ellipse(order=order)
    for end in range(1, len(whole)):
        with pytest.raises(ValueError, match="cut off"):
            read(whole[:end])


@pytest.mark.parametrize("order", [None, "<"])
def test_mutated_files_give_a_model_or_a_clear_error(read, order):
    rng, whole, errors = np.random.default_rng(0), ellipse(order=order), 0
    for _ in range(1500):
        data = bytearray(whole)
        for _ in range(rng.integers(1, 4)):
            k, source = rng.integers(len(data), size=2)
            pieces = [b"", data[source : source + rng.integers(1, 12)], rng.bytes(1), b"9" * 9]
            data[k : k + rng.integers(3)] = pieces[rng.integers(4)]
        try:
            result = read(data).solve(maxiter=2)
        except ValueError as error:
            errors += 1
            assert re.search(r"(line|byte) \d+: |variable|constraint", str(error))
        else:
            assert isinstance(result.status, Status)
    assert 500 < errors < 1500


def test_messages_use_the_models_names(read, tmp_path):
    (tmp_path / "model.row").write_text("first\r\nroot[2]\r\n")
    rows = [("C", 0), ("v", 0), ("C", 1), *op(39, op(1, 1, 5.0)), ("r",), ("4", 1.0), ("4", 1.0)]
    result = read(nl([*rows, ("b",), ("3",), ("3",)], 2, 2, 0)).solve()
    assert result.status is Status.NON_FINITE and "constraint root[2]" in result.message
