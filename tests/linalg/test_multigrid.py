"""Multigrid: steps that do not grow with the mesh, its choice, and its giving way."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay
from test_linalg import shuffled

from sparsebox import LinearConstraint, Status, lcp, mcp, minimize, problems, root
from sparsebox.linalg.direct import memory
from sparsebox.linalg.iterative.multigrid import Level
from sparsebox.sparse.growing import GrowingPattern
from sparsebox.sparse.patterns import pattern_of


def diffusion(side, dimensions=2, jump=1.0):
    """With a coefficient of 1 or `jump` on the fields of a chessboard."""
    step, eye = sp.diags([-1.0, 1.0], [-1, 0], (side + 1, side)), sp.eye_array
    slopes = sp.vstack(
        [
            sp.kron(sp.kron(eye(side**k), step), eye(side ** (dimensions - 1 - k)))
            for k in range(dimensions)
        ]
    ).tocsr()
    dark = (np.indices((side,) * dimensions) * 7 // side).sum(axis=0).ravel() % 2
    resistance = abs(slopes) @ np.where(dark, 0.5 / jump, 0.5)
    return sp.csr_array(slopes.T @ sp.diags_array(1 / resistance) @ slopes)


def unstructured(side):
    """The Laplacian of a triangulation's graph, held at one edge of the square."""
    points = np.random.default_rng(0).random((side * side, 2))
    starts, neighbours = Delaunay(points).vertex_neighbor_vertices
    links = sp.csr_array((np.ones(neighbours.size), neighbours, starts))
    return sp.diags_array(links.sum(axis=1) + (points[:, 0] < 1 / side)) - links


def convection(side):
    upwind = sp.kron(sp.eye_array(side), sp.diags([-1.0, 1.0], [-1, 0], (side, side)))
    return diffusion(side) + 30 / side * upwind


MATRICES = {
    "plain": diffusion,
    "negated": lambda side: -diffusion(side),
    "jumps": lambda side: diffusion(side, jump=1e3),
    "shuffled": lambda side: shuffled(diffusion(side)),
    "shuffled jumps": lambda side: shuffled(diffusion(side, jump=1e3)),
    "cube": lambda side: diffusion(round(side ** (2 / 3)), 3, jump=1e3),
    "unstructured": unstructured,
    "convection": convection,
}


def steps_to_solve(a):
    matrix, b = GrowingPattern().adopt(a), np.ones(a.shape[0])
    level, x = Level(pattern_of(matrix)), np.empty_like(b)
    level.load(matrix)
    steps = next(k for k, left in enumerate(level.iterate(b, x), 1) if left <= 1e-6 or k == 99)
    assert np.linalg.norm(a @ x - b) <= 2e-6 * np.linalg.norm(b)
    return steps


def solvers(result):
    return [name for stage in result.stages for name in stage["linear_solvers"]]


@pytest.mark.parametrize("kind", MATRICES)
def test_steps_hardly_grow_with_the_mesh(kind):
    coarse, fine = (steps_to_solve(MATRICES[kind](side)) for side in (128, 512))
    assert fine <= min(1.5 * coarse, 30)


def test_it_is_chosen_for_a_large_mesh_and_not_for_a_small_one():
    for side, expected in ((40, False), (150, True)):
        p = problems.bratu(side)
        result = root(p.fun, p.x0, jac=p.jac, bounds=p.bounds, tol=1e-10)
        assert (solvers(result) == ["multigrid"]) is expected
        assert result.success and np.abs(p.fun(result.x)).max() <= 1e-10


@pytest.mark.parametrize("side", [128, 400])
def test_an_obstacle_is_solved_by_multigrid_on_any_mesh(side):
    p = problems.obstacle(side)
    result = mcp(p.fun, p.x0, jac=p.jac, bounds=p.bounds, tol=1e-10)
    x, (lb, ub) = result.x, (p.bounds.lb, p.bounds.ub)
    assert result.success and solvers(result) == ["multigrid"]
    assert np.abs(np.clip(p.fun(x), x - ub, x - lb)).max() <= 1e-10


@pytest.mark.parametrize("side", [128, 400])
def test_torsion_is_solved_by_multigrid_on_any_mesh(side):
    p = problems.torsion(side)
    result = minimize(p.fun, p.x0, jac=p.jac, hess=p.hess, bounds=p.bounds, tol=1e-10)
    x, (lb, ub) = result.x, (p.bounds.lb, p.bounds.ub)
    assert result.success and "multigrid" in solvers(result)
    assert np.abs(np.clip(p.jac(x), x - ub, x - lb)).max() <= 1e-10


@pytest.mark.parametrize("method", ["auto", "interior", "active-set"])
def test_a_shuffled_obstacle_with_jumps(method):
    a = shuffled(diffusion(20, 3, jump=1e3))
    q = a @ np.random.default_rng(1).normal(size=8000)
    x = lcp(a, q, method=method, linear_solver="multigrid", tol=1e-8).x
    assert np.abs(np.minimum(x, a @ x + q)).max() <= 1e-8


def test_boundary_rows_of_another_sign_and_size():
    inside = (np.indices((24,) * 3) % 23 > 0).all(axis=0).ravel()
    a = sp.diags_array(-576.0 * inside) @ diffusion(24, 3) + sp.diags_array(1.0 - inside)
    result = root(
        lambda u: a @ u - 1 - inside * u**3 / 9,
        np.zeros(24**3),
        jac=lambda u: a - sp.diags_array(inside * u**2 / 3),
        tol=1e-9,
    )
    assert result.success and solvers(result) == ["multigrid"]
    assert np.abs(a @ result.x - 1 - inside * result.x**3 / 9).max() <= 1e-9


@pytest.mark.parametrize("linear_solver", ["auto", "multigrid"])
def test_an_indefinite_matrix_is_factored_after_all(linear_solver):
    a = diffusion(150) - 0.02 * sp.eye_array(150**2)
    result = root(
        lambda x: a @ x - 1, np.zeros(150**2), jac=lambda x: a, linear_solver=linear_solver
    )
    assert result.success and result.method == "newton" and np.abs(a @ result.x - 1).max() <= 1e-8
    assert solvers(result)[0] == "multigrid" and result.stages[0]["factorisations"] >= 1


def test_an_indefinite_hessian_still_leads_to_a_minimum():
    a = diffusion(150) - 0.002 * sp.eye_array(150**2)
    result = minimize(
        lambda x: 0.5 * x @ (a @ x) + 0.0005 * np.sum(x**4),
        np.full(150**2, 1e-3),
        jac=lambda x: a @ x + 0.002 * x**3,
        hess=lambda x: a + sp.diags_array(0.006 * x**2),
    )
    assert result.success and result.fun < -1
    assert np.abs(a @ result.x + 0.002 * result.x**3).max() <= 1e-6


@pytest.mark.parametrize("matrix", [sp.eye_array(3), sp.csr_array(np.eye(3)[::-1])])
def test_any_matrix_will_do_when_it_is_asked_for(matrix):
    result = root(
        lambda x: matrix @ x - 2, np.zeros(3), jac=lambda x: matrix, linear_solver="multigrid"
    )
    assert_allclose(result.x, 2)


def test_krylov_by_name_solves_definite_and_indefinite_matrices():
    for shift in (0.0, 0.05):
        a = diffusion(40) - shift * sp.eye_array(1600)
        result = root(
            lambda x, a=a: a @ x - 1, np.zeros(1600), jac=lambda x, a=a: a, linear_solver="krylov"
        )
        assert solvers(result) == ["krylov"] and np.abs(a @ result.x - 1).max() <= 1e-8


def test_constraints_refuse_it():
    with pytest.raises(ValueError, match="'multigrid' cannot serve constraints"):
        minimize(np.sum, [1.0], constraints=LinearConstraint([[1]], 0), linear_solver="multigrid")


def test_a_factor_that_cannot_fit_is_refused_before_its_analysis(monkeypatch):
    monkeypatch.setattr(memory, "physical_memory", lambda: 1e7)
    a = diffusion(30, 3) - sp.eye_array(30**3)
    with pytest.raises(MemoryError, match="too big: it needs"):
        root(lambda x: a @ x - 1, np.zeros(30**3), jac=lambda x: a)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [("memory.physical_memory", lambda: 1e3, "it needs"), ("simplicial.MAX_INDEX", 100, "32-bit")],
)
def test_a_light_factor_that_cannot_fit_is_refused(monkeypatch, name, value, cause):
    a = shuffled(diffusion(30))
    solve = partial(root, lambda x: a @ x - 1, np.zeros(900), jac=lambda x: a)
    assert solve().linear_solver == "simplicial"
    monkeypatch.setattr(f"sparsebox.linalg.direct.{name}", value)
    with pytest.raises(MemoryError, match=f"too big.*{cause}"):
        solve()


def test_a_factorisation_that_would_pass_max_time_is_not_begun(monkeypatch):
    monkeypatch.setattr("sparsebox.linalg.direct.checked.TOP_SPEED", 1.0)
    a = diffusion(20, 3) - sp.eye_array(8000)
    result = root(lambda x: a @ x - 1, np.zeros(8000), jac=lambda x: a, max_time=1000)
    assert result.status is Status.MAX_TIME and result.stages[0]["factorisations"] == 0
