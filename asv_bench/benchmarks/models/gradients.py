"""Minimisations with dense Hessians, known only by gradients. Each gives `minimize`'s keywords."""

import numpy as np
import scipy.sparse as sp
from scipy.fft import irfft, rfft
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator


def circulant(spectrum, n):
    def product(v):
        return irfft(spectrum * rfft(v.ravel()), n)

    return LinearOperator((n, n), product, product, dtype=float)


def quadratic(hessian, load):
    def both(x):
        image = hessian(x)
        return x @ (image / 2 - load), image - load

    return both


def mixed_units(n):
    """A well-conditioned problem, but for units that span three decades."""
    rng, smooth = np.random.default_rng(0), circulant(1 + 5 / (1 + np.arange(n // 2 + 1)), n)
    units = rng.permutation(np.logspace(-1.5, 1.5, n))
    fun = quadratic(lambda x: units * (smooth @ (units * x)), units * rng.standard_normal(n))
    return {"fun": fun, "x0": np.zeros(n), "bounds": (0, np.inf)}


def rough_contact(n):
    """A half-space pressed by a wavy punch. Its stiffness grows with the wave number."""
    from sparsebox import LinearSolver

    stiffness, turns = 1.0 + np.arange(n // 2 + 1), 2 * np.pi * np.arange(n) / n
    punch = np.where(np.cos(5 * turns) > 0.9, np.cos(5 * turns) + 0.1 * np.sin(turns), -np.inf)
    solver = LinearSolver(preconditioner=circulant(1 / stiffness, n))
    fun = quadratic(circulant(stiffness, n).dot, np.zeros(n))
    return {"fun": fun, "x0": np.zeros(n), "bounds": (punch, np.inf), "linear_solver": solver}


def spins(n):
    """Unit vectors in a plane, on a ring with a long reach, in a field that turns."""
    reach, turns = circulant(3 - 3 / (1 + np.arange(n // 2 + 1)), n), 2 * np.pi * np.arange(n) / n
    field = np.append(1 + np.cos(3 * turns), np.sin(2 * turns))
    pairs = sp.hstack([sp.eye_array(n)] * 2, format="csr")
    return {
        "fun": quadratic(lambda x: np.append(reach @ x[:n], reach @ x[n:]), field),
        "x0": np.repeat([0.6, 0.8], n),
        "constraints": NonlinearConstraint(
            lambda x: pairs @ x**2, 1, 1, lambda x: pairs @ sp.diags_array(2 * x)
        ),
    }


def shares(n):
    """Weights on the simplex, most of which end at zero."""
    risk = circulant(1 + 20 / (1 + np.arange(n // 2 + 1)), n)
    fun = quadratic(lambda x: n * (risk @ x), 3 * np.random.default_rng(0).standard_normal(n))
    total = LinearConstraint(sp.csr_array(np.ones((1, n))), 1, 1)
    return {"fun": fun, "x0": np.full(n, 1 / n), "bounds": (0, 1), "constraints": total}


PROBLEMS = {
    build.__name__.replace("_", "-"): build for build in (mixed_units, rough_contact, spins, shares)
}


def solve(name, n=4000, **settings):
    from sparsebox import minimize

    return minimize(**PROBLEMS[name](n) | settings, jac=True)
