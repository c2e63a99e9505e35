"""Small instances of what makes models from applications hard for `root`, `mcp` and `lcp`."""

import numpy as np
import pytest
import scipy.sparse as sp

from sparsebox import Bounds, lcp, mcp, root
from sparsebox.problems.grids import laplacian


def natural_error(f, x, lb, ub=np.inf):
    assert np.all(lb <= x) and np.all(x <= ub)
    return np.abs(np.clip(f, x - ub, x - lb)).max()


def total(result, field):
    return sum(stage[field] for stage in result.stages)


def solvers(result):
    return {name for stage in result.stages for name in stage["linear_solvers"]}


def incidence(side):
    steps = sp.eye_array(side - 1, side) - sp.eye_array(side - 1, side, k=1)
    same = sp.eye_array(side)
    return sp.vstack([sp.kron(steps, same), sp.kron(same, steps)]).T.tocsr()


@pytest.mark.parametrize("spread", [0, 2])
@pytest.mark.parametrize("seed", range(4))
def test_degenerate_linear_program_with_a_redundant_row(seed, spread):
    rng, a = np.random.default_rng(seed), sp.hstack([incidence(14), -incidence(14)])
    nodes, arcs = a.shape
    supply = a @ (rng.integers(0, 4, arcs) * (rng.random(arcs) < 0.3))
    units = 10 ** rng.uniform(-spread, spread, arcs + nodes)
    matrix = sp.diags_array(units) @ sp.block_array([[None, -a.T], [a, None]]) * units
    q = units * np.append(rng.integers(1, 4, arcs), -supply)
    lb, ub = np.repeat([0, -np.inf], a.shape[::-1]), np.repeat([3, np.inf], a.shape[::-1]) / units
    result = lcp(matrix, q, bounds=Bounds(lb, ub), tol=1e-8)
    assert natural_error(matrix @ result.x + q, result.x, lb, ub) <= 1e-8
    assert result.method == "active-set+interior"
    assert total(result, "analyses") <= 2 and solvers(result) <= {"simplicial", "diagonal"}


def test_mu_rises_when_the_multipliers_are_far_larger_than_the_start():
    """The nearest convex sequence to a wave, whose multipliers are of the order of n^2."""
    n = 2000
    bends = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    matrix = sp.block_array([[sp.eye_array(n), -bends.T], [bends, None]])
    q = np.append(-np.sin(4 * np.pi * np.linspace(0, 1, n)), np.zeros(n - 2))
    lb = np.repeat([-np.inf, 0], [n, n - 2])
    result = lcp(matrix, q, bounds=(lb, np.inf), method="interior", tol=1e-9)
    assert natural_error(matrix @ result.x + q, result.x, lb) <= 1e-9
    assert result.x.max() > 1e4


def test_gaps_keep_their_digits_beside_large_bounds():
    rng = np.random.default_rng(0)
    half, lb = rng.normal(size=(30, 10)), np.full(30, 1e5)
    x, f = rng.random((2, 30)) * (rng.integers(3, size=30) == [[0], [1]])

    def fun(z):
        return half @ (half.T @ (z - lb - x)) + f

    result = mcp(
        fun, lb, jac=lambda z: half @ half.T, bounds=(lb, None), method="interior", tol=1e-8
    )
    assert natural_error(fun(result.x), result.x, lb) <= 1e-8


def test_a_multiplier_that_was_cut_off_is_pinned():
    """min |x - 2|^2 / 2 with x <= 1 enforced by a force of at most 0.5."""
    matrix, q, lb, ub = np.array([[1, 1], [-1, 0]]), np.array([-2, 1]), [-np.inf, 0], [np.inf, 0.5]
    result = lcp(matrix, q, [1.0, 0.25], bounds=Bounds(lb, ub))
    assert result.x == pytest.approx([1.5, 0.5])
    assert result.method == "active-set"


def test_pipes_without_flow_do_not_leave_the_fast_solver():
    a = incidence(25)[1:]
    demand = np.random.default_rng(0).random(a.shape[0]) * (np.arange(a.shape[0]) < 50)
    pipes = a.shape[1]

    def fun(z):
        return np.append(z[:pipes] * np.abs(z[:pipes]) + a.T @ z[pipes:], a @ z[:pipes] - demand)

    def jac(z):
        return sp.block_array([[sp.diags_array(2 * np.abs(z[:pipes])), a.T], [a, None]])

    result = root(fun, np.zeros(sum(a.shape)), jac=jac, tol=1e-8)
    assert np.abs(fun(result.x)).max() <= 1e-8
    assert result.method == "newton" and result.linear_solver == "simplicial"


def test_upwinding_that_switches_costs_few_analyses():
    """Optimal stopping of a drift that is steered up the slope of the value."""
    lines, points = 30, 200
    size = lines * points
    ahead = sp.kron(sp.eye_array(lines), sp.eye_array(points - 1, points, k=1)).tocsr()
    behind = sp.kron(sp.eye_array(lines), sp.eye_array(points - 1, points)).tocsr()
    across = sp.diags_array([-1.0, 2.05, -1.0], offsets=[-1, 0, 1], shape=(lines, lines))
    linear, slope = sp.kron(across, sp.eye_array(points)), ahead - behind
    reward = np.sin(np.add.outer(np.arange(lines) / 9, np.arange(points) / 17)).ravel()

    def fun(v):
        up, down = np.maximum(slope @ v, 0), np.minimum(slope @ v, 0)
        return linear @ v - reward - 5 * (behind.T @ up**2 + ahead.T @ down**2)

    def jac(v):
        up, down = np.maximum(slope @ v, 0), np.minimum(slope @ v, 0)
        return linear - 10 * (behind.T * up + ahead.T * down) @ slope

    result = mcp(fun, np.zeros(size), jac=jac, tol=1e-8)
    assert natural_error(fun(result.x), result.x, 0) <= 1e-8
    assert total(result, "analyses") <= 3


def test_only_the_wet_cells_are_factored(capsys, without_multigrid):
    side = 80
    stiffness, distance = 5 * laplacian(side), np.hypot(*(np.indices((side, side)) - 40)).ravel()
    old = np.maximum(0, 1 - distance / 8)

    def fun(u):
        return u - old + stiffness @ u**3

    def jac(u):
        return sp.eye_array(u.size) + stiffness * (3 * u**2)

    result = root(fun, old, jac=jac, bounds=(0, None), tol=1e-10, verbose=2)
    assert np.abs(fun(result.x)).max() <= 1e-10
    lines = [line.split() for line in capsys.readouterr().out.splitlines() if "analysed" in line]
    assert lines and all(int(words[2]) < side * side / 5 for words in lines)


def test_a_network_is_not_taken_for_a_stencil():
    n, rng = 4000, np.random.default_rng(0)
    links = sp.csr_array(
        (np.ones(2 * n), (np.arange(2 * n) // 2, rng.integers(n, size=2 * n))), (n, n)
    )

    def fun(x):
        return 4 * x + np.sin(links @ x) - 1

    result = root(fun, np.zeros(n), tol=1e-8)
    assert np.abs(fun(result.x)).max() <= 1e-8 and result.nfev < n


def test_a_stencil_with_one_stray_entry_is_replaced():
    def fun(x):
        f = 3 * x + np.sin(np.pad(x, 1)[2:]) - 1
        f[7] += x[1500] ** 2 + x[1500]
        return f

    result = root(fun, np.zeros(2000), tol=1e-10)
    assert np.abs(fun(result.x)).max() <= 1e-10 and result.nfev < result.x.size


def test_a_fast_flow_is_reached_from_rest():
    """The driven cavity at Re = 3000, in the stream function alone."""
    side, h = 50, 1 / 51

    def fun(psi):
        p = np.pad(psi.reshape(side, side), 2)
        p[0], p[-1], p[:, 0] = p[2], p[-3], p[:, 2]
        p[:, -1] = p[:, -3] + 2 * h

        def bend(u):
            return u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2] - 4 * u[1:-1, 1:-1]

        def slopes(u):
            return u[2:, 1:-1] - u[:-2, 1:-1], u[1:-1, 2:] - u[1:-1, :-2]

        (px, py), (wx, wy) = slopes(p[1:-1, 1:-1]), slopes(bend(p))
        return (bend(bend(p)) - 3000 / 4 * (py * wx - px * wy)).ravel()

    result = root(fun, np.zeros(side * side), tol=1e-10)
    assert np.abs(fun(result.x)).max() <= 1e-10


@pytest.mark.parametrize("one_way", [0, 5])
def test_symmetry_shortens_the_search_and_hides_nothing(one_way):
    n, rng = 4000, np.random.default_rng(0)
    ends = rng.integers(n, size=(2, 2 * n))
    ends[0, :60] = 0  # a hub
    links = sp.csr_array((np.ones(2 * n), tuple(ends)), (n, n))
    i, j = ends[:, 100 : 100 + one_way]
    links = links + links.T + sp.csr_array((np.ones(one_way), (i, j ^ 1)), (n, n))

    def fun(x):
        return links.sum(axis=1) * x + x + 0.9 * links @ np.sin(x) - np.cos(np.arange(n))

    result = root(fun, np.zeros(n), tol=1e-10)
    assert np.abs(fun(result.x)).max() <= 1e-10
    assert one_way or result.nfev < n


@pytest.mark.parametrize("big", [1e5, 1e9])
def test_bounds_that_are_only_there_to_be_safe(big):
    rng, a = np.random.default_rng(0), sp.hstack([incidence(14), -incidence(14)])
    nodes, arcs = a.shape
    matrix = sp.block_array([[None, -a.T], [a, None]])
    q = np.append(rng.integers(0, 4, arcs), -a @ rng.random(arcs))
    lb, ub = np.repeat([0, -np.inf], [arcs, nodes]), np.full(arcs + nodes, np.inf)
    ub[:arcs] = np.where(rng.random(arcs) < 0.2, big, 2)
    result = lcp(matrix, q, bounds=Bounds(lb, ub), method="interior", tol=1e-8)
    assert natural_error(matrix @ result.x + q, result.x, lb, ub) <= 1e-8


def test_root_moves_off_a_boundary_where_the_jacobian_is_zero():
    a = laplacian(30)
    result = root(
        lambda u: a @ u**2 - 0.01, np.zeros(900), jac=lambda u: a * (2 * u), bounds=(0, None)
    )
    assert np.abs(a @ result.x**2 - 0.01).max() <= 1e-8


@pytest.mark.parametrize("mkl_missing", [False, True])
def test_equations_in_any_order(mkl_missing, request, capsys):
    if mkl_missing:
        request.getfixturevalue("without_mkl")
    order, a = np.random.default_rng(0).permutation(3600), laplacian(60)

    def fun(v):
        return (a @ v + np.sinh(v) - 1)[order]

    def jac(v):
        return (a + sp.diags_array(np.cosh(v)))[order]

    result = root(fun, np.zeros(3600), jac=jac, tol=1e-10, verbose=2)
    assert np.abs(fun(result.x)).max() <= 1e-10
    (line,) = (line for line in capsys.readouterr().out.splitlines() if "analysed" in line)
    assert float(line.split()[-2]) < 1e8
