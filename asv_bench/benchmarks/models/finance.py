"""The pricing of options, and trading. The data are synthetic."""

from functools import reduce
from itertools import combinations

import numpy as np
import scipy.sparse as sp

from .kinds import LinearComplementarity, QuadraticProgram, box
from .matrices import blocks, diagonal, identity, product, scattered, second_difference


def american_basket(side, assets=3):
    """An implicit step of a quarter year for an American put on the mean of correlated assets.

    The Black-Scholes inequality is in the logarithms of the prices, as in R. Seydel's Tools for
    Computational Finance. On the boundary of the grid the option is worth its payoff.
    """
    rng, interest, step = np.random.default_rng(0), 0.05, 0.25
    volatility, market_share = rng.uniform(0.2, 0.4, assets), rng.uniform(0.4, 0.7, assets)
    log_price, h = np.linspace(-1.5, 1.5, side, retstep=True)
    slope = diagonal([-0.5, 0.5], offsets=[-1, 1], shape=(side, side)) / h
    bend = -second_difference(side) / h**2

    def along(axes, operator):
        return product(operator if axis in axes else identity(side) for axis in range(assets))

    generator = sum(
        along([i], variance / 2 * bend + (interest - variance / 2) * slope)
        for i, variance in enumerate(volatility**2)
    )
    exposure = volatility * market_share  # to the one factor that correlates the assets
    for i, j in combinations(range(assets), 2):
        generator += exposure[i] * exposure[j] * along([i, j], slope)
    basket = reduce(np.add.outer, [np.exp(log_price) / assets] * assets).ravel()
    payoff, node = np.maximum(1 - basket, 0), np.indices([side] * assets).reshape(assets, -1)
    inside = ((node > 0) & (node < side - 1)).all(axis=0)
    unit = identity(payoff.size)
    matrix = unit + diagonal(step * inside) @ (interest * unit - generator)
    return LinearComplementarity.of(matrix, -payoff, payoff.copy(), payoff)


def rebalancing(assets, periods=12, factors=10):
    """Long-only portfolios over several periods, with a quadratic cost of trading between them.

    The form is that of Multi-Period Trading via Convex Optimization, by Boyd and others. Holdings
    are in units of an equal share, and the exposures to the factors of risk are variables too.
    """
    rng, n = np.random.default_rng(0), assets * periods
    loadings, each_period = 0.1 * scattered(rng, assets, factors, 3), identity(periods)
    trades = identity(n) - diagonal(np.ones(n - assets), offsets=-assets)
    impact = trades.T @ diagonal(np.tile(rng.uniform(0.005, 0.05, assets), periods)) @ trades
    own_risk = diagonal(np.tile(0.1 * rng.uniform(0.1, 0.4, assets) ** 2, periods))
    hessian = sp.block_diag([own_risk + impact, 0.1 * identity(factors * periods)])
    returns = rng.normal(0.02, 0.02, assets) + rng.normal(0, 0.01, (periods, assets))
    rows = blocks(
        [product([each_period, loadings.T]), -identity(factors * periods)],
        [product([each_period, np.ones((1, assets))]), None],
    )
    side, counts = np.repeat([0, assets], [factors * periods, periods]), [n, factors * periods]
    cost = np.append(-returns, np.zeros(factors * periods))
    bounds = box(cost.size, np.repeat([0, -np.inf], counts), np.repeat([5, np.inf], counts))
    return QuadraticProgram.of(hessian, cost, rows, side, side, bounds)
