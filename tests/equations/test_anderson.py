"""Fixed-point maps: the named method, its turn in `auto`, and the search for a pattern."""

import numpy as np
import pytest
from benchmarks.models.laws import mean_field_magnet
from numpy.testing import assert_allclose

from sparsebox import Status, mcp, problems, root


@pytest.mark.parametrize("method", ["auto", "anderson"])
@pytest.mark.parametrize("weight", [1.0, -1.0, 1e-7, 1e9])
@pytest.mark.parametrize("n", [500, 20_000])
def test_a_map_leads_to_its_stable_root_in_any_sign_or_unit(n, weight, method):
    model = mean_field_magnet(n)
    result = root(lambda m: weight * model.fun(m), model.x0, bounds=model.bounds, method=method)
    assert result.success and result.method == "anderson"
    assert np.abs(model.fun(result.x)).max() <= 1e-7 and result.x.min() > 0.5
    assert result.nfev < 300  # A search for the pattern, or one dense Jacobian, would take more.


def test_a_linear_map_takes_about_as_many_steps_as_it_has_eigenvalues():
    slopes = np.resize([0.999, 0.9, 0.5, -0.7], 4000)
    result = root(lambda x: x - slopes * x - 1, np.zeros(4000), method="anderson", tol=1e-9)
    assert_allclose(result.x, 1 / (1 - slopes), rtol=1e-8)
    assert result.nit <= 15  # The map itself takes 20,000.


def test_a_dense_complementarity_problem():
    n = 3000
    demand = np.sin(np.arange(n))

    def fun(x):
        assert x.min() >= 0
        return x + 0.5 * np.tanh(x.mean()) - demand

    result = mcp(fun, np.ones(n))
    assert result.success and result.method == "anderson" and (result.x == 0).sum() > n / 2
    assert np.abs(np.minimum(result.x, fun(result.x))).max() <= 1e-8


@pytest.mark.parametrize("method", ["auto", "anderson"])
def test_a_dense_map_without_a_fixed_point_fails(method):
    result = root(lambda x: x - (1 + (x**2).mean()), np.zeros(2500), method=method)
    assert result.status in (Status.STALLED, Status.NOT_A_ROOT)


def test_steps_shrink_where_the_map_is_not_defined():
    def fun(x):
        return np.where(x < 1.2, x - 3 * np.exp(-x), np.nan)

    result = root(fun, np.zeros(5), method="anderson")
    assert result.success and np.abs(fun(result.x)).max() <= 1e-8


def test_a_sparse_system_takes_no_mixing_steps():
    p = problems.bratu(40)
    assert root(p.fun, p.x0, bounds=p.bounds).method == "newton"


def test_a_given_limit_counts_every_step():
    p, seen = problems.bratu(40), []
    result = root(p.fun, p.x0, method="anderson", maxiter=30, callback=seen.append)
    assert result.status is Status.MAX_ITERATIONS and result.nit == len(seen) == 30


def test_a_system_that_is_not_square_is_refused():
    with pytest.raises(
        ValueError, match=r"as many equations as unknowns.*has 1 entries and x has 2"
    ):
        root(lambda x: [x.sum() - 1], [3.0, 3.0], method="anderson")


@pytest.mark.parametrize("solver", [root, mcp])
@pytest.mark.parametrize("seed", range(4))
def test_a_drift_along_a_null_vector_is_no_root(solver, seed):
    rng, n = np.random.default_rng(seed), 2500
    weights, load = rng.dirichlet(np.ones(n)), rng.random(n)
    result = solver(lambda x: x - weights @ x - load, np.ones(n), method="anderson")
    assert not result.success


def test_an_unstable_root_is_kept_from_beside_it_or_by_a_warm_start():
    load = np.random.default_rng(0).random(400)

    def fun(x, p):
        return x - np.tanh(2 * x.mean() + p * load)

    warm = root(fun, np.zeros(400), 0.1, warm_start=root(fun, np.zeros(400), 0.0))
    beside = root(fun, warm.x + 1e-6, 0.1)
    for result in warm, beside:
        assert result.success and -0.1 < result.x.mean() < 0


def test_a_dense_problem_that_is_no_map_keeps_its_few_iterations():
    def fun(u):
        bends = np.diff(u, 2, prepend=0, append=0) * (u.size + 1) ** 2
        return -bends - 2 * np.exp(u) / np.exp(u).mean()

    result = root(fun, np.zeros(400), maxiter=10)
    assert result.success and np.abs(fun(result.x)).max() <= 1e-7
