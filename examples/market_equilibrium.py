"""Find the prices and shipments at which two plants supply three markets competitively."""

import numpy as np

import sparsebox

CAPACITY = np.array([350.0, 600.0])
FREIGHT = np.array([[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]])
DEMAND_AT_UNIT_PRICE = np.array([1400.0, 750.0, 600.0])
ELASTICITY = np.array([1.5, 1.2, 2.0])


def conditions(x):
    """Each quantity is at least zero, and is zero if its partner in x is positive."""
    shipments, plant_price, market_price = x[:6].reshape(2, 3), x[6:8], x[8:]
    loss_on_route = plant_price[:, None] + FREIGHT - market_price
    spare_capacity = CAPACITY - shipments.sum(axis=1)
    with np.errstate(divide="ignore"):  # demand is infinite at a zero price, which is allowed
        unsold = shipments.sum(axis=0) - DEMAND_AT_UNIT_PRICE * market_price**-ELASTICITY
    return np.concatenate([loss_on_route.ravel(), spare_capacity, unsold])


def main():
    result = sparsebox.mcp(conditions, np.ones(11))
    print(result.message)
    print("Shipments:", result.x[:6].reshape(2, 3).round(1), sep="\n")
    print("Plant prices: ", result.x[6:8].round(3))
    print("Market prices:", result.x[8:].round(3))


if __name__ == "__main__":
    main()
