"""`lsq_linear` and `nnls` against SciPy's."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

from sparsebox import lsq_linear, nnls


def random_problem(seed, kind):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 80, 2)
    a, b = rng.normal(size=(m, n)), rng.normal(size=m)
    if kind == "deficient":
        rank = max(1, min(m, n) // 2)
        a = rng.normal(size=(m, rank)) @ rng.normal(size=(rank, n))
    if kind == "rescaled":
        a = a * 10 ** rng.uniform(-3, 3, n) * 10 ** rng.uniform(-6, 6)
        b = b * 10 ** rng.uniform(-6, 6)
    return a, b, rng


def assert_as_good(a, b, result, reference):
    assert result.success, result.message
    ours, theirs = np.linalg.norm(a @ result.x - b), np.linalg.norm(a @ reference - b)
    assert ours <= theirs + 1e-8 * np.linalg.norm(b)


@pytest.mark.parametrize("kind", ["plain", "deficient", "rescaled"])
@given(seed=st.integers(0, 10**6), form=st.sampled_from([np.asarray, sp.csr_array]))
def test_nnls_agrees_with_scipy(kind, seed, form):
    a, b, _ = random_problem(seed, kind)
    result = nnls(form(a), b)
    assert result.x.min() >= 0
    # On a deficient matrix SciPy may fit rounding noise with a huge x; a ridge keeps it honest.
    ridge = (1e-9 if kind == "deficient" else 0.0) * np.eye(a.shape[1])
    padded = np.pad(b, (0, a.shape[1]))
    expected, _ = scipy.optimize.nnls(np.vstack([a, ridge]), padded, maxiter=10**5)
    assert_as_good(a, b, result, expected)
    if kind != "deficient" and a.shape[0] > a.shape[1]:
        assert_allclose(result.x, expected, rtol=1e-6, atol=1e-9 * expected.max())


@pytest.mark.parametrize("kind", ["plain", "deficient", "rescaled"])
@given(
    seed=st.integers(0, 10**6), form=st.sampled_from([np.asarray, sp.csr_array, aslinearoperator])
)
def test_lsq_linear_agrees_with_scipy(kind, seed, form):
    a, b, rng = random_problem(seed, kind)
    reach = np.linalg.norm(b) / np.linalg.norm(a, axis=0)
    lb, ub = -reach * rng.random(a.shape[1]), reach * rng.random(a.shape[1])
    result = lsq_linear(form(a), b, (lb, ub))
    assert np.all(lb <= result.x) and np.all(result.x <= ub)
    assert_as_good(a, b, result, scipy.optimize.lsq_linear(a, b, (lb, ub), "bvls", 1e-14).x)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(
    ("condition", "seed"), [(1e4, 0), (1e7, 0), *((1e9, seed) for seed in (0, 1, 4, 7, 9, 21))]
)
def test_high_accuracy_when_ill_conditioned(form, condition, seed):
    rng = np.random.default_rng(seed)
    u, _, vt = np.linalg.svd(rng.normal(size=(150, 80)), full_matrices=False)
    a = u * np.geomspace(1, 1 / condition, 80) @ vt
    x = rng.random(80) * (rng.random(80) < 0.7)
    assert_allclose(nnls(form(a), a @ x).x, x, atol=1e-13 * condition)


def test_multiplicative_scaling_is_the_default_where_it_applies():
    rng = np.random.default_rng(0)
    a, b = rng.random((60, 30)) * np.logspace(0, -2, 30), rng.random(60)
    default, power = (
        nnls(a, b, x0=np.ones(30), method="interior-gradient", maxiter=100, options=options)
        for options in (None, {"scaling": "power"})
    )
    assert default.cost < power.cost


def test_two_by_two_bounds_are_sides():
    assert_allclose(lsq_linear(np.eye(2), [9, -9], [(0, 1), (2, 3)]).x, [2, 1])


def test_bad_data():
    with pytest.raises(ValueError, match="b has 3 entries"):
        nnls(np.eye(2), [1, 2, 3])
    with pytest.raises(ValueError, match="A must be a matrix"):
        nnls([1, 2], [1, 2])


def assert_nonnegative_minimum(a, b, result):
    gradient = a.T @ (a @ result.x - b)
    assert result.success and result.x.min() >= 0
    assert np.abs(np.minimum(result.x, gradient)).max() <= 1e-6
    assert (result.active_mask[gradient > 1e-4] == -1).all()
    assert not result.active_mask[result.x > 1e-4].any()


def test_a_deconvolution_is_finished_from_the_interior():
    rng, offsets, n = np.random.default_rng(3), np.arange(-20, 21), 1500
    a = sp.diags_array(1 / np.cosh(offsets / 5) ** 4, offsets=offsets, shape=(n, n)).tocsr()
    b = a @ (rng.exponential(size=n) * (rng.random(n) < 0.05)) + 0.005 * rng.standard_normal(n)
    result = nnls(a, b)
    assert_nonnegative_minimum(a, b, result)
    assert "projected-interior" in result.method


def test_a_matrix_whose_normal_equations_fill_gets_no_sparse_factorisation():
    rng = np.random.default_rng(0)
    a = sp.random_array((2600, 2500), density=0.02, rng=rng, format="csr")
    b = a @ rng.standard_normal(2500).clip(0) + 0.01 * rng.standard_normal(2600)
    result = nnls(a, b, tol=1e-10)
    assert_nonnegative_minimum(a, b, result)
    assert result.linear_solver in (None, "dense")


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("tol", [None, 1e-300])
def test_no_step_runs_along_a_null_vector(form, tol):
    """Rounding differs with the order of the rows and columns, and with the last bits of A."""
    a, b, rng = random_problem(4800, "deficient")
    u = np.linalg.svd(a)[0][:, 0]  # A has rank one, and columns of both signs.
    for _ in range(30):
        rows, columns = map(rng.permutation, a.shape)
        nearby = (a + np.spacing(a) * rng.integers(-2, 3, a.shape))[rows][:, columns]
        result = nnls(form(nearby), b[rows], tol=tol)
        assert (result.success or tol) and result.x.max() < (1e4 if tol else 100)
        assert_allclose(nearby @ result.x, u[rows] * (u @ b), atol=1e-10)
