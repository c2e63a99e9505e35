"""Many nearby solves in a row: implicit time steps, and predictive control."""

import numpy as np

import sparsebox
from sparsebox.problems.grids import laplacian

from .models.loops import Cooling, Pendulum
from .models.matrices import diagonal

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


class Branch:
    """Bratu's problem in two dimensions, round its fold."""

    params, param_names, timeout = ([100, 500],), ("side",), 300

    def setup(self, side):
        a = (side + 1) ** 2 * laplacian(side)
        self.problem = lambda u, p: a @ u - p * np.exp(u), np.zeros(side**2)
        self.jac = lambda u, p: a - diagonal(p * np.exp(u))

    def track_points(self, side):
        branch = sparsebox.trace(sparsebox.root, *self.problem, (5, 7), jac=self.jac, keep=max_of)
        assert branch.success
        return branch.p.size

    def time_branch(self, side):
        self.track_points(side)

    def time_cold_root(self, side):
        assert sparsebox.root(*self.problem, (6.0,), jac=self.jac).success


def max_of(u, p):
    return u.max()
