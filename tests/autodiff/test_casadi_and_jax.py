"""Exact derivatives from CasADi and JAX."""

import importlib.util

import casadi
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sparsebox import from_casadi

needs_asdex = pytest.mark.skipif(not importlib.util.find_spec("asdex"), reason="needs asdex")


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
def test_casadi_with_parameters_agrees_with_ipopt(kind):
    x, p = kind.sym("x", 4), kind.sym("p")
    rows = casadi.vertcat(x[0] * x[1] * x[2] * x[3], x[1] - x[3] + 1, casadi.sumsqr(x) - p)
    nlp = {"x": x, "p": p, "f": x[0] * x[3] * casadi.sum1(x[:3]) + x[2], "g": rows}
    given = {"x0": [1, 5, 5, 1], "p": 40, "lbx": 1, "ubx": 5, "lbg": [25, 0, 0]}
    given["ubg"] = casadi.DM([np.inf, 4, 0])
    quiet = {"ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}, "print_time": False}
    expected = casadi.nlpsol("peer", "ipopt", nlp, quiet)(**given)
    result = from_casadi(nlp, **given).solve(tol=1e-9)
    found = {"x": result.x, "lam_g": result.multipliers[0], "lam_x": result.bound_multipliers}
    for name, values in found.items():
        assert_allclose(values, expected[name].full().ravel(), atol=1e-5)


def test_casadi_without_constraints_or_without_an_objective():
    x = casadi.SX.sym("x", 3)
    bowl = from_casadi({"x": x, "f": casadi.sumsqr(x - 2)}, ubx=[1, 3, 3]).solve()
    assert_allclose(bowl.x, [1, 2, 2])
    square = from_casadi({"x": x, "g": x**3}, 1, lbg=8, ubg=8).solve()
    assert square.method == "newton" and np.abs(square.x**3 - 8).max() <= 1e-7


def test_a_row_with_a_kink_is_not_taken_for_linear():
    x = casadi.SX.sym("x")
    nlp = {"x": x, "f": x, "g": casadi.fmax(x, -3 * x)}
    assert_allclose(from_casadi(nlp, -0.5, ubg=6).solve().x, -2, atol=1e-5)


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
@pytest.mark.parametrize(
    "jump", [casadi.sign, casadi.floor, lambda t: t > 1, lambda t: casadi.if_else(t > 1, 1, 0)]
)
def test_a_row_with_a_jump_is_not_taken_for_linear(kind, jump):
    x = kind.sym("x", 2)
    nlp = {"x": x, "f": casadi.sumsqr(x - 2.5), "g": x[0] + 5 * jump(x[1])}
    result = from_casadi(nlp, 2.2, ubg=1).solve()
    assert result.success
    assert_allclose(result.x, [1 - 5 * float(jump(2.5)), 2.5], atol=1e-5)


def test_casadi_refusals():
    x, p = casadi.SX.sym("x", 2), casadi.SX.sym("p")
    with pytest.raises(ValueError, match="p must be given"):
        from_casadi({"x": x, "p": p, "f": p * x[0]})
    with pytest.raises(ValueError, match="lbx and ubx: lb has 3 entries"):
        from_casadi({"x": x, "f": x[0]}, lbx=[0, 0, 0])
    with pytest.raises(TypeError, match="CasADi symbol"):
        from_casadi({"x": [1, 2]})


# JAX changes the process that it is loaded into, so each of these has its own.
JAX = """
import jax.numpy as jnp, numpy as np, pytest
from sparsebox import NonlinearConstraint, least_squares, mcp, minimize, root
"""


@needs_asdex
def test_jax_in_every_function(run_python):
    code = """
n = 2000
def chain(x, load):
    return 3 * x - jnp.roll(x, 1) - jnp.roll(x, -1) + x**3 - load
load = np.sin(np.arange(n) / 50)
for solver in (root, least_squares, mcp):
    r = solver(chain, np.zeros(n), args=(load,), jac="jax", tol=1e-10)
    f = np.asarray(chain(r.x, load))
    assert np.abs(np.minimum(r.x, f) if solver is mcp else f).max() <= 1e-9 and r.njev

grid = root(lambda u: u**3 + u.T - 10, np.ones((3, 3)), jac="jax")
assert np.allclose(grid.x, np.full((3, 3), 2))

rows = [
    NonlinearConstraint(lambda x: x[::2] ** 2 + x[1::2] ** 2, 0, 2, jac="jax", hess="jax"),
    {"type": "ineq", "fun": lambda x, least: x[0] - least, "jac": "jax", "args": (-0.2,)},
]
for constraints, first in ((rows[:1], -1), (rows, -0.2)):
    r = minimize(jnp.sum, np.zeros(40), jac="jax", hess="jax", constraints=constraints)
    assert r.success and np.allclose([r.x[0], r.x[-1]], [first, -1], atol=1e-4)
assert rows[0].jac == "jax"

r = minimize(lambda x: jnp.cosh(x - load).sum(), np.zeros(n), hess="jax", bounds=(0, 1))
assert np.allclose(r.x, load.clip(0, 1), atol=1e-5) and r.nhev
with pytest.raises(TypeError, match="JAX cannot trace fun"):
    root(lambda x: np.exp(x) - 2, [0.0], jac="jax")
with pytest.raises(ValueError, match="float64"):
    root(lambda x: x.astype(jnp.float32) - 2, [0.0], jac="jax")
print("done")
"""
    assert run_python(JAX + code, JAX_ENABLE_X64="1") == "done"


@needs_asdex
def test_single_precision_is_refused(run_python):
    code = """
with pytest.raises(ValueError, match="jax_enable_x64"):
    root(lambda x: x - 1, [0.0], jac="jax")
print("done")
"""
    assert run_python(JAX + code, JAX_ENABLE_X64="0") == "done"
