"""Optimality conditions of discrete optimal control, from MCPLIB.

Each is a mixed linear complementarity problem, with F(x) = M x + q and bounds on the controls.
"""

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Dense, Vector
from sparsebox.problems.problem import Problem, affine_problem, require


def bert_oc(steps: int = 1000, state: tuple[float, float] = (15.0, 5.0)) -> Problem:
    """The optimal control of an oscillator that starts at `state` (Bertsekas 1982).

    x holds all the controls, then all the states, then all the costates.
    """
    require(steps >= 1, "steps must be positive.")
    dt, each = 2 / steps, sp.eye_array(steps)
    transition = np.array([[1, dt], [-dt, 1]])
    dynamics = sp.eye_array(2 * steps) - sp.kron(sp.eye_array(steps, k=-1), transition)
    forcing = sp.kron(each, [[0], [dt]])
    matrix = sp.block_array(
        [
            [6 / steps * each, None, forcing.T],
            [None, sp.kron(each, np.diag([2, 1]) / steps), -dynamics.T],
            [-forcing, dynamics, None],
        ]
    )
    constant = np.zeros(5 * steps)
    constant[3 * steps : 3 * steps + 2] = -transition @ state
    is_control = np.arange(5 * steps) < steps
    limit = np.where(is_control, 1, np.inf)
    return affine_problem(matrix, constant, np.zeros(5 * steps), -limit, limit, [is_control])


def opt_cont(steps: int = 31, seed: int = 87) -> Problem:
    """Rockafellar's (1987) linear-quadratic saddle problem in 32 (steps + 1) variables.

    It has the structure and the data ranges of MCPLIB's problem, but not its random numbers.
    """
    require(steps >= 1, "steps must be positive.")
    rng = np.random.default_rng(seed)
    each, size = sp.eye_array(steps), 8 * (steps + 1)

    def series(low: float, high: float, end_first: bool, weight: float = 1 / steps) -> Vector:
        """Draw 8 random values that repeat at every step, and 8 others for the start or the end."""
        end, body = rng.uniform(low, high, 8), np.tile(weight * rng.uniform(low, high, 8), steps)
        return np.concatenate([end, body] if end_first else [body, end])

    def block(limit: float) -> Dense:
        return rng.uniform(-limit, limit, (8, 8))

    b = sp.block_diag([block(0.2), sp.kron(each, block(0.2) / steps)])
    c = sp.block_diag([sp.kron(each, block(0.2) / steps), block(0.2)])
    d = sp.kron(sp.eye_array(steps + 1, k=1), block(10) / steps)
    a = sp.kron(sp.eye_array(steps + 1, k=-1), np.eye(8) + block(0.9) / steps) - sp.eye_array(size)
    matrix = sp.block_array(
        [
            [sp.diags_array(series(1, 3, True)), None, -d.T, -b.T],
            [None, None, -c.T, -a.T],
            [d, c, sp.diags_array(series(1, 3, False)), None],
            [b, a, None, None],
        ]
    )
    ranges = [(2, True), (0.5, False), (2, False), (0.5, True)]
    constant = np.concatenate([series(-limit, limit, first) for limit, first in ranges])
    free = np.full(size, np.inf)
    ub = np.concatenate([series(-5, 5, True, 1), free, series(-5, 5, False, 1), free])
    width = np.concatenate([series(0, 4.5, True, 1), free, series(0, 4, False, 1), free])
    lb = np.where(np.isinf(ub), 0, ub) - width
    return affine_problem(matrix, constant, np.clip(0, lb, ub), lb, ub)
