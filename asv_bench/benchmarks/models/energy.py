"""The operation of power systems over time. The data are synthetic."""

import numpy as np
import scipy.sparse as sp

from .kinds import QuadraticProgram, box
from .matrices import blocks, diagonal, identity


def dispatch(hours, regions=6):
    """The cheapest hourly dispatch of plants, wind and storage in a ring of regions, as an LP.

    It has the ramp limits and the storage balance of Fundamentals of Power System Economics, by
    Kirschen and Strbac. Power is in units of a region's mean demand.
    """
    rng, n, efficiency, ramp = np.random.default_rng(0), hours * regions, 0.9, 0.05
    hour = np.arange(hours)[:, None]
    demand = 1 + 0.3 * np.sin(2 * np.pi * hour / 24 + rng.random(regions))
    demand = (demand + rng.normal(0, 0.03, demand.shape)).ravel()
    fronts = np.sin(2 * np.pi * hour / rng.uniform(60, 200, regions) + rng.uniform(0, 6, regions))
    wind = np.clip(0.4 + 0.5 * fronts + rng.normal(0, 0.1, fronts.shape), 0.01, 1).ravel()

    def by_region(low, high):
        return np.tile(rng.uniform(low, high, regions), hours)

    # Each block of variables has its cost, its lower bound and its upper bound.
    variables = {
        "base load": (by_region(2, 4), 0, by_region(0.5, 0.8)),
        "peak load": (by_region(8, 12), 0, 2),
        "wind": (0, 0, wind),
        "discharge": (0.1, 0, 0.25),
        "charge": (0, 0, 0.25),
        "export": (0, -0.2, 0.2),
        "stored": (0, 0, by_region(1, 3)),
    }
    cost, lb, ub = (
        np.concatenate([np.full(n, value, float) for value in values])
        for values in zip(*variables.values(), strict=True)
    )
    unit, ring = identity(n), np.roll(np.eye(regions), 1, axis=0) - np.eye(regions)
    change = (unit - diagonal(np.ones(n - regions), offsets=-regions)).tocsr()  # since an hour ago
    rows = blocks(
        [unit, unit, unit, unit, -unit, sp.kron(identity(hours), ring, format="csr"), None],
        [None, None, None, unit / efficiency, -efficiency * unit, None, change],
        [change[regions:], None, None, None, None, None, None],
    )
    balances, ramps = np.r_[demand, np.zeros(n)], np.full(n - regions, ramp)
    sides = np.r_[balances, -ramps], np.r_[balances, ramps]
    return QuadraticProgram.of(np.zeros(cost.size), cost, rows, *sides, box(cost.size, lb, ub))
