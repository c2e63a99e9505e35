"""Predictive control of Van der Pol's oscillator, in CasADi. Usage: predictive_control.py [times]

One model serves every solve: the measured state is its parameter, and each plan starts the next.
"""

import sys

import casadi
import numpy as np

import sparsebox

HORIZON, STEP = 200, 0.025


def controller():
    measured = casadi.SX.sym("measured", 2)
    plan = casadi.SX.sym("plan", 3, HORIZON)  # each column: a force, and the state that follows
    force, after = plan[0, :], plan[1:, :]
    before = casadi.horzcat(measured, after[:, :-1])
    place, speed = casadi.vertsplit((before + after) / 2)
    rate = casadi.vertcat(speed, (1 - place**2) * speed - place + force)
    nlp = {"x": plan, "p": measured, "f": casadi.sumsqr(plan), "g": after - before - STEP * rate}
    limits = np.tile([0.75, np.inf, np.inf], HORIZON)
    return sparsebox.from_casadi(nlp, p=[1, 0], lbx=-limits, ubx=limits, lbg=0, ubg=0)


def main(times=30):
    rng, model, cold, warm = np.random.default_rng(0), controller(), [], []
    result = model.solve()
    for _ in range(times):
        state = result.x[1:3] + 0.002 * rng.standard_normal(2)  # one step on, and disturbed
        result = model.solve(p=state, warm_start=result)
        if not result.success:
            sys.exit(result.message)
        warm.append(result.nit)
        cold.append(model.solve(p=state).nit)
    print(f"Iterations a solve: {np.mean(warm):.1f} warm, {np.mean(cold):.1f} cold")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
