"""Predictive control of Van der Pol's oscillator. Usage: predictive_control.py [times]

One `Solver` serves every solve: bounds pin the measured state, and each plan starts the next.
JAX finds the derivatives, and compiles them once.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import sparsebox

jax.config.update("jax_enable_x64", True)
HORIZON, STEP = 200, 0.025


def dynamics(plan):
    """Each row of the plan holds a place, a speed, and the force that follows."""
    place, speed, _ = (plan[:-1] + plan[1:]).T / 2
    rate = jnp.stack([speed, (1 - place**2) * speed - place + plan[:-1, 2]], axis=1)
    return (plan[1:, :2] - plan[:-1, :2] - STEP * rate).ravel()


def bounds_at(state):
    ub = np.tile([np.inf, np.inf, 0.75], (HORIZON + 1, 1))
    lb = -ub
    lb[0, :2] = ub[0, :2] = state
    return sparsebox.Bounds(lb, ub)


def main(times=30):
    solver = sparsebox.Solver(
        sparsebox.minimize,
        lambda plan: jnp.sum(plan**2),
        np.zeros((HORIZON + 1, 3)),
        jac="jax",
        hess="jax",
        constraints=sparsebox.NonlinearConstraint(dynamics, 0, 0, jac="jax", hess="jax"),
    )
    rng, cold, warm = np.random.default_rng(0), [], []
    result = solver.solve(bounds=bounds_at([1, 0]))
    for _ in range(times):
        state = result.x[1, :2] + 0.002 * rng.standard_normal(2)  # one step on, and disturbed
        result = solver.solve(bounds=bounds_at(state), warm_start=result)
        if not result.success:
            sys.exit(result.message)
        warm.append(result.nit)
        cold.append(solver.solve(bounds=bounds_at(state)).nit)
    print(f"Iterations a solve: {np.mean(warm):.1f} warm, {np.mean(cold):.1f} cold")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
