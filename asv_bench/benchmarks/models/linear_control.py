"""The control of linear systems at a quadratic cost, as convex QPs. The data are synthetic."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm

from .kinds import QuadraticProgram, box
from .matrices import blocks, diagonal, identity, product, second_difference


def spring_chain(horizon, masses=8):
    """One plan of predictive control, in which a few weak actuators calm a chain of masses.

    The system is like that in Fast Model Predictive Control Using Online Optimization, by Wang
    and Boyd. The variables are the states at all steps, and then the forces.
    """
    rng, states, forces = np.random.default_rng(0), 2 * masses, masses // 2
    rates = np.zeros((states + forces,) * 2)
    rates[:masses, masses:states] = np.eye(masses)
    rates[masses:states, :masses] = -second_difference(masses).toarray()
    rates[masses:states:2, states:] = np.eye(forces)
    drift, push = np.hsplit(expm(0.5 * rates)[:states], [states])
    earlier = diagonal(np.ones(horizon - 1), offsets=-1)
    evolution = identity(horizon * states) - product([earlier, drift])
    rows = blocks([evolution, -product([identity(horizon), push])])
    gusts = rng.normal(0, 0.1, (horizon, states))  # they are forecast, and keep the limits active
    gusts[0] += drift @ rng.uniform(-1, 1, states)
    limit = np.repeat([4.0, 0.2], [horizon * states, horizon * forces])
    n, side = limit.size, gusts.ravel()
    return QuadraticProgram.of(np.ones(n), np.zeros(n), rows, side, side, box(n, -limit, limit))


def heated_plate(side):
    """Poisson's equation is steered to a random target, with bounds on the source and the state.

    The form is that of F. Tröltzsch's Optimal Control of Partial Differential Equations.
    """
    rng, n, line = np.random.default_rng(0), side**2, second_difference(side)
    modes = np.sin(np.pi * np.outer(np.arange(1, side + 1) / (side + 1), np.arange(1, 4)))
    target = (modes @ rng.uniform(0, 1, (3, 3)) @ modes.T).ravel()
    rows = blocks([sp.kronsum(line, line), -identity(n) / (side + 1) ** 2])
    curvature, cost = np.repeat([1, 1e-4], n), np.r_[-target, np.zeros(n)]
    bounds = box(2 * n, np.repeat([-np.inf, -40], n), np.repeat([0.8, 40], n))
    return QuadraticProgram.of(curvature, cost, rows, 0, 0, bounds)
