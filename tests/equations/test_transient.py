"""Pseudo-transient continuation, on models whose steady state Newton's method does not reach."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from sparsebox import mcp, root

D = sp.diags_array


def ignition(side):
    """A reacting slab past its fold: the only steady state is the hot one."""
    second = D([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side)) * (side + 1) ** 2
    a = sp.csr_array(sp.kronsum(second, second))

    def heat(u):
        return 9 * np.exp(u / (1 + 0.12 * np.abs(u)))

    return lambda u: a @ u - heat(u), lambda u: a - D(heat(u) / (1 + 0.12 * np.abs(u)) ** 2)


@pytest.mark.parametrize("form", ["plain", "scaled", "shuffled", "operator"])
def test_the_flow_climbs_to_a_distant_steady_state(form):
    (fun, jac), rng, n = ignition(20), np.random.default_rng(0), 400
    rows = sp.eye_array(n, format="csr")
    if form == "scaled":
        rows = D(rng.choice([-1, 1], n) * 10 ** rng.uniform(-4, 4, n))
    elif form == "shuffled":
        rows = rows[rng.permutation(n)]
    wrap = aslinearoperator if form == "operator" else sp.csr_array
    result = root(lambda u: rows @ fun(u), np.zeros(n), jac=lambda u: wrap(rows @ jac(u)))
    assert result.success and result.stages[-1]["method"] == "pseudo-transient"
    assert result.x.max() > 100 and np.abs(fun(result.x)).max() <= 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_chains_of_high_gain_stages(seed):
    """Twenty inverters in a row, whose Newton step grows by the gain at each."""
    rng, width, n = np.random.default_rng(seed), 30, 600
    feed, supply = sp.eye_array(n, k=-width), np.r_[rng.random(width), np.zeros(n - width)]
    threshold = rng.normal(0, 0.01, n)

    def fun(v):
        return v**3 + v + 2 * np.tanh(40 * (feed @ v + supply - threshold))

    result = root(fun, np.zeros(n), jac_sparsity=feed + sp.eye_array(n))
    assert result.success and np.abs(fun(result.x)).max() <= 1e-7


@pytest.mark.parametrize("n", [60, 200])
def test_a_glacier_spreads_over_bare_ground(n):
    """The diffusion vanishes with the thickness, which cannot be negative."""
    x = (np.arange(n) + 0.5) / n
    snow, bed = np.minimum(0.5, 10 * (0.25 - np.abs(x - 0.5))), 300 * np.sin(13 * x)

    def fun(h):
        assert h.min() >= 0
        flux = 2.85e-5 * ((h[1:] + h[:-1]) / 2) ** 5 * (np.diff(h + bed) * n / 1.5e6) ** 3
        return -np.diff(np.r_[0, flux, 0]) * n / 1.5e6 - snow

    result = mcp(fun, 1000 * np.maximum(snow, 0))
    assert result.stages[-1]["method"] == "pseudo-transient" and result.success
    assert np.abs(np.minimum(result.x, fun(result.x))).max() <= 1e-6 and result.x.max() > 1000


@pytest.mark.parametrize("seed", range(4))
def test_a_game_whose_players_must_keep_apart(seed):
    """Each wants to stand at its own place, and bears its own share of each shared constraint."""
    rng, players = np.random.default_rng(seed), 64
    wanted = 1.1 * np.indices((8, 8)).reshape(2, -1) + rng.uniform(-0.4, 0.4, (2, players))
    i, j = np.triu_indices(players, 1)
    near = np.linalg.norm(wanted[:, i] - wanted[:, j], axis=0) < 2
    apart = (
        sp.eye_array(players, format="csr")[i[near]] - sp.eye_array(players, format="csr")[j[near]]
    )
    courtesy, lb = rng.uniform(0.5, 2, players), np.r_[np.full(128, -np.inf), np.zeros(near.sum())]

    def fun(z):
        assert (z >= lb).all()
        places, prices = z[:128].reshape(2, -1), z[128:]
        offsets = places @ apart.T
        forces = places - wanted - courtesy * (2 * prices * offsets @ apart)
        return np.r_[forces.ravel(), (offsets**2).sum(axis=0) - 1]

    result = mcp(fun, np.r_[wanted.ravel(), np.zeros(near.sum())], bounds=(lb, None))
    assert result.success
    assert np.abs(np.minimum(result.x - lb, fun(result.x))).max() <= 1e-7


def test_a_flow_without_a_steady_state_gives_way_and_ends_near_the_start():
    a = sp.csr_array(D([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(200, 200)) * 201**2)
    with np.errstate(over="ignore"):
        result = root(
            lambda u: a @ u - 5 * np.exp(u), np.zeros(200), jac=lambda u: a - D(5 * np.exp(u))
        )
    assert not result.success and np.abs(result.x).max() < 10
    assert "pseudo-transient" in [stage["method"] for stage in result.stages[:-1]]
