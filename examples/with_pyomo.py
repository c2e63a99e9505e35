"""The shortest path around a rock, in Pyomo. Usage: with_pyomo.py [steps]"""

import sys

import pyomo.environ as pyo

import sparsebox.pyomo  # noqa: F401


def main(steps=2000):
    m, times = pyo.ConcreteModel(), range(steps + 1)
    m.y = pyo.Var(times, initialize=0.5)
    m.y[0].fix(0)
    m.y[steps].fix(0)
    m.outside = pyo.Constraint(
        times[1:-1], rule=lambda m, k: (k / steps - 0.5) ** 2 + (m.y[k] + 0.1) ** 2 >= 0.3**2
    )
    m.length = pyo.Objective(
        expr=sum(pyo.sqrt(steps**-2 + (m.y[k + 1] - m.y[k]) ** 2) for k in range(steps))
    )
    results = pyo.SolverFactory("sparsebox").solve(m)
    print(f"{results.solver.termination_condition}: length {m.length():.4f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
