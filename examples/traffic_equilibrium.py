"""Find the rush-hour traffic of a city in which no driver can get to work sooner by another route.

This is Wardrop's equilibrium. Many routes tie, so the Jacobian is singular at the answer.
"""

import numpy as np
import scipy.sparse as sp

import sparsebox


def streets(side):
    """For each junction of a grid, +1 on the lanes that leave it and -1 on those that end there."""
    steps = sp.eye_array(side - 1, side) - sp.eye_array(side - 1, side, k=1)
    same = sp.eye_array(side)
    one_way = sp.vstack([sp.kron(steps, same), sp.kron(same, steps)])
    return sp.vstack([one_way, -one_way]).T.tocsr()


def main(side=24, workplaces=4):
    rng, outflow = np.random.default_rng(1), streets(side)
    junctions, lanes = outflow.shape
    empty_minutes, capacity = rng.uniform(1, 2, lanes), rng.uniform(600, 1800, lanes)

    # The unknowns, for each workplace: cars per hour on each lane, and minutes from each junction.
    goals = rng.choice(junctions, workplaces, replace=False)
    balance = sp.block_diag([outflow[np.arange(junctions) != goal] for goal in goals], format="csr")
    departures = rng.uniform(0, 8000 / junctions, balance.shape[0])
    add_up = sp.hstack([sp.eye_array(lanes)] * workplaces, format="csr")
    flows = workplaces * lanes

    def conditions(x):
        """A lane is used only if it is on a quickest route, and every car moves on."""
        load = add_up @ x[:flows] / capacity
        minutes = empty_minutes * (1 + 0.15 * load**4)
        detour = add_up.T @ minutes - balance.T @ x[flows:]
        return np.concatenate([detour, balance @ x[:flows] - departures])

    def jacobian(x):
        load = add_up @ x[:flows] / capacity
        slopes = sp.diags_array(0.6 * empty_minutes * load**3 / capacity)
        return sp.block_array([[add_up.T @ slopes @ add_up, -balance.T], [balance, None]])

    result = sparsebox.mcp(conditions, np.zeros(flows + departures.size), jac=jacobian)
    print(f"{result.x.size} unknowns. {result.message}")
    for stage in result.stages:
        print("{method}: {nit} iterations, {seconds:.2f} s, {reason}".format(**stage))
    print(f"Mean journey: {np.average(result.x[flows:], weights=departures):.1f} minutes")
    print(f"Lanes over capacity: {np.count_nonzero(add_up @ result.x[:flows] > capacity)}")


if __name__ == "__main__":
    main()
