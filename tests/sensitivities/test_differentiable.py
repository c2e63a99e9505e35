"""The JAX layer. Each test has a process of its own, since JAX is not safe under fork."""

import importlib.util

import pytest

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("asdex"), reason="needs asdex")

PRELUDE = """
import jax, jax.numpy as jnp, numpy as np, pytest
from numpy.testing import assert_allclose
from sparsebox import *

n, rng = 40, np.random.default_rng(0)
p = {"load": rng.normal(size=n), "rest": (0.3, np.ones((1, 1)))}
v = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), p)

def chain(x, p):
    stiffness, gain = p["rest"]
    return 3 * x - jnp.roll(x, 1) + jnp.exp(stiffness) * x**3 - gain[0, 0] * p["load"]

def moved(h):
    return jax.tree.map(lambda leaf, step: leaf + h * step, p, v)

def agrees(solve):
    change = (solve(moved(1e-4)) - solve(moved(-1e-4))) / 2e-4
    forward = jax.jvp(solve, (p,), (v,))[1]
    assert_allclose(forward, change, atol=1e-5 * abs(change).max())
    gradient = jax.jit(jax.grad(lambda p: jnp.sin(solve(p)).sum()))(p)
    along = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, v)))
    assert_allclose(along, jnp.cos(solve(p)) @ forward, rtol=1e-9)
"""


@pytest.fixture
def passes(run_python):
    return lambda code: run_python(f"{PRELUDE}{code}\nprint('done')", JAX_ENABLE_X64="1") == "done"


def test_every_function(passes):
    code = """
box, x0 = Bounds([0.1] + [-0.2] * (n - 1), [0.1] + [0.3] * (n - 1)), np.zeros(n)
agrees(differentiable(root, chain, x0, tol=1e-12))
agrees(differentiable(mcp, chain, x0, bounds=box, tol=1e-12))
misfit = lambda x, p: jnp.append(chain(x, p), jnp.exp(x) - 2)
agrees(differentiable(least_squares, misfit, x0, bounds=box, loss="soft_l1", tol=1e-11))
cost = lambda x, p: jnp.sum(chain(x, p) ** 2)
ball = NonlinearConstraint(lambda x, p: x @ x - p["rest"][0], -np.inf, 0.2, jac="jax", hess="jax")
rows = [ball, LinearConstraint(np.ones(n), 1, 1)]
agrees(differentiable(minimize, cost, x0, bounds=box, constraints=rows, tol=1e-11))
"""
    assert passes(code)


def test_transformations_warm_starts_and_a_numpy_function(passes):
    code = """
starts = []
def cubic(x, p):
    starts.append(np.array(x))
    return np.power(x, 3) - p
solve, ps = differentiable(root, cubic, np.ones((2, 2)), tol=1e-12), np.arange(1.0, 13)
assert_allclose(jax.jit(jax.vmap(solve))(ps)[:, 0, 1], ps ** (1 / 3))
slopes = 4 / 3 * ps ** (-2 / 3)
assert_allclose(jax.vmap(jax.grad(lambda p: solve(p).sum()))(ps), slopes, rtol=1e-6)
assert_allclose(jax.grad(lambda ps: jax.vmap(solve)(ps).sum())(ps), slopes, rtol=1e-6)
for jacobian in (jax.jacfwd, jax.jacrev):
    assert_allclose(jacobian(solve)(np.full((2, 2), 8.0)).reshape(4, 4), np.eye(4) / 12, atol=1e-8)
solve(27.0), starts.clear(), solve(28.0)
assert_allclose(starts[0], 3)
"""
    assert passes(code)


def test_no_failure_is_silent(passes):
    code = """
solve = differentiable(root, lambda x, p: (x - 2) ** 2 - p, [3.0])
first = lambda p: solve(p)[0]
for function in (first, jax.grad(first), jax.jit(jax.grad(first))):
    with pytest.raises(Exception, match="The solve failed with NOT_A_ROOT"):
        function(-1.0).block_until_ready()
with pytest.raises(Exception, match="singular"):
    jax.grad(first)(0.0).block_until_ready()
with pytest.raises(TypeError, match="first derivatives only"):
    jax.hessian(first)(4.0)
"""
    assert passes(code)


def test_sensitivity_by_jax_and_the_docstring(passes):
    code = """
fun, load = lambda x, load: chain(x, p | {"load": load}), p["load"]
result = mcp(fun, np.zeros(n), args=(load,), jac="jax")
exact, differenced = (sensitivity(mcp, fun, result, load, jac=jac) for jac in ("jax", None))
assert_allclose(exact.T @ np.eye(n), differenced.T @ np.eye(n), atol=1e-7)

import doctest, sys
assert doctest.testmod(sys.modules["sparsebox.api.differentiable"]) == (0, 4)
"""
    assert passes(code)


def test_independent_solves_in_one_jit(passes):
    code = """
import faulthandler, scipy.sparse
faulthandler.dump_traceback_later(200, exit=True)
size, factors, devices = 30_000, np.arange(1, 7), set()
def jac(x, p):
    devices.update(jnp.zeros(1).devices())
    return scipy.sparse.diags_array(np.asarray(1 + 3 * jnp.square(x)))
solve = differentiable(root, lambda x, p: x + jnp.power(x, 3) - p, np.zeros(size), jac=jac)
both = jax.jit(lambda p: [solve(k * p) for k in factors])
for load in (1.0, 1.1, 1.2):
    xs = np.array(both(jnp.full(size, load)))
    assert_allclose((xs + xs**3).T, np.tile(load * factors, (size, 1)), rtol=1e-6)
# A deadlock depends on timing, but sharing the caller's threads is its cause.
assert devices and devices.isdisjoint(jax.devices())
"""
    assert passes(code)


def test_a_constraint_with_optional_arguments(passes):
    code = """
def lowest(fun, **derivatives):
    disc = NonlinearConstraint(fun, -np.inf, 0, **derivatives)
    solve = differentiable(minimize, lambda x, size: x.sum(), np.zeros(2), constraints=disc)
    return jax.value_and_grad(lambda p: solve(p)[0])(8.0)

assert_allclose(lowest(lambda x, p=2.0: x @ x - p), [-2, -1 / 8], rtol=1e-4)
assert_allclose(lowest(lambda x, *, size=2.0: x @ x - size, jac="jax"), [-2, -1 / 8], rtol=1e-4)
assert_allclose(lowest(lambda x, k=2.0: x @ x - k), [-1, 0], atol=1e-5)
for unclear in (lambda x, k=8.0: x @ x - k, lambda x, p=np.ones(3): x @ x - p[0]):
    with pytest.raises(TypeError, match="make p a required argument"):
        lowest(unclear)
"""
    assert passes(code)
