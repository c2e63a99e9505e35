"""Saving, trade and investment. The data are synthetic."""

import numpy as np
import scipy.sparse as sp

from .kinds import Complementarity, QuadraticProgram, box
from .matrices import blocks, diagonal, identity, scattered, selection


def wage_generator(wage):
    """The upwinded generator of a wage that diffuses and reverts to one."""
    step = wage[1] - wage[0]
    drift, spread = 0.2 * (1 - wage) / step, 0.5 * 0.1**2 / step**2
    falls, rises = spread + np.maximum(-drift, 0)[1:], spread + np.maximum(drift, 0)[:-1]
    moves = diagonal([falls, rises], offsets=[-1, 1])
    return moves - diagonal(moves.sum(axis=1))


def retirement(wealths, wages=40):
    """The Hamilton-Jacobi-Bellman inequality of a saver of utility -1/c who may retire."""
    interest, discount, effort, pension = 0.03, 0.05, 0.35, 0.3
    wealth, wage = np.linspace(0, 60, wealths), np.linspace(0.5, 1.5, wages)
    n, income = wages * wealths, (wage[:, None] + interest * wealth).ravel()
    linear = discount * identity(n) - sp.kron(wage_generator(wage), identity(wealths))
    node = np.arange(n).reshape(wages, wealths)
    poorer, richer = selection(node[:, :-1].ravel(), n), selection(node[:, 1:].ravel(), n)
    slope = (richer - poorer) / wealth[1]
    low, high = poorer @ income, richer @ income

    def policy(value):
        """Upwinding: across each interval the poorer end may save, and the richer may spend."""
        marginal = slope @ value
        wish = np.maximum(marginal, 1e-4) ** -0.5
        return marginal, np.minimum(wish, low), np.maximum(wish, high)

    def fun(value):
        marginal, thrifty, lavish = policy(value)
        saving = 1 / low - 1 / thrifty + marginal * (low - thrifty)
        spending = 1 / high - 1 / lavish + marginal * (high - lavish)
        return linear @ value + effort + 1 / income - poorer.T @ saving - richer.T @ spending

    def jac(value):
        _, thrifty, lavish = policy(value)
        drift = poorer.T @ diagonal(low - thrifty) + richer.T @ diagonal(high - lavish)
        return (linear - drift @ slope).tocsr()

    retired = np.tile(-1 / (pension + interest * wealth) / discount, wages)
    working = -(1 / income + effort) / discount
    x0 = np.maximum(retired, working)
    return Complementarity(fun=fun, jac=jac, x0=x0, bounds=box(n, retired))


def spatial_prices(markets):
    """The spatial price equilibrium of as many suppliers as markets, with isoelastic curves."""
    rng, routes = np.random.default_rng(0), markets**2
    sellers, buyers = rng.random((2, markets, 2))
    freight = 0.05 + np.linalg.norm(sellers[:, None] - buyers, axis=2).ravel()
    origin, goal = (selection(end.ravel(), markets) for end in np.indices((markets, markets)))
    supply, demand = rng.lognormal(0, 0.7, (2, markets))
    supply_power, demand_power = rng.uniform(1, 2, markets), -rng.uniform(0.5, 1.5, markets)

    def fun(z):
        shipped, asked, paid = np.split(z, [routes, routes + markets])
        loss = origin @ asked + freight - goal @ paid
        unsold = supply * asked**supply_power - origin.T @ shipped
        unwanted = goal.T @ shipped - demand * paid**demand_power
        return np.r_[loss, unsold, unwanted]

    def jac(z):
        asked, paid = np.split(z[routes:], 2)
        return blocks(
            [None, origin, -goal],
            [-origin.T, diagonal(supply * supply_power * asked ** (supply_power - 1)), None],
            [goal.T, None, diagonal(-demand * demand_power * paid ** (demand_power - 1))],
        )

    counts = [routes, 2 * markets]
    x0, lb = np.repeat([0.0, 1.0], counts), np.repeat([0, 1e-3], counts)
    return Complementarity(fun=fun, jac=jac, x0=x0, bounds=box(x0.size, lb))


def portfolio(assets, factors=50):
    """Markowitz's long-only portfolio, with a factor model of risk and a dense budget row."""
    rng, counts = np.random.default_rng(0), [assets, factors]
    loadings = 0.05 * scattered(rng, assets, factors, 8)
    variances = np.append(rng.uniform(0.1, 0.4, assets) ** 2, np.ones(factors))
    returns = np.append(rng.normal(0.05, 0.03, assets), np.zeros(factors))
    # The exposures to the factors are variables too, which keeps the Hessian diagonal.
    rows = blocks([loadings.T, -identity(factors)], [np.ones((1, assets)), None])
    side = np.append(np.zeros(factors), 1.0)
    lb, ub = np.repeat([0, -np.inf], counts), np.repeat([0.02, np.inf], counts)
    return QuadraticProgram.of(10 * variances, -returns, rows, side, side, box(lb.size, lb, ub))
