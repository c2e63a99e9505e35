"""Loops in which the answer to one problem poses the next.

Each has a `with_sparsebox`, which sets up and returns a function from a count to that many results.
"""

from itertools import pairwise
from math import isqrt

import numpy as np
from scipy.optimize import Bounds

from .kinds import Complementarity, Equations, box, is_feasible
from .matrices import diagonal, identity
from .symbolic import vector_function


class Cooling:
    """A hot spot cools by conduction and radiation. In `mcp`, heaters keep it above a floor."""

    def __init__(self, function, n):
        from sparsebox.problems.grids import laplacian

        side = isqrt(n)
        t = (np.linspace(0, 1, side) - 0.5) ** 2
        self.start = 1 + 4 * np.exp(-30 * np.add.outer(t, t).ravel())
        self.matrix = identity(n) + 1e-4 * n * laplacian(side)
        self.kind = Complementarity if function == "mcp" else Equations
        self.bounds = box(n, 0.9 * self.start if function == "mcp" else 0.0)

    def step(self, old):
        """The implicit time step from the temperatures `old`."""
        return self.kind(
            fun=lambda x: self.matrix @ x - old + 1e-4 * x**4,
            jac=lambda x: self.matrix + diagonal(4e-4 * x**3),
            x0=old,
            bounds=self.bounds,
        )

    def with_sparsebox(self, **options):
        from sparsebox import LinearSolver

        def run(solves):
            solver, x, results = LinearSolver(), self.start, []
            for _ in range(solves):
                results.append(self.step(x).call()(linear_solver=solver, **options))
                x = results[-1].x
            return results

        return run

    def accepts(self, answers):
        steps = zip([self.start, *answers[:-1]], answers, strict=True)
        return all(self.step(old).accepts(new) for old, new in steps)

    def outcome(self, answers):
        """What solvers must agree on: the peak after each step, and the last temperatures."""
        return np.append(np.max(answers, axis=1), answers[-1])


class Pendulum:
    """A pendulum is brought to rest with a limited torque, over a horizon of n steps.

    The plan from the first state is part of the set-up, so that every counted solve is warm.
    """

    first_state = (1.0, 0.0)
    next_state = slice(1, 3)  # of a plan, which has a torque, an angle and a speed for each step

    def __init__(self, n):
        import casadi as ca

        measured, plan = ca.SX.sym("measured", 2), ca.SX.sym("plan", 3, n)
        torque, after = plan[0, :], plan[1:, :]
        before = ca.horzcat(measured, after[:, :-1])
        rate = ca.vertcat(after[1, :], torque - ca.sin(after[0, :]))
        defects = ca.vec(after - before - rate / 10)
        self.nlp = {"x": ca.vec(plan), "p": measured, "f": ca.sumsqr(plan), "g": defects}
        limits = np.tile([0.3, np.inf, np.inf], n)
        self.limits = {"lbx": -limits, "ubx": limits, "lbg": 0, "ubg": 0}

    def with_sparsebox(self, **options):
        from sparsebox import from_casadi

        model = from_casadi(self.nlp, p=self.first_state, **self.limits)
        first = model.solve(**options)

        def run(solves):
            result, results = first, []
            for _ in range(solves):
                result = model.solve(p=result.x[self.next_state], warm_start=result, **options)
                results.append(result)
            return results

        return run

    def accepts(self, answers):
        """Whether each plan is feasible. The state before the first plan is not among them."""
        defects = vector_function([self.nlp["x"], self.nlp["p"]], self.nlp["g"])
        torques = Bounds(self.limits["lbx"], self.limits["ubx"])
        return all(is_feasible(plan, torques) for plan in answers) and all(
            is_feasible(defects(plan, last[self.next_state]), Bounds(0, 0))
            for last, plan in pairwise(answers)
        )

    def outcome(self, answers):
        """What solvers must agree on: the torque that each plan applies, and the state it gives."""
        return np.array(answers)[:, : self.next_state.stop].ravel()
