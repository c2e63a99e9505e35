"""Iterations and evaluations on small problems, each of which a part of a method keeps low.

They depend on rounding, so they are tracked here and not asserted in the tests.
"""

from functools import partial

import numpy as np
import scipy.sparse as sp

from sparsebox import (
    LinearConstraint,
    NonlinearConstraint,
    lcp,
    mcp,
    minimize,
    nnls,
    problems,
    root,
)

from .models import gradients, laws


def obstacle(side, **settings):
    p = problems.obstacle(side)
    return mcp(p.fun, p.x0, **{"jac": p.jac, "bounds": p.bounds, "tol": 1e-8} | settings)


def minimum(p, **settings):
    given = {"jac": p.jac, "hess": p.hess, "bounds": p.bounds, "constraints": p.constraints}
    return minimize(p.fun, p.x0, **given | settings)


def torsion_by_products():
    p = problems.torsion(60)
    hessian = p.hess(p.x0)
    return minimum(p, hess=None, hessp=lambda x, v: hessian @ v, tol=1e-9)


def warm_control(method):
    first = minimum(problems.van_der_pol(300))
    return minimum(problems.van_der_pol(300, (1.01, 0.0)), method=method, warm_start=first)


def steep_valley():
    def both(x):
        off = x[1] - x[0] ** 2
        return 1e8 * off**2 + (1 - x[0]) ** 2, [2 * (x[0] - 1) - 4e8 * off * x[0], 2e8 * off]

    def hess(x):
        return [[2 + 4e8 * (3 * x[0] ** 2 - x[1]), -4e8 * x[0]], [-4e8 * x[0], 2e8]]

    return minimize(both, [-1.2, 1], jac=True, hess=hess)


def path_round_a_rock(n=499):
    """Newton's steps overshoot, so the adaptive barrier parameter needs its safeguard."""
    h, t = 1 / (n + 1), np.arange(1, n + 1) / (n + 1)
    rise = sp.eye_array(n + 1, n) - sp.eye_array(n + 1, n, k=-1)
    outside = NonlinearConstraint(
        lambda y: (t - 0.5) ** 2 + (y + 0.1) ** 2,
        0.09,
        np.inf,
        lambda y: sp.diags_array(2 * (y + 0.1)),
        lambda y, v: sp.diags_array(2 * v),
    )
    return minimize(
        lambda y: np.hypot(h, rise @ y).sum(),
        np.full(n, 0.5),
        jac=lambda y: rise.T @ (rise @ y / np.hypot(h, rise @ y)),
        hess=lambda y: rise.T @ sp.diags_array(h**2 / np.hypot(h, rise @ y) ** 3) @ rise,
        constraints=outside,
    )


def convex_sequence(n=1000):
    """Its multipliers are of the order of n^2, so the barrier parameter has to rise."""
    bends = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))
    matrix = sp.block_array([[sp.eye_array(n), -bends.T], [bends, None]])
    q = np.append(-np.sin(4 * np.pi * np.linspace(0, 1, n)), np.zeros(n - 2))
    lb = np.repeat([-np.inf, 0], [n, n - 2])
    return lcp(matrix, q, bounds=(lb, np.inf), method="interior", tol=1e-9)


def distant_linear_program(m=80, n=200):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.04) + np.eye(m, n)
    b, cost = a @ (1e4 * rng.exponential(size=n) * (rng.random(n) < 0.5)), rng.exponential(size=n)
    slopes = {"jac": lambda x: cost, "hess": lambda x: sp.csr_array((n, n))}
    rows = LinearConstraint(sp.csr_array(a), b, b)
    return minimize(cost.dot, np.zeros(n), bounds=(0, None), constraints=rows, **slopes)


def independent_cells(count=1000):
    """The batch should take as many steps as its slowest cell."""
    u0, v0 = np.random.default_rng(0).uniform(-4, 4, (2, count))

    def fun(x):
        u, v = x[:count] + u0, x[count:] + v0
        return np.r_[np.arctan(u + 0.3 * v), np.expm1(v) - 0.1 * u]

    pattern = sp.kron(np.ones((2, 2)), sp.eye_array(count))
    with np.errstate(over="ignore"):
        return root(fun, np.zeros(2 * count), jac_sparsity=pattern)


def ignition(side=20):
    """A reacting slab past its fold, which needs pseudo-transient continuation."""
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    a = sp.csr_array(sp.kronsum(second, second)) * (side + 1) ** 2
    return root(
        lambda u: a @ u - 9 * np.exp(u / (1 + 0.12 * np.abs(u))), np.zeros(side**2), jac_sparsity=a
    )


def network_without_a_pattern(n=2000):
    ends = np.arange(2 * n) // 2, np.random.default_rng(0).integers(n, size=2 * n)
    links = sp.csr_array((np.ones(2 * n), ends), (n, n))
    return root(lambda x: 4 * x + np.sin(links @ x) - 1, np.zeros(n), tol=1e-8)


def deconvolution(n=500):
    rng, offsets = np.random.default_rng(3), np.arange(-20, 21)
    a = sp.diags_array(1 / np.cosh(offsets / 5) ** 4, offsets=offsets, shape=(n, n)).tocsr()
    spikes = rng.exponential(size=n) * (rng.random(n) < 0.05)
    return nnls(a, a @ spikes + 0.005 * rng.standard_normal(n))


SOLVES = {
    "obstacle-multigrid": lambda: obstacle(128),
    "obstacle-sweeps": lambda: obstacle(60, linear_solver="superlu"),
    "obstacle-interior": lambda: obstacle(50, method="interior"),
    "obstacle-without-a-pattern": lambda: obstacle(50, jac=None),
    "torsion-multigrid": lambda: minimum(problems.torsion(128), tol=1e-10),
    "torsion-projected-interior": lambda: minimum(
        problems.torsion(20), method="projected-interior"
    ),
    "torsion-by-products": torsion_by_products,
    "elliptic-control": lambda: minimum(problems.elliptic_control(20), tol=1e-8),
    "warm-control": lambda: warm_control("auto"),
    "warm-control-shifted": lambda: warm_control("shifted-interior"),
    "steep-valley": steep_valley,
    "path-round-a-rock": path_round_a_rock,
    "convex-sequence": convex_sequence,
    "distant-linear-program": distant_linear_program,
    "independent-cells": independent_cells,
    "ignition": ignition,
    "network-without-a-pattern": network_without_a_pattern,
    "deconvolution": deconvolution,
    **{name: partial(gradients.solve, name) for name in gradients.PROBLEMS},
    "casting": lambda: laws.casting(90).call()(),
    "paste-in-a-duct": lambda: laws.paste_in_a_duct(60).call()(),
    "mean-field-magnet": lambda: laws.mean_field_magnet(10_000).call()(),
}


class Counts:
    params = (list(SOLVES),)
    param_names = ("problem",)

    def setup(self, name):
        self.result = SOLVES[name]()
        assert self.result.success, self.result.message

    def track_iterations(self, name):
        return self.result.nit

    def track_evaluations(self, name):
        return self.result.nfev
