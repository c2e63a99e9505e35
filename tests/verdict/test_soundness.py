"""Seeded families for every front solver: a success is at the answer, and needs there to be one."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose

import sparsebox
from sparsebox import LinearConstraint, Status

seeded = pytest.mark.parametrize("seed", range(12))


def any_unit(rng):
    return 2.0 ** rng.choice([0, -20, -10, 10, 20])


def ring(rng):
    """The conductance matrix of a ring with no earth, in numbers whose sums are exact."""
    n = rng.integers(3, 25)
    incidence = np.eye(n) - np.roll(np.eye(n), 1, axis=1)
    return incidence.T * rng.integers(1, 9, n) @ incidence


def unbalanced(rng, n):
    """Currents that sum to a small positive share of their size."""
    currents = rng.normal(size=n)
    return (currents - currents.mean() + 10 ** rng.uniform(-4, -1)) * any_unit(rng)


def ill_conditioned(rng):
    """Overlapping decays, whose columns are nearly dependent, and their positive amplitudes."""
    n = rng.integers(3, 7)
    columns = np.exp(-np.outer(np.linspace(0, 2, 40), np.linspace(1, 3, n)))
    return any_unit(rng) * columns, rng.uniform(1, 2, n)


LINEAR_SOLVERS = {
    "root": lambda k, b, x0: sparsebox.root(lambda x: k @ x - b, x0, jac=lambda x: k),
    "root by differences": lambda k, b, x0: sparsebox.root(lambda x: k @ x - b, x0),
    "mcp": lambda k, b, x0: sparsebox.mcp(lambda x: k @ x - b, x0, jac=lambda x: k),
    "lcp": lambda k, b, x0: sparsebox.lcp(k, -b, x0),
    "minimize": lambda k, b, x0: sparsebox.minimize(
        lambda x: x @ (k @ x / 2 - b), x0, jac=lambda x: k @ x - b, hess=lambda x: k
    ),
    "program": lambda k, b, x0: sparsebox.minimize(
        lambda x: x @ x,
        x0,
        jac=lambda x: 2 * x,
        hess=lambda x: 2 * sp.eye_array(b.size),
        constraints=LinearConstraint(k, b, b),
    ),
}


@seeded
@pytest.mark.parametrize("solver", LINEAR_SOLVERS)
def test_a_ring_with_a_net_current_has_no_steady_state(solver, seed):
    rng = np.random.default_rng(seed)
    k = ring(rng)
    result = LINEAR_SOLVERS[solver](k, unbalanced(rng, len(k)), np.zeros(len(k)))
    assert not result.success and result.optimality > result.tol


@seeded
@pytest.mark.parametrize("solver", LINEAR_SOLVERS)
def test_a_ring_with_a_faint_leak_has_one(solver, seed):
    rng = np.random.default_rng(seed)
    k = ring(rng)
    k[0, 0] += 10 ** rng.uniform(-4, 0)
    answer = any_unit(rng) * rng.uniform(1, 2, len(k))
    result = LINEAR_SOLVERS[solver](k, k @ answer, np.zeros(len(k)))
    assert result.success
    assert_allclose(result.x, answer, rtol=1e-4)


@pytest.mark.parametrize("cells", [300, 30_000])
@pytest.mark.parametrize("solver", ["root", "mcp", "lcp", "minimize"])
def test_a_cable_started_level_sags(solver, cells):
    """Its load is tiny beside the terms of each row, since it hangs at a height of 500."""
    k = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(cells, cells), format="csr")
    s, level = np.arange(1, cells + 1) / (cells + 1), np.full(cells, 500.0)
    result = LINEAR_SOLVERS[solver](k, k @ level - 2 * s[0] ** 2, level)
    assert result.success
    assert_allclose(result.x, 500 - s * (1 - s), atol=2e-3, rtol=0)


FITS = {
    "least_squares": lambda a, b: sparsebox.least_squares(
        lambda x: a @ x - b, np.zeros(a.shape[1]), lambda x: a
    ),
    "by differences": lambda a, b: sparsebox.least_squares(
        lambda x: a @ x - b, np.ones(a.shape[1])
    ),
    "lsq_linear": lambda a, b: sparsebox.lsq_linear(sp.csr_array(a), b, (0, 10)),
    "nnls": sparsebox.nnls,
}


@seeded
@pytest.mark.parametrize("solver", FITS)
def test_a_fit_goes_on_while_damping_holds_it(solver, seed):
    a, answer = ill_conditioned(np.random.default_rng(seed))
    result = FITS[solver](a, a @ answer)
    assert result.success
    assert_allclose(result.x, answer, rtol=1e-3)


@seeded
def test_a_market_that_is_short_has_no_price(seed):
    """Plants sell at one price, which rises without end if they cannot meet the demand."""
    rng = np.random.default_rng(seed)
    n, tonne, coin = rng.integers(1, 9), any_unit(rng), any_unit(rng)
    capacity, cost = tonne * rng.uniform(1, 3, n), coin * rng.uniform(1, 3, n)
    m = np.block([[np.zeros((n, n)), -np.ones((n, 1))], [np.ones(n), 0]])
    bounds, excess = sparsebox.Bounds(0, [*capacity, np.inf]), 10 ** rng.uniform(-4, -1)
    short = sparsebox.lcp(m, [*cost, -(1 + excess) * capacity.sum()], bounds=bounds)
    assert short.status is Status.NOT_A_ROOT and n in short.conflict
    met = sparsebox.lcp(m, [*cost, -(1 - excess / n / 3) * capacity.sum()], bounds=bounds)
    assert met.success and met.x[n] == pytest.approx(cost.max(), rel=1e-5)


@seeded
def test_a_warm_start_from_an_answer_with_zeros_succeeds_at_once(seed):
    rng = np.random.default_rng(seed)
    k = ring(rng)
    k, answer = k + np.eye(len(k)), any_unit(rng) * rng.integers(0, 2, len(k))
    answer[0] = answer.max() or 1.0

    def solve(**settings):
        return sparsebox.root(lambda x: k @ (x - answer), np.zeros(len(k)), **settings)

    again = solve(warm_start=solve())
    assert again.success and again.nit == 0
    assert_allclose(again.x, answer, atol=1e-6 * answer.max())


@pytest.mark.parametrize("solver", [sparsebox.root, sparsebox.mcp])
def test_a_function_that_only_fades_has_no_root(solver):
    assert not solver(lambda x: -1 / (1 + x) - 1e-5, [1.0], bounds=(0, None)).success
    assert not solver(lambda x: np.cos(3e5 * x) - 1.02, [1.0], bounds=(0, None)).success


def test_a_multiple_root_at_zero_is_accepted():
    result = sparsebox.root(lambda x: [x[0] - 3 * x[1], (x[0] + x[1]) ** 2], [0.7, 0.4])
    assert result.success and np.abs(result.x).max() < 1e-4


def test_a_program_in_tiny_units_is_solved_from_zero():
    unit, centre = 1e-8, np.array([2.0, 1.0])
    result = sparsebox.minimize(
        lambda x: np.sum((x / unit - centre) ** 2 + (x / unit - centre) ** 4),
        np.zeros(2),
        jac=lambda x: (2 * (x / unit - centre) + 4 * (x / unit - centre) ** 3) / unit,
        hess=lambda x: np.diag(2 + 12 * (x / unit - centre) ** 2) / unit**2,
        bounds=(0, None),
        constraints=LinearConstraint([[1 / unit, 1 / unit]], 4, 4),
    )
    assert result.success
    assert_allclose(result.x, unit * (centre + 0.5), rtol=1e-4)


def test_a_hyperbola_is_not_taken_to_reach_its_asymptote():
    result = sparsebox.mcp(lambda x: np.array([x[0] * x[1] - 1, x[0]]), [1.0, 1.0])
    assert not result.success


@pytest.mark.parametrize("seed", range(6))
def test_a_weak_tie_in_a_large_fit_is_not_overlooked(seed):
    """Two survey networks, of which the second starts at the wrong level."""
    rng, half = np.random.default_rng(seed), 1500
    pairs = np.r_[
        rng.integers(half, size=(6 * half, 2)), rng.integers(half, 2 * half, (6 * half, 2))
    ]
    eye = sp.eye_array(2 * half, format="csr")
    ties = [eye[pairs[:, 0]] - eye[pairs[:, 1]], eye[[0]], 1e-4 * (eye[[1]] - eye[[half]])]
    a, truth = sp.vstack(ties, format="csr"), rng.normal(size=2 * half)
    b = a @ truth + np.r_[1e-3 * rng.normal(size=len(pairs)), 0, 0]
    result = sparsebox.least_squares(lambda x: a @ x - b, np.repeat([0.0, 5.0], half), lambda x: a)
    assert result.success and np.abs(result.x - truth).max() <= 0.05


@seeded
@pytest.mark.parametrize("condition", [1e4, 1e6])
def test_an_ill_conditioned_quadratic_ends_on_the_right_bounds(condition, seed):
    """Its gradient is tiny on many wrong active sets, so only Newton's step tells them apart."""
    rng = np.random.default_rng(seed)
    u, _, vt = np.linalg.svd(rng.normal(size=(150, 80)), full_matrices=False)
    a = u * np.geomspace(1, 1 / condition, 80) @ vt
    b = a @ (rng.random(80) * (rng.random(80) < 0.7)) + 1e-2 / condition * rng.normal(size=150)
    result = sparsebox.minimize(
        lambda x: 0.5 * np.sum((a @ x - b) ** 2),
        np.ones(80),
        jac=lambda x: a.T @ (a @ x - b),
        hess=lambda x: a.T @ a,
        bounds=(0, None),
    )
    assert result.success
    assert_allclose(result.x, scipy.optimize.nnls(a, b, maxiter=10_000)[0], atol=1e-5)
