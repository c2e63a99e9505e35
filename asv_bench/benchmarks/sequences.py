"""Many nearby solves in a row: implicit time steps, and predictive control."""

import numpy as np

import sparsebox

from .models.loops import Cooling, Pendulum

STEPS = 20


def successes(run):
    results = run(STEPS)
    assert all(result.success for result in results)
    return results


class TimeLoop:
    params = (["root", "mcp"], [225, 10**4])
    param_names = "function", "n"

    def setup(self, function, n):
        self.run = Cooling(function, n).with_sparsebox()
        self.time_steps(function, n)

    def time_steps(self, function, n):
        successes(self.run)


class Overhead:
    """A solve that starts at its solution: all that is left is the set-up and the verdict."""

    def setup(self):
        self.call = sparsebox.root, lambda x: x**3 - 8, np.full(225, 2.0)
        self.solver = sparsebox.Solver(*self.call, tol=1e-8)

    def time_function(self):
        self.call[0](*self.call[1:], tol=1e-8)

    def time_solver(self):
        self.solver.solve()


class ControlLoop:
    params = ([30, 300],)
    param_names = ("n",)

    def setup(self, n):
        self.run = Pendulum(n).with_sparsebox()

    def track_iterations(self, n):
        return sum(result.nit for result in successes(self.run))

    def time_steps(self, n):
        successes(self.run)
