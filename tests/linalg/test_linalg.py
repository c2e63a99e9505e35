"""One conformance suite for all linear solvers, and the choice among them."""

from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator

from sparsebox import LinearSolver, problems, root
from sparsebox.core.box import Box
from sparsebox.core.monitor import Limits, Monitor
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.damped import DampedLeastSquares
from sparsebox.linalg.direct import mkl
from sparsebox.linalg.iterative.box_conjugate import conjugate_gradients_in_box
from sparsebox.problems.grids import laplacian
from sparsebox.sparse.growing import GrowingPattern
from sparsebox.sparse.patterns import pattern_of

DIRECT = ["auto", "dense", "banded", "pardiso", "superlu"]
needs_mkl = pytest.mark.skipif(mkl.library() is None, reason="MKL is not installed")


def algebra(name="auto"):
    return LinearAlgebra(name, Monitor(Limits()))


def canonical(matrix):
    return GrowingPattern().adopt(sp.csr_array(matrix))


def assert_solves(solvers, matrix, accuracy=1e-10):
    b = matrix @ np.random.default_rng(1).normal(size=matrix.shape[0])
    kept = b.copy()
    x = solvers.factor("test", canonical(matrix))(b)
    assert_array_equal(b, kept)
    assert np.abs((matrix @ x - b) / abs(matrix).sum(axis=1)).max() <= accuracy


def chain(n, centre=4.0):
    return sp.diags_array([-1.0, centre, -2.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order]


def arrow(core):
    edge = np.ones((core.shape[0], 1))
    return sp.block_array([[core, edge], [edge.T, None]], format="csr")


def indefinite_grid(side):
    return laplacian(side) - 3.998 * sp.eye_array(side * side)


def saddle_point():
    links = sp.eye_array(100, 400) + sp.eye_array(100, 400, k=7)
    return sp.block_array([[laplacian(20), links.T], [links, None]], format="csr")


MATRICES = {
    "one by one": sp.csr_array([[2.0]]),
    "chain": chain(300),
    "shuffled chain": shuffled(chain(300)),
    "no diagonal": sp.csr_array(np.eye(150)[::-1]),
    "definite": laplacian(20),
    "negative definite": -laplacian(20),
    "indefinite grid": indefinite_grid(10),
    "saddle point": saddle_point(),
    "rows of any size": sp.diags_array(np.logspace(-12, 12, 400)) @ laplacian(20),
    "arrow": arrow(chain(600)),
    "arrow with singular core": arrow(sp.csgraph.laplacian(abs(laplacian(25)))),
}


@pytest.mark.parametrize("solver", DIRECT)
@pytest.mark.parametrize("name", MATRICES)
def test_direct_solvers(solver, name):
    assert_solves(algebra(solver), MATRICES[name])


@pytest.mark.parametrize("name", ["one by one", "chain", "definite", "saddle point"])
def test_krylov(name):
    assert_solves(algebra("krylov"), MATRICES[name], 1e-8)


@pytest.mark.parametrize("solver", DIRECT)
def test_one_solver_follows_changing_values_and_patterns(solver):
    solvers, grid = algebra(solver), laplacian(12)
    for matrix in (grid, indefinite_grid(12), grid + sp.triu(grid), grid, chain(144), chain(7)):
        assert_solves(solvers, matrix)


@pytest.mark.parametrize("solver", [*DIRECT, "krylov"])
@pytest.mark.parametrize(
    "matrix",
    [np.ones((2, 2)), np.zeros((2, 2)), [[1, 1], [0, 0]], [[0.1, 0.3], [0.2 / 2, 0.1 * 3]]],
)
def test_singular_is_reported(solver, matrix):
    solvers = algebra(solver)
    with pytest.raises(Singular):
        solvers.factor("test", canonical(matrix))(np.array([-1.0, 2.0]))
    assert_solves(solvers, sp.csr_array([[1.0, 1.0], [1.0, 2.0]]))


@pytest.mark.parametrize("form", [sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("n", [2, 6, 20])
def test_krylov_does_not_run_along_a_null_space(form, n):
    rng = np.random.default_rng(n)
    for _ in range(40):
        a = rng.normal(size=(n, n - 1)) @ rng.normal(size=(n - 1, n))
        in_range = a @ rng.normal(size=n)
        b = in_range / np.linalg.norm(in_range) + 0.3 * np.linalg.svd(a)[0][:, -1]
        with suppress(Singular):
            x = algebra("krylov").factor("test", form(a), 1e-3)(b)
            assert np.abs(x).max() < 1e10
            assert np.linalg.norm(a @ x - b) <= 0.7 * np.linalg.norm(b)


@pytest.mark.parametrize("side", [10, 100])
@pytest.mark.parametrize("skew", [0, 1e-6])
def test_matrix_that_defeats_pardisos_defaults(side, skew):
    matrix = indefinite_grid(side)
    assert_solves(algebra("pardiso"), matrix + skew * sp.triu(matrix), 1e-14)


@given(st.integers(0, 10**6), st.integers(1, 40), st.integers(0, 6), st.integers(0, 6))
def test_band_lu_on_random_bands(seed, n, lower, upper):
    rng = np.random.default_rng(seed)
    entries = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.7) + np.diag(rng.normal(size=n))
    band = np.triu(np.tril(entries, upper), -lower)
    if np.linalg.cond(band) < 1e9:
        assert_solves(algebra("banded"), sp.csr_array(band))


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        (chain(10), "dense"),
        (chain(5000), "banded"),
        (shuffled(chain(5000)), "banded"),
        (arrow(chain(200_000)), "banded"),
        (laplacian(100), "simplicial"),
        pytest.param(laplacian(400), "pardiso", marks=needs_mkl),
    ],
)
def test_choice(matrix, expected, without_multigrid):
    solvers = algebra()
    assert_solves(solvers, matrix)
    assert solvers.last_used == expected


def test_dense_row_and_column_without_mkl(without_mkl, without_multigrid):
    solvers = algebra()
    assert_solves(solvers, arrow(laplacian(150)))
    assert solvers.last_used == "simplicial"


@needs_mkl
def test_analysis_is_kept_across_calls_and_results_repeat(monkeypatch):
    phases, run = [], mkl.Handle.run
    monkeypatch.setattr(mkl.Handle, "run", lambda *a: phases.append(a[1]) or run(*a))
    p, solver = problems.bratu(120), LinearSolver("pardiso")
    first, second = (root(p.fun, p.x0, jac=p.jac, linear_solver=solver) for _ in range(2))
    assert phases.count(mkl.ANALYSE) == 1 and phases.count(mkl.FACTOR) == 2 * first.njev
    assert_array_equal(first.x, second.x)


@pytest.mark.parametrize("solver", [*DIRECT, "krylov"])
@pytest.mark.parametrize("shape", [(90, 70), (70, 90), (5, 80)])
def test_damped_least_squares(solver, shape):
    rng = np.random.default_rng(0)
    a = rng.normal(size=shape) * (rng.random(shape) < 0.1)
    weights, damping, b = (rng.uniform(0.5, 2, k) for k in (*shape, shape[0]))
    p = DampedLeastSquares(algebra(solver)).factor(canonical(a), weights, damping)(b)
    assert_allclose(a.T @ (weights**2 * (a @ p - b)) + damping**2 * p, 0, atol=1e-6)


@given(st.integers(0, 10**6))
def test_growing_pattern_keeps_values(seed):
    rng, store = np.random.default_rng(seed), GrowingPattern()
    dense = rng.normal(size=(6, 6))
    for _ in range(4):
        part = dense * (rng.random((6, 6)) < 0.4)
        assert_array_equal(store.adopt(sp.csr_array(part)).toarray(), part)
    full = pattern_of(store.adopt(sp.csr_array(dense)))
    assert pattern_of(store.adopt(sp.csr_array(part))) is full


def test_a_growing_stencil_is_completed_at_once():
    line = sp.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(30, 30))
    whole = sp.csr_array(sp.kron(line, line))
    patterns, seen = GrowingPattern(symmetric=True), []
    for seed in range(4):
        holes = sp.triu(whole, 1).tocsr()
        holes.data *= np.random.default_rng(seed).random(holes.nnz) < 0.1
        matrix = whole - holes - holes.T
        matrix.eliminate_zeros()
        adopted = patterns.adopt(matrix)
        assert abs(adopted - matrix).max() == 0
        seen.append(adopted.nnz)
    assert seen[1:] == [np.count_nonzero(whole.data)] * 3


@pytest.mark.parametrize("seed", range(20))
def test_conjugate_gradients_in_a_box_never_raise_the_quadratic(seed):
    rng = np.random.default_rng(seed)
    half = rng.normal(size=(60, 30))
    definite = seed % 2 == 0
    a, b = half.T @ half - (0 if definite else 30) * np.eye(30), 30 * rng.normal(size=30)
    box = Box(rng.choice([0, -0.5, -np.inf], 30), rng.choice([0, 0.5, np.inf], 30))
    x, converged = conjugate_gradients_in_box(
        a.dot, lambda r: r, b, box, lambda r: np.abs(r).max() <= 1e-9, 1000
    )
    assert np.all(box.lb <= x) and np.all(x <= box.ub) and x @ (0.5 * a @ x - b) <= 0
    assert converged or not definite
    if converged:
        assert np.abs(np.clip(a @ x - b, x - box.ub, x - box.lb)).max() <= 2e-9
