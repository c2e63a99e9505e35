"""Optimal control problems as nonlinear programs.

Each minimises sum(weights * (x - wanted)^2) / 2, subject to the discretised state equations and to
bounds on the states and controls.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import NonlinearConstraint

from sparsebox.core.types import Vector
from sparsebox.problems.grids import laplacian
from sparsebox.problems.problem import Problem, problem, require


def van_der_pol(steps: int = 33_334, state: tuple[float, float] = (1.0, 0.0)) -> Problem:
    """Bring the oscillator y'' = (1 - y^2) y' - y + u from `state` towards rest.

    x holds the position y, the velocity y' and the force u at each time step in turn.
    """
    require(steps >= 2, "steps must be at least 2.")
    dt, n, ones = 10 / steps, 3 * steps, np.ones(steps - 1)
    first = 3 * np.arange(steps - 1)  # the index of each step's y
    rows = (2 * np.arange(steps - 1)[:, None] + [0, 0, 0, 1, 1, 1, 1]).ravel()
    columns = (first[:, None] + [0, 1, 3, 0, 1, 2, 4]).ravel()

    def dynamics(x: Vector) -> Vector:
        y, v, u = x[:-3].reshape(-1, 3).T
        rates = np.column_stack([v, (1 - y * y) * v - y + u])
        return (np.diff(x.reshape(-1, 3)[:, :2], axis=0) - dt * rates).ravel()

    def jacobian(x: Vector) -> sp.csr_array:
        y, v = x[first], x[first + 1]
        speed = [dt * (2 * y * v + 1), -1 - dt * (1 - y * y), -dt * ones, ones]
        values = np.column_stack([-ones, -dt * ones, ones, *speed]).ravel()
        return sp.csr_array((values, (rows, columns)), shape=(2 * steps - 2, n))

    def hessian(x: Vector, multipliers: Vector) -> sp.csr_array:
        weight = 2 * dt * multipliers[1::2]
        values = np.concatenate([weight * x[first + 1], weight * x[first], weight * x[first]])
        where = np.concatenate([first, first, first + 1]), np.concatenate([first, first + 1, first])
        return sp.csr_array((values, where), shape=(n, n))

    lb, ub = np.tile([-np.inf, -0.4, -1], steps), np.tile([np.inf, np.inf, 1], steps)
    lb[:2] = ub[:2] = state
    equations = NonlinearConstraint(dynamics, 0, 0, jacobian, hessian)
    return _tracking(np.ones(n), np.zeros(n), np.clip(0, lb, ub), lb, ub, equations)


def elliptic_control(side: int = 224) -> Problem:
    """Maurer and Mittelmann's optimal control of -laplace(y) - y + y^3 = u.

    x holds the state y, which has an upper bound, and then the control u.
    """
    n, stiffness, area = side * side, laplacian(side), (side + 1) ** -2.0
    t = np.arange(1, side + 1) / (side + 1)
    wanted = np.append(1 + 2 * np.add.outer(t * (t - 1), t * (t - 1)), np.zeros(n))
    linear = sp.csr_array(sp.hstack([stiffness - area * sp.eye_array(n), -area * sp.eye_array(n)]))
    equations = NonlinearConstraint(
        lambda x: linear @ x + area * x[:n] ** 3,
        0,
        0,
        lambda x: linear + sp.diags_array(3 * area * x[:n] ** 2, shape=(n, 2 * n)),
        lambda x, v: sp.diags_array(np.append(6 * area * x[:n] * v, np.zeros(n))),
    )
    weights, start = np.repeat([1, 1e-3], n), np.repeat([0.0, 3.0], n)
    lb, ub = np.repeat([-np.inf, 1.5], n), np.repeat([0.185, 4.5], n)
    return _tracking(weights, wanted, start, lb, ub, equations)


def _tracking(
    weights: Vector,
    wanted: Vector,
    x0: Vector,
    lb: Vector,
    ub: Vector,
    equations: NonlinearConstraint,
) -> Problem:
    base = problem(
        lambda x: 0.5 * float(np.sum(weights * (x - wanted) ** 2)),
        lambda x: weights * (x - wanted),
        x0,
        lb,
        ub,
    )
    return replace(
        base, hess=lambda x: sp.diags_array(weights, format="csr"), constraints=(equations,)
    )
