"""A nonlinear program, stated a block of variables or of constraints at a time."""

import numpy as np
from scipy.optimize import Bounds

from .kinds import NonlinearProgram, box


def joined(boxes):
    return Bounds(np.concatenate([b.lb for b in boxes]), np.concatenate([b.ub for b in boxes]))


class ProgramBuilder:
    def __init__(self):
        self.variables, self.starts, self.bounds = [], [], []
        self.rows, self.sides = [], []

    def variable(self, n, start=0.0, lb=-np.inf, ub=np.inf, first=None, last=None):
        """n new variables. `first` and `last` fix the ends of a trajectory."""
        import casadi as ca

        start, lb, ub = (np.full(n, value, float) for value in (start, lb, ub))
        for end, value in ((0, first), (-1, last)):
            if value is not None:
                start[end] = lb[end] = ub[end] = value
        self.variables.append(ca.SX.sym(f"x{len(self.variables)}", n))
        self.starts.append(start)
        self.bounds.append(Bounds(lb, ub))
        return self.variables[-1]

    def require(self, rows, lb=0.0, ub=0.0):
        self.rows.append(rows)
        self.sides.append(box(rows.numel(), lb, ub))

    def integrate(self, step, *states_and_rates):
        """Tie each state to its rate by the trapezoidal rule."""
        for state, rate in states_and_rates:
            self.require(state[1:] - state[:-1] - 0.5 * step * (rate[1:] + rate[:-1]))

    def minimise(self, objective):
        import casadi as ca

        return NonlinearProgram(
            x=ca.vertcat(*self.variables),
            f=objective,
            g=ca.vertcat(*self.rows),
            sides=joined(self.sides),
            x0=np.concatenate(self.starts),
            bounds=joined(self.bounds),
        )
