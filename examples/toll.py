"""How a toll on one lane moves the traffic of a city, and where a toll would save the most time.

Everyone drives to the centre by a cheapest route, which is Wardrop's equilibrium.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from matplotlib.collections import LineCollection

import sparsebox


def lanes_of_a_grid(side):
    """The junctions at which each lane starts and ends."""
    grid = np.arange(side * side).reshape(side, side)
    a, b = np.append(grid[:-1], grid[:, :-1]), np.append(grid[1:], grid[:, 1:])
    return np.append(a, b), np.append(b, a)


def main(side=21):
    rng, (starts, ends), junctions = np.random.default_rng(1), lanes_of_a_grid(side), side * side
    lanes, homes = starts.size, np.arange(junctions) != junctions // 2
    each = sp.eye_array(junctions, format="csr")
    outflow = (each[starts] - each[ends]).T.tocsr()[homes]
    empty_minutes, capacity = rng.uniform(1, 2, lanes), rng.uniform(600, 1800, lanes)
    departures = rng.uniform(10, 40, homes.sum())

    def minutes(cars):
        return empty_minutes * (1 + 0.15 * (cars / capacity) + 0.15 * (cars / capacity) ** 4)

    def slope_of_minutes(cars):
        return empty_minutes * (0.15 + 0.6 * (cars / capacity) ** 3) / capacity

    # The unknowns are the cars per hour on each lane, and the cost from each junction, in minutes.
    def conditions(x, tolls):
        cars, costs = x[:lanes], x[lanes:]
        return np.append(minutes(cars) + tolls - outflow.T @ costs, outflow @ cars - departures)

    def jacobian(x, tolls):
        slopes = sp.diags_array(slope_of_minutes(x[:lanes]))
        return sp.block_array([[slopes, -outflow.T], [outflow, None]])

    tolls, x0 = np.zeros(lanes), np.zeros(lanes + departures.size)
    today = sparsebox.mcp(conditions, x0, args=(tolls,), jac=jacobian)
    by_tolls = sparsebox.sensitivity(sparsebox.mcp, conditions, today, tolls, jac=jacobian)

    # One transposed product gives the effect of every lane's toll on the total time.
    cars = today.x[:lanes]
    marginal = np.append(minutes(cars) + cars * slope_of_minutes(cars), 0 * departures)
    best = np.argmin(gains := by_tolls.T @ marginal)
    print(f"Each minute of toll on lane {best} saves {-gains[best]:.0f} minutes of driving.")

    # One product gives the effect of that toll on every lane.
    one_toll = (np.arange(lanes) == best).astype(float)
    change = (by_tolls @ one_toll)[:lanes]
    tolled = sparsebox.mcp(conditions, x0, args=(1e-3 * one_toll,), jac=jacobian, warm_start=today)
    check = (tolled.x[best] - cars[best]) / 1e-3
    print(
        f"Its traffic changes at the rate of {change[best]:.1f}. A second solve gives {check:.1f}."
    )

    places, used = np.c_[np.divmod(np.arange(junctions), side)], cars > 0
    roads = np.stack([places[starts], places[ends]], axis=1)
    lines = LineCollection(
        roads[used], array=change[used], linewidths=1 + cars[used] / 400, cmap="coolwarm"
    )
    lines.set_clim(change[best], -change[best])
    figure, ax = plt.subplots(layout="constrained")
    figure.colorbar(ax.add_collection(lines), label="cars per hour, for each minute of toll")
    ax.plot(*roads[best].mean(axis=0), "k*")
    ax.set(title="The effect of a toll at the star", aspect="equal", xticks=[], yticks=[])
    figure.savefig("toll.png")


if __name__ == "__main__":
    main()
