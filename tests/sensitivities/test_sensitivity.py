"""Derivatives of solutions, against central differences of whole solves."""

import casadi
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from sparsebox import (
    Bounds,
    LinearConstraint,
    LinearSolver,
    NonlinearConstraint,
    from_casadi,
    lcp,
    least_squares,
    mcp,
    minimize,
    root,
    sensitivity,
)
from sparsebox.problems.grids import laplacian

SEEDS = pytest.mark.parametrize("seed", range(4))


def agrees(slopes, solve, p, seed=0):
    """Along a random direction, and with its own transpose."""
    rng = np.random.default_rng(seed)
    v, w, h = rng.normal(size=np.shape(p)), rng.normal(size=slopes.shape[0]), 1e-4
    change = (solve(p + h * v) - solve(p - h * v)).ravel() / (2 * h)
    forward = slopes @ np.ravel(v)
    assert_allclose(forward, change, atol=1e-5 * np.abs(change).max())
    rtol = 1e-9 if np.size(p) < 5000 else 1e-7  # Larger problems are solved by multigrid.
    assert abs(w @ forward - np.ravel(v) @ (slopes.T @ w)) <= rtol * np.abs(w) @ np.abs(forward)


def checked(solver, fun, x0, p, exact=None, seed=0, **given):
    """The solves for the reference are tight, and use the `exact` derivatives."""

    def arguments(p):
        rows = given.get("constraints", ())
        rows = [c | {"args": (p,)} if isinstance(c, dict) else c for c in rows]
        return given | {"constraints": rows} if rows else given

    def solve(p, **more):
        result = solver(fun, x0, args=(p,), **arguments(p) | more)
        assert result.success
        return result

    slopes = sensitivity(solver, fun, solve(p), p, **arguments(p))
    agrees(slopes, lambda p: solve(p, **{"tol": 1e-11} | (exact or {})).x, p, seed)
    return slopes


def chain(n, seed):
    """An unsymmetric system with two parameters in each row, and a box that fixes some x."""
    rng = np.random.default_rng(seed)
    a = sp.diags_array([-1.5, 3.0, -0.5], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    lb, ub = np.full(n, -0.15), np.full(n, 0.2)
    lb[::7] = ub[::7] = 0.1

    def fun(x, p):
        return a @ x + np.exp(p[0]) * x**3 - p[1]

    def jac(x, p):
        return a + sp.diags_array(3 * np.exp(p[0]) * x**2)

    return fun, jac, rng.normal(size=(2, n)), Bounds(lb, ub)


@SEEDS
@pytest.mark.parametrize("n", [9, 300])
@pytest.mark.parametrize("form", ["none", "matrix", "operator", "pair"])
def test_equations_and_complementarity(seed, n, form):
    fun, jac, p, box = chain(n, seed)
    jacs = {"none": None, "matrix": jac, "operator": lambda x, p: aslinearoperator(jac(x, p))}
    given = (lambda x, p: (fun(x, p), jac(x, p))) if form == "pair" else fun
    checked(root, given, np.zeros(n), p, jac=jacs.get(form, True), bounds=(-9, 9))
    slopes = checked(mcp, given, np.zeros(n), p, jac=jacs.get(form, True), bounds=box)
    assert box.lb[::7].size < slopes.active.sum() < n


@pytest.mark.parametrize("surplus", [False, True])
def test_equations_with_fixed_variables(surplus):
    fun, _, p, _ = chain(9, 0)
    box = Bounds([0.1, *[-9] * 8], [0.1, *[9] * 8])

    def rows(x, p):
        return np.append(x[0] - 0.1, fun(x, p)[1:]) if surplus else fun(x, p)[1:]

    assert checked(root, rows, np.zeros(9), p, bounds=box).active.tolist() == [True] + [False] * 8


@SEEDS
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber"])
@pytest.mark.parametrize("has_jac", [False, True])
def test_fits_with_a_large_residual(seed, loss, has_jac):
    t = np.linspace(0, 3, 15)
    data = 2 * np.exp(-t) + 0.5 + 0.3 * np.random.default_rng(seed).normal(size=t.size)

    def misfit(x, data):
        return x[0] * np.exp(-x[1] * t) + x[2] + x[3] * t - data

    def jac(x, data):
        return np.c_[np.exp(-x[1] * t), -x[0] * t * np.exp(-x[1] * t), t**0, t]

    box = Bounds([0, 0, -1, 0.01], [9, 9, 0.0, 0.01])
    given = {"bounds": box, "loss": loss, "f_scale": 0.3, "jac": jac if has_jac else None}
    slopes = checked(least_squares, misfit, [1, 1, 0, 0], data, {"jac": jac}, **given)
    assert slopes.active[3] and not slopes.active[:2].any()


def energy(n):
    a = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    return (
        lambda x, p: x @ a @ x / 2 + np.sum(np.exp(p[0]) * x**4 / 4 - p[1] * x),
        lambda x, p: a @ x + np.exp(p[0]) * x**3 - p[1],
        lambda x, p: a + sp.diags_array(3 * np.exp(p[0]) * x**2),
    )


@SEEDS
@pytest.mark.parametrize(
    ("n", "known"), [(9, ""), (9, "jac"), (200, "jac"), (200, "jac hess"), (200, "jac hessp")]
)
@pytest.mark.parametrize("constrained", [False, True])
def test_minima(seed, n, known, constrained):
    fun, jac, hess = energy(n)
    _, _, p, box = chain(n, seed)
    derivatives = {"jac": jac, "hess": hess, "hessp": lambda x, v, p: hess(x, p) @ v}
    given = {name: derivatives[name] for name in known.split()} | {"bounds": box}
    if constrained:
        ball = {"type": "ineq", "fun": lambda x, p: 0.008 * n * np.exp(p[0, 1] / 9) - x @ x}
        links = sp.csr_array(([1.0, 1.0, 1.0], ([0, 0, 1], [1, 2, 3])), (2, n))
        given["constraints"] = [
            ball | {"jac": lambda x, p: -2 * x},
            LinearConstraint(links, [0.1, -5], [0.1, 5]),
        ]
    exact = {"jac": jac, "hess": hess, "hessp": None, "tol": 1e-13}
    slopes = checked(minimize, fun, np.zeros(n), p, exact, **given)
    assert slopes.active_rows.tolist() == ([True, True, False] if constrained else [])


@pytest.mark.parametrize("solver", [root, mcp])
@pytest.mark.parametrize("drift", [0.0, 0.2])
def test_a_grid_that_multigrid_solves(solver, drift):
    side = 90
    a = laplacian(side) + drift * sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(side**2,) * 2)
    p, h = np.full((side, side), 3.0), 1 / (side + 1)

    def fun(u, p):
        return (a @ u.ravel()).reshape(u.shape) - h * h * p * np.exp(u)

    def jac(u, p):
        return a - sp.diags_array((h * h * p * np.exp(u)).ravel())

    given = {"jac": jac, "bounds": (0, 0.05 if solver is mcp else 9), "tol": 1e-13}
    checked(
        solver, fun, np.zeros(p.shape), p, {"tol": 1e-15}, linear_solver=LinearSolver(), **given
    )


def test_redundant_constraints():
    def rows(x, p):
        return [x.sum() - p, 2 * x.sum() - 2 * p, x[0] - x[1]]

    def fun(x, p):
        return np.exp(x).sum() - x[1] - 2 * x[2]

    def jac(x, p):
        return np.exp(x) - [0, 1, 2]

    given = {"jac": jac, "constraints": [{"type": "eq", "fun": rows}]}
    checked(minimize, fun, np.zeros(3), 1.0, {"tol": 1e-10}, **given)


def test_a_nonlinear_constraint_that_takes_p():
    def disc(x, p):
        return x @ x - p

    result = minimize(
        lambda x: x.sum(), [0, 0], constraints=NonlinearConstraint(lambda x: disc(x, 2), -9, 0)
    )
    slopes = sensitivity(
        minimize, lambda x, p: x.sum(), result, 2, constraints=NonlinearConstraint(disc, -9, 0)
    )
    assert_allclose(slopes @ [1], -0.25, rtol=1e-5)


@pytest.mark.parametrize("kind", [casadi.SX, casadi.MX])
@pytest.mark.parametrize("square", [False, True])
def test_a_casadi_model(kind, square):
    x, p = kind.sym("x", 4), kind.sym("p", 2)
    if square:
        rows = x**3 + p[0] * x[[1, 2, 3, 0]] - p[1] * np.arange(1, 5)
        model = from_casadi({"x": x, "p": p, "g": rows}, 1, p=[0, 1], lbg=0, ubg=0)
        data = {}
    else:
        rows = casadi.vertcat(x[0] * x[1] * x[2] * x[3], x[1] - x[3], casadi.sumsqr(x) - 10 * p[1])
        nlp = {"x": x, "p": p, "f": x[0] * x[3] * casadi.sum1(x[:3]) + p[0] * x[2], "g": rows}
        model = from_casadi(nlp, [1, 5, 5, 1], p=[0, 1], lbg=[25, -9, 0], ubg=[np.inf, 9, 0])
        data = {"lbx": 1, "ubx": 5}
    at = np.array([0.5, 4.0])
    slopes = model.sensitivity(model.solve(p=at, **data))
    agrees(slopes, lambda p: model.solve(p=p, tol=1e-11, **data).x, at)
    assert square or (slopes.active[0] and slopes.active_rows.tolist() == [True, False, True])


@pytest.mark.parametrize("method", ["auto", "interior"])
def test_a_weakly_active_bound_is_named_with_its_side(method):
    def fun(x, p):
        return x + x**3 - p

    p = np.array([2.0, 0.0, -1.0])
    result = mcp(fun, np.ones(3), args=(p,), method=method)
    with pytest.warns(RuntimeWarning, match=r"x\[1\] taken as") as caught:
        slopes = sensitivity(mcp, fun, result, p)
    assert slopes.weakly_active.tolist() == [1]
    assert ("staying" in str(caught[0].message)) == slopes.active[1]
    assert_allclose(slopes @ np.ones(3), [0.25, not slopes.active[1], 0], atol=1e-6)


def test_a_weakly_active_constraint():
    def fun(x, p):
        return np.sum((x - p) ** 2)

    row = LinearConstraint([[1, 1]], ub=2)
    result = minimize(fun, [0, 0], args=(1.0,), constraints=row)
    with pytest.warns(RuntimeWarning, match="row 0 taken as"):
        slopes = sensitivity(minimize, fun, result, 1.0, constraints=row)
    assert slopes.weakly_active_rows.tolist() == [0]
    assert_allclose(slopes @ [1], not slopes.active_rows[0], atol=1e-5)


def insulated(side):
    a = laplacian(side)
    a = a - sp.diags_array(a.sum(axis=1))
    return lambda x, p: a @ x - p * np.cos(np.pi * (np.arange(side**2) + 0.5) / side**2)


@pytest.mark.parametrize(
    ("solver", "fun", "n"),
    [
        (root, lambda x, p: (x - 2) ** 2 - (p - 1), 1),
        (root, lambda x, p: [x.sum() - p, 2 * x.sum() - 2 * p], 2),
        (root, lambda x, p: [x.sum() - p], 2),
        (root, lambda x, p: [x[0] - p, x[0] - p**2], 1),
        (root, insulated(100), 10_000),
        (least_squares, lambda x, p: x.sum() - p * np.arange(3), 2),
        (minimize, lambda x, p: (x.sum() - p) ** 2, 2),
    ],
    ids=["fold", "dependent", "too few", "too many", "insulated", "fit", "valley"],
)
def test_where_there_is_no_derivative(solver, fun, n):
    result = solver(fun, np.ones(n), args=(1.0,))
    with pytest.raises(LinAlgError, match=r"singular|free variables"):
        sensitivity(solver, fun, result, 1.0)


def test_bad_input():
    fun, _, p, _ = chain(9, 0)
    result, kept = root(fun, np.zeros(9), args=(p,)), p.copy()
    for other in (p[:, :4], p[:, 0], p.ravel(), p + 0.01):
        with pytest.raises(ValueError, match="Is p, with the shape"):
            sensitivity(root, fun, result, other)
    with pytest.raises(ValueError, match=r"no solution.*maxiter"):
        sensitivity(root, fun, root(fun, np.zeros(9), args=(p,), maxiter=1), p)
    with pytest.raises(ValueError, match="outside the bounds"):
        sensitivity(mcp, fun, result, p)
    with pytest.raises(ValueError, match="does not solve this problem"):
        sensitivity(mcp, fun, mcp(fun, np.zeros(9), args=(p,)), p, bounds=None)
    with pytest.raises(TypeError, match="constraint's args"):
        sensitivity(
            minimize, fun, result, p, constraints={"type": "eq", "fun": fun, "args": (p, 2)}
        )
    with pytest.raises(TypeError, match="solver must be"):
        sensitivity(lcp, fun, result, p)
    with pytest.raises(TypeError, match="no argument 'bound'"):
        sensitivity(root, fun, result, p, bound=None)
    assert np.array_equal(p, kept)


@pytest.mark.parametrize(("height", "rate"), [(3e5, 0.7), (3, 7e-6), (3e-9, 0.7)])
def test_a_fit_in_awkward_units_without_jac(height, rate):
    t, truth = np.linspace(0, 3 / rate, 30), np.array([height, rate])
    data = height * np.exp(-rate * t)

    def misfit(x, data):
        return x[0] * np.exp(-x[1] * t) - data

    result = least_squares(misfit, 1.2 * truth, args=(data,))
    found = sensitivity(least_squares, misfit, result, data) @ (t * data)
    assert_allclose(found * [rate / height, 1], [0, -1], atol=1e-5)


def test_trace_species_from_a_default_solve():
    def energy(x, p):
        return x @ (np.log(x) + p)

    p = np.array([0.0, 1.0, 6.0, 13.0])
    given = {"jac": lambda x, p: np.log(x) + p + 1, "hess": lambda x, p: np.diag(1 / x)}
    given |= {"bounds": (1e-30, None), "constraints": LinearConstraint(np.ones(4), 1, 1)}
    result = minimize(energy, np.full(4, 0.25), args=(p,), **given)
    slopes = sensitivity(minimize, energy, result, p, **given)
    x = np.exp(-p) / np.exp(-p).sum()
    assert_allclose(slopes @ np.eye(4), np.outer(x, x) - np.diag(x), rtol=1e-5)


def test_mixed_units_make_no_bound_weak():
    p = np.array([1e12, 0.1])
    result = mcp(lambda x, p: x - p, [1, 1], args=(p,))
    slopes = sensitivity(mcp, lambda x, p: x - p, result, p)
    assert_allclose(slopes @ np.eye(2), np.eye(2), atol=1e-6)
