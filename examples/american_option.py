"""Price an American put by implicit time steps. Usage: american_option.py [nodes] [steps]"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp

import sparsebox

STRIKE, RATE, VOLATILITY, YEARS = 100.0, 0.05, 0.2, 1.0


def main(nodes=2000, steps=500):
    spot, node = np.linspace(0, 4 * STRIKE, nodes, endpoint=False), np.arange(nodes)
    diffusion, drift = 0.5 * (VOLATILITY * node) ** 2, 0.5 * RATE * node
    black_scholes = sp.diags_array(
        [(diffusion - drift)[1:], -2 * diffusion - RATE, (diffusion + drift)[:-1]],
        offsets=[-1, 0, 1],
    )
    matrix = (sp.eye_array(nodes) - YEARS / steps * black_scholes).tocsr()
    payoff = np.maximum(STRIKE - spot, 0)

    # Each step starts from the last one's answer, and all share one analysis of the matrix.
    solver = sparsebox.Solver(sparsebox.lcp, matrix, -payoff, bounds=(payoff, None))
    result, value, iterations = None, payoff, 0
    for _ in range(steps):
        result = solver.solve(q=-value, warm_start=result)
        if not result.success:
            sys.exit(result.message)
        value, iterations = result.x, iterations + result.nit

    print(f"Value at the money: {np.interp(STRIKE, spot, value):.2f}")
    print(f"Exercise below:     {spot[(value == payoff) & (payoff > 0)].max():.2f}")
    print(f"Iterations a step:  {iterations / steps:.1f}")

    plt.plot(spot, value, label="the put")
    plt.plot(spot, payoff, "--", label="exercised now")
    plt.axis((60, 140, -1, 40))
    plt.xlabel("price of the stock")
    plt.legend()
    plt.savefig("american_option.png")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
