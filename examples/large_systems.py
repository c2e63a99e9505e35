"""Solve two sparse nonlinear systems with bounds. Usage: large_systems.py [n]"""

import sys

import sparsebox
from sparsebox import problems


def solve(problem):
    return sparsebox.root(problem.fun, problem.x0, jac=problem.jac, bounds=problem.bounds)


def main(n=100_000):
    print("Loading the kernels; without a wheel, the first run compiles them.", flush=True)
    solve(problems.seven_diagonal(100))
    print(
        f"{'problem':16}{'n':>9}{'iterations':>12}{'residual':>10}{'linear solver':>15}{'time':>9}"
    )
    for build in (problems.seven_diagonal, problems.reactor):
        result = solve(build(n))
        if not result.success:
            sys.exit(result.message)
        print(
            f"{build.__name__:16}{n:9}{result.nit:12}{result.optimality:10.1e}"
            f"{result.linear_solver:>15}{result.timings['total']:7.2f} s"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
