"""Model predictive control with warm starts. Usage: predictive_control.py [times]"""

import sys

import numpy as np

import sparsebox
from sparsebox.problems import van_der_pol

HORIZON = 1000


def plan(state, **reuse):
    p = van_der_pol(HORIZON, state)
    result = sparsebox.minimize(
        p.fun, p.x0, jac=p.jac, hess=p.hess, bounds=p.bounds, constraints=p.constraints, **reuse
    )
    if not result.success:
        sys.exit(result.message)
    return result


def main(times=30):
    rng, solver = np.random.default_rng(0), sparsebox.LinearSolver()
    result, cold, warm = plan((1.0, 0.0), linear_solver=solver), [], []
    for _ in range(times):
        state = result.x[3:5] + 0.002 * rng.standard_normal(2)  # one step on, and disturbed
        result = plan(state, warm_start=result, linear_solver=solver)
        warm.append(result.nit)
        cold.append(plan(state).nit)
    print(f"Iterations a solve: {np.mean(warm):.1f} warm, {np.mean(cold):.1f} cold")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
