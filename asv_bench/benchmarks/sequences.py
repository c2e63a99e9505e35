"""Many nearby solves in a row: implicit time steps, and predictive control."""

from math import isqrt

import numpy as np
import scipy.sparse as sp

import sparsebox
from sparsebox.problems.grids import laplacian

STEPS = 20


class TimeLoop:
    """A hot spot cools by conduction and radiation. In `mcp`, heaters keep it above a floor."""

    params = (["root", "mcp"], [225, 10**4])
    param_names = "function", "n"

    def setup(self, function, n):
        side = isqrt(n)
        t = (np.linspace(0, 1, side) - 0.5) ** 2
        self.start = 1 + 4 * np.exp(-30 * np.add.outer(t, t).ravel())
        self.matrix = sp.csr_array(sp.eye(n) + 1e-4 * n * laplacian(side))
        self.floor = 0.9 * self.start if function == "mcp" else 0.0
        self.time_steps(function, n)

    def time_steps(self, function, n):
        solve, solver, x = getattr(sparsebox, function), sparsebox.LinearSolver(), self.start
        for _ in range(STEPS):
            result = solve(
                lambda x, old: self.matrix @ x - old + 1e-4 * x**4,
                x,
                args=(x,),
                jac=lambda x, old: self.matrix + sp.diags_array(4e-4 * x**3),
                bounds=(self.floor, np.inf),
                linear_solver=solver,
            )
            assert result.success
            x = result.x


class ControlLoop:
    """A pendulum is brought to rest with a limited torque, over a horizon of n steps."""

    params = ([30, 300],)
    param_names = ("n",)

    def setup(self, n):
        import casadi

        measured, plan = casadi.SX.sym("measured", 2), casadi.SX.sym("plan", 3, n)
        torque, after = plan[0, :], plan[1:, :]
        before = casadi.horzcat(measured, after[:, :-1])
        rate = casadi.vertcat(after[1, :], torque - casadi.sin(after[0, :]))
        nlp = {"x": plan, "p": measured, "f": casadi.sumsqr(plan), "g": after - before - rate / 10}
        limits = np.tile([0.3, np.inf, np.inf], n)
        self.model = sparsebox.from_casadi(nlp, p=[1, 0], lbx=-limits, ubx=limits, lbg=0, ubg=0)
        self.first = self.model.solve()

    def track_iterations(self, n):
        result, total = self.first, 0
        for _ in range(STEPS):
            result = self.model.solve(p=result.x[1:3], warm_start=result)
            assert result.success
            total += result.nit
        return total

    def time_steps(self, n):
        self.track_iterations(n)
