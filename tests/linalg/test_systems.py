"""The choice between iterating and factoring, for systems, saddle points and fits."""

import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.models import continua
from benchmarks.models.structures import cube_laplacian
from scipy.spatial import cKDTree
from test_linalg import needs_mkl

from sparsebox import LinearConstraint, least_squares, minimize, root
from sparsebox.linalg.iterative.block_jacobi import block_jacobi
from sparsebox.linalg.iterative.coarsening import within_fields
from sparsebox.linalg.iterative.gmres import gmres
from sparsebox.sparse.growing import GrowingPattern


def factorisations(result):
    return sum(stage["factorisations"] for stage in result.stages)


@pytest.mark.parametrize("build", [continua.elastic_cube, continua.stirred_cube])
def test_a_solid_and_a_fluid_need_no_factor(build):
    model = build(18)
    result = model.call()()
    assert result.success and model.accepts(result.x) and factorisations(result) == 0


def test_the_fields_of_a_solid_are_found_in_any_numbering():
    matrix = continua.elastic_cube(12).matrix
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    whole = GrowingPattern().adopt(matrix[order][:, order])
    before, after = abs(whole).tocoo(), abs(within_fields(whole)).tocoo()
    across = order[before.row] % 3 != order[before.col] % 3
    assert after.data[across].sum() < 0.02 * before.data[across].sum()
    assert after.data[~across].sum() > 0.5 * before.data[~across].sum()


def test_a_scalar_diffusion_is_left_whole():
    scalar = GrowingPattern().adopt(cube_laplacian(12))
    assert within_fields(scalar) is scalar


@needs_mkl
def test_a_costly_factor_is_reused():
    """Waves defeat multigrid, and a mild nonlinearity changes the matrix little."""
    a = cube_laplacian(30) - 2.5 * sp.eye_array(30**3)
    exact = np.random.default_rng(0).normal(size=30**3)

    def fun(u):
        return a @ (u - exact) + 1e-4 * (u**3 - exact**3)

    result = root(fun, np.zeros(30**3), jac=lambda u: a + sp.diags_array(3e-4 * u**2))
    assert result.success and np.allclose(result.x, exact, atol=1e-5)
    assert factorisations(result) < result.nit and "krylov" in result.stages[0]["linear_solvers"]


def test_a_fit_with_a_free_gauge_takes_inexact_steps():
    rng = np.random.default_rng(0)
    truth = np.indices((10,) * 3).reshape(3, -1).T + rng.normal(0, 0.1, (1000, 3))
    i, j = cKDTree(truth).query_pairs(2.0, output_type="ndarray").T
    ends = sp.eye_array(1000, format="csr")[i] + sp.eye_array(1000, format="csr")[j]

    def distances(x):
        return np.linalg.norm(x.reshape(-1, 3)[i] - x.reshape(-1, 3)[j], axis=1)

    measured = distances(truth)
    x0 = (truth + rng.normal(0, 0.1, truth.shape)).ravel()
    pattern = sp.kron(ends, np.ones((1, 3)))
    result = least_squares(lambda x: distances(x) - measured, x0, jac_sparsity=pattern)
    assert result.success and np.abs(distances(result.x) - measured).max() <= 1e-7
    assert factorisations(result) == 0


def test_block_jacobi_is_exact_for_independent_groups():
    rng = np.random.default_rng(0)
    a = sp.block_diag([rng.normal(size=(7, k)) for k in (1, 3, 9, 2, 12)], format="csr")
    b = rng.normal(size=a.shape[1])
    x = block_jacobi(GrowingPattern().adopt(a))(b)
    assert np.allclose(a.T @ (a @ x) + x, b)


def test_an_ill_conditioned_fit_turns_to_a_factor():
    n = 5000
    a = sp.vstack(
        [sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n), sp.eye_array(1, n)]
    ).tocsr()
    exact = np.sin(np.linspace(0, 9, n))
    result = least_squares(lambda x: a @ (x - exact), np.zeros(n), lambda x: a)
    assert result.success and np.allclose(result.x, exact, atol=1e-6) and factorisations(result)


def test_a_square_constraint_jacobian_adds_no_links(capsys):
    n = 3000
    order = np.random.default_rng(0).permutation(n)
    rows = (sp.eye_array(n) + sp.eye_array(n, k=1)).tocsr()[order]
    result = minimize(
        lambda x: x @ x / 2,
        np.zeros(n),
        jac=lambda x: x,
        hess=lambda x: sp.eye_array(n),
        constraints=LinearConstraint(rows, 1, np.inf),
        verbose=2,
    )
    assert result.success and (rows @ result.x).min() >= 1 - 1e-6
    assert f"with {2 * n + 2 * rows.nnz} entries" in capsys.readouterr().out


@pytest.mark.parametrize("n", [1, 7, 400])
def test_gmres_with_a_preconditioner_that_changes(n):
    rng = np.random.default_rng(n)
    a, b = 3 * np.eye(n) + rng.normal(size=(n, n)) / n**0.5, rng.normal(size=n)
    x, left = gmres(a.dot, lambda r: r * rng.uniform(0.8, 1, n), b, lambda left: left > 1e-11, 20)
    assert np.linalg.norm(a @ x - b) <= 1e-10 * np.linalg.norm(b) and left <= 1e-10


def test_gmres_ends_on_a_singular_matrix():
    a = np.diag([1.0, 2.0, 0.0])
    x, left = gmres(a.dot, lambda r: r, np.ones(3), lambda left: left > 1e-9, 20)
    assert np.allclose(a @ x, [1, 1, 0]) and left == pytest.approx(3**-0.5)
