"""The ordering, the cost estimate, and what happens when a factorisation fails."""

from contextlib import suppress

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.models.structures import cube_laplacian
from hypothesis import given
from hypothesis import strategies as st
from test_linalg import algebra, assert_solves, canonical, needs_mkl, shuffled

from sparsebox import LinearConstraint, minimize
from sparsebox.core.monitor import Limits, Monitor
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.direct import checked, symbolic
from sparsebox.linalg.direct.coupled import CoupledPart
from sparsebox.linalg.direct.simplicial import Simplicial
from sparsebox.linalg.direct.supernodal import Supernodal
from sparsebox.linalg.direct.symbolic import eliminate
from sparsebox.problems.grids import laplacian
from sparsebox.sparse.growing import GrowingPattern
from sparsebox.sparse.patterns import pattern_of
from sparsebox.sparse.scaling import symmetrising_signs


def random_matrix(seed, n, density):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, n)) * (rng.random((n, n)) < density) + 3 * n * np.eye(n)


@given(st.integers(0, 10**6), st.integers(1, 60), st.sampled_from([0, 0.02, 0.1, 0.6]))
def test_the_fill_is_predicted_exactly_and_the_factor_solves(seed, n, density):
    dense = random_matrix(seed, n, density)
    dense = dense + dense.T if seed % 2 else dense
    matrix = canonical(dense)
    found = eliminate(pattern_of(matrix))
    assert sorted(found.order) == list(range(n))
    graph = ((dense != 0) | (dense.T != 0))[np.ix_(found.order, found.order)]
    for j in range(n):
        graph[j:, j:] |= np.outer(graph[j:, j], graph[j:, j])
    assert np.array_equal(np.tril(graph, -1).sum(axis=0), found.counts)
    backend = Simplicial(found)
    backend.prepare(matrix)
    backend.factor(matrix)
    assert np.abs(dense @ backend.solve(np.ones(n)) - 1).max() < 1e-12


@given(st.integers(0, 10**6), st.integers(1, 250), st.sampled_from([0, 0.01, 0.05, 0.6]))
def test_the_supernodal_factor_solves_and_gives_the_inertia(seed, n, density):
    dense = random_matrix(seed, n, density)
    if symmetric := seed % 2:
        dense = dense + dense.T - 12 * n * np.diag(np.arange(n) % 3 == 0)
    matrix = canonical(dense)
    backend = Supernodal(eliminate(pattern_of(matrix)))
    backend.prepare(matrix)
    backend.factor(matrix)
    assert np.abs(dense @ backend.solve(np.ones(n)) - 1).max() < 1e-12
    assert not symmetric or backend.negatives == np.count_nonzero(np.linalg.eigvalsh(dense) < 0)


def test_nested_dissection_beats_minimum_degree_on_a_cube_with_a_border():
    cube, ones = shuffled(cube_laplacian(24)), np.ones((24**3, 1))
    pieces = [sp.block_array([[cube, ones], [ones.T, None]]), sp.eye_array(99), laplacian(9)]
    matrix = canonical(sp.block_diag(pieces))
    backend = Supernodal(by_degree := eliminate(pattern_of(matrix)))
    assert backend.prepare(matrix) < by_degree.operations / 2
    backend.factor(matrix)
    b = np.ones(matrix.shape[0])
    assert np.abs(matrix @ backend.solve(b) - b).max() < 1e-8 and backend.negatives == 1


def test_control_of_a_cube_without_mkl(without_mkl):
    n = 14**3
    rows, target = sp.hstack([cube_laplacian(14), -sp.eye_array(n)]), np.repeat([1.0, 0.0], n)
    result = minimize(
        lambda x: (x - target) @ (x - target) / 2,
        np.zeros(2 * n),
        jac=lambda x: x - target,
        hess=lambda x: sp.eye_array(2 * n),
        bounds=(-np.inf, 0.8),
        constraints=LinearConstraint(rows, 0, 0),
    )
    slopes = result.x - target + rows.T @ result.multipliers[0]
    assert result.success and result.linear_solver == "supernodal"
    assert np.abs(rows @ result.x).max() < 1e-7
    assert np.abs(np.maximum(slopes, result.x - 0.8)).max() < 1e-5


def test_an_ordering_that_is_interrupted_goes_on_where_it_was(monkeypatch):
    whole, pauses = eliminate(pattern_of(canonical(laplacian(40)))), 0
    monkeypatch.setattr(symbolic, "_SCANS_PER_PAUSE", 2000)
    pattern = pattern_of(canonical(laplacian(40)))
    while not isinstance(pattern.elimination, symbolic.Elimination):
        with suppress(ZeroDivisionError), symbolic.watching(lambda work: 1 / 0):
            pauses += 1
            eliminate(pattern)
    assert pauses > 5 and np.array_equal(pattern.elimination.order, whole.order)


def test_the_order_ignores_the_numbering_and_dense_rows():
    ones = np.ones((3600, 1))
    bordered = sp.block_array([[shuffled(laplacian(60)), ones], [ones.T, None]])
    assert eliminate(pattern_of(canonical(bordered))).fill < 20 * 3600  # a band has 60 a row


@given(st.integers(0, 10**6))
def test_signs_of_rows_are_found(seed):
    half = random_matrix(seed, 30, 0.05)
    signs = np.random.default_rng(seed).choice([-1, 1], (30, 1))
    matrix = signs * (half + half.T)
    restored = symmetrising_signs(canonical(matrix))[:, None] * matrix
    assert np.array_equal(restored, restored.T)
    matrix[:3, :3] = [[1, 1, 1], [1, 1, 1], [1, -1, 1]]
    assert symmetrising_signs(canonical(matrix)) is None


@pytest.mark.parametrize("side", [60, pytest.param(300, marks=needs_mkl)])
def test_a_consistent_singular_system_is_solved_without_superlu(side, without_multigrid):
    solvers = algebra()
    assert_solves(solvers, sp.csgraph.laplacian(abs(laplacian(side))))
    assert solvers.last_used != "superlu"


def needing_row_exchanges(grid):
    """Of the same pattern, with every diagonal pivot zero and no symmetry."""
    values = np.random.default_rng(0).uniform(0.5, 1, grid.nnz)
    values[pattern_of(grid).diagonal] = 0.0
    return pattern_of(grid).matrix(values)


class Broken(Simplicial):
    """Fails on a matrix with a zero diagonal."""

    def factor(self, matrix):
        if abs(matrix.diagonal()).max() < 1e-20:
            raise Singular
        super().factor(matrix)


@pytest.fixture
def fragile_first_choice(monkeypatch):
    monkeypatch.setattr("sparsebox.linalg.direct.choice.Simplicial", Broken)


def test_the_fast_backend_gets_its_turn_again(fragile_first_choice):
    grid, solvers, used = canonical(laplacian(24)), algebra(), []
    for matrix in (grid, needing_row_exchanges(grid), grid, grid):
        assert_solves(solvers, matrix)
        used.append(solvers.last_used)
    assert used == ["simplicial", "banded", "simplicial", "simplicial"]


def test_a_fallback_that_would_take_too_long_is_not_started(
    fragile_first_choice, without_mkl, monkeypatch, capsys
):
    monkeypatch.setattr(checked, "_ALWAYS_AFFORDABLE", 0)
    monkeypatch.setattr("sparsebox.linalg.direct.superlu.splu", None)
    ones = np.ones((6400, 1))
    matrix = canonical(sp.block_array([[laplacian(80), ones], [ones.T, None]]))
    with pytest.raises(Singular):
        LinearAlgebra("auto", Monitor(Limits(), verbose=2)).factor(
            "test", needing_row_exchanges(matrix)
        )
    assert "for superlu LU: 9e+10 operations" in capsys.readouterr().out


def test_rows_and_columns_that_stand_alone_are_left_out():
    n, rng = 3000, np.random.default_rng(0)
    kind = rng.choice(3, n, p=[0.45, 0.1, 0.45])  # found first, coupled, found last
    matrix = sp.diags_array(1.0 * (kind > 0)) @ sp.random_array((n, n), density=3e-3, rng=rng)
    matrix = matrix @ sp.diags_array(1.0 * (kind < 2)) + 9 * sp.eye_array(n)
    assert CoupledPart.of(canonical(matrix)).matrix.shape[0] <= np.count_nonzero(kind == 1)
    assert_solves(algebra(), matrix)


def test_a_growing_unsymmetric_stencil_is_completed_without_crossing_the_edge():
    whole, patterns = laplacian(30), GrowingPattern()
    for seed in range(2):
        matrix = whole.copy()
        matrix.data *= np.random.default_rng(seed).random(matrix.nnz) < 0.8
        matrix.eliminate_zeros()
        adopted = patterns.adopt(matrix)
    assert adopted.nnz == np.count_nonzero(whole.data)
