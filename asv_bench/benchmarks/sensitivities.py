"""The gradient of a scalar by a parameter in every cell, beside the solve that it follows."""

import time
import warnings
from math import isqrt

import numpy as np
import scipy.sparse as sp

import sparsebox
from sparsebox.problems.grids import laplacian, obstacle


class Gradient:
    params = (["bratu", "obstacle"], [10**4, 10**6])
    param_names = "problem", "n"
    timeout = 300

    def setup(self, problem, n):
        a, cell = laplacian(isqrt(n)), (isqrt(n) + 1) ** -2.0
        if problem == "bratu":
            self.solver, self.x0, self.p = sparsebox.root, np.full(n, 0.1), np.full(n, 6.0)
            self.fun = lambda x, p: a @ x - cell * p * np.exp(x)
            self.given = {"jac": lambda x, p: a - sp.diags_array(cell * p * np.exp(x))}
        else:
            model = obstacle(isqrt(n))
            self.solver, self.x0, self.p = sparsebox.mcp, model.x0, np.ones(n)
            self.fun = lambda x, p: a @ x - cell * p
            self.given = {"jac": lambda x, p: a, "bounds": model.bounds}
        self.result = self.solve()
        self.time_gradient(problem, n)

    def solve(self):
        return self.solver(self.fun, self.x0, args=(self.p,), **self.given)

    def time_gradient(self, problem, n):
        with warnings.catch_warnings():  # some node may lie just on the edge of the contact
            warnings.filterwarnings("ignore", "A bound is weakly active")
            slopes = sparsebox.sensitivity(self.solver, self.fun, self.result, self.p, **self.given)
        assert (slopes.T @ np.ones(n)).sum() > 0

    def peakmem_gradient(self, problem, n):
        self.time_gradient(problem, n)

    def track_share_of_a_solve(self, problem, n):
        start = time.perf_counter()
        self.solve()
        middle = time.perf_counter()
        self.time_gradient(problem, n)
        return (time.perf_counter() - middle) / (middle - start)
