"""The solves whose outcomes are stored: each front function and method, on our own problems."""

from functools import partial

import numpy as np
from benchmarks import cases
from benchmarks.models.catalogue import APPLICATIONS, QPS
from scipy.sparse.linalg import aslinearoperator

import sparsebox
from sparsebox import LinearConstraint, NonlinearConstraint, problems
from sparsebox.api import bounded, constrained, least_squares, lsq_linear, mcp, root

EQUATIONS = {
    **{f"floudas-{k}": partial(problems.floudas, k) for k in range(1, 10)},
    "seven-diagonal": partial(problems.seven_diagonal, 2000),
    "reactor": partial(problems.reactor, 2000),
    "bvp1": problems.bvp1,
    "bvp2": problems.bvp2,
    "bvp3": problems.bvp3,
    "chemical": partial(problems.chemical_equilibrium, 1100),
    "h-equation": partial(problems.h_equation, 80),
    "bratu": partial(problems.bratu, 50),
}
COMPLEMENTARITY = {
    "kojshin": problems.kojshin,
    "josephy": problems.josephy,
    "billups": problems.billups,
    "munson1": problems.munson1,
    "nash": problems.nash,
    "mathiesen": problems.mathiesen,
    "hansmcp": problems.hansmcp,
    "bert-oc": partial(problems.bert_oc, 200),
    "opt-cont": problems.opt_cont,
    "obstacle": partial(problems.obstacle, 40),
    "bratu-mcp": partial(problems.bratu_mcp, 40),
    "convection": partial(cases.convection, 1600),
}
MINIMA = {
    "torsion": partial(cases.torsion, 900),
    "minimal-surface": partial(cases.minimal_surface, 400),
    "rosenbrock": partial(cases.rosenbrock, 60),
    "deblur": partial(cases.deblur, 900),
}
PROGRAMS = {
    "van-der-pol": partial(problems.van_der_pol, 100),
    "elliptic-control": partial(problems.elliptic_control, 12),
}
# The application models that need no further package, each at a size that takes under a second.
MODEL_SIZES = {
    'monotone-curve': 300, 'metered-flows': 10,
    "porous-medium": 50, "diode": 30, "cavity": 33, "water-network": 2500, "pellet-3d": 24,
    "flame": 30, "stirred-cube": 8, "elastic-cube": 8, "american-basket": 20,
    "cahn-hilliard": 50, "granular-2d": 20, "retirement": 100, "spatial-prices": 30,
    "traffic": 6, "network-lp": 20, "glider": 100, "camshape": 200, "rocket": 200,
    "catmix": 200, "steering": 200, "beam": 200, "portfolio": 1000, "network-flow": 200,
    "gate-sizing": 200, "dispatch": 50, "tomography": 16, "spikes": 300, "bundle": 500,
    "pose-graph": 1000, "logistic": 500, "nmf": 100, "mpc": 50, "poisson-control": 20,
    "lasso": 400, "huber": 500, "svm": 500, "isotonic": 20, "rebalancing": 100, "transport": 20,
}  # fmt: skip
LINEAR_SOLVERS = "dense", "banded", "pardiso", "superlu", "krylov", "multigrid"


def system(function, build, differences=False, operator=False, **settings):
    p = build()
    jac = (lambda x: aslinearoperator(p.jac(x))) if operator else None if differences else p.jac
    return function(p.fun, p.x0, jac=jac, bounds=p.bounds, **settings)


def affine(build, **settings):
    p = build()
    zero = np.zeros_like(p.x0)
    return sparsebox.lcp(p.jac(zero), p.fun(zero), p.x0, bounds=p.bounds, **settings)


def minimum(build, second=None, **settings):
    p = build()
    given = {"hess": p.hess, "hessp": lambda x, v: p.hess(x) @ v}
    given = {second: given[second]} if second else {}
    return sparsebox.minimize(p.fun, p.x0, jac=True, bounds=p.bounds, **given, **settings)


def program(build, exact=True, **settings):
    p = build()
    rows = [
        NonlinearConstraint(c.fun, c.lb, c.ub, c.jac, c.hess if exact else None)
        for c in p.constraints
    ]
    given = {"jac": p.jac, "hess": p.hess if exact else None, "bounds": p.bounds}
    return sparsebox.minimize(p.fun, p.x0, constraints=rows, **given, **settings)


def image(function, *bounds, **settings):
    return function(*cases.blurred_image(400), *bounds, **settings)


def model(name):
    return (APPLICATIONS | QPS)[name].build(MODEL_SIZES[name]).call()()


def hopeless():
    """Problems with no solution, whose endings are claims too."""
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    yield "no-root", partial(sparsebox.root, lambda x: x**2 + 1, [1.5], bounds=(-1, 2))
    yield "clash", partial(sparsebox.lcp, [[1, -1], [-1, 1]], [-1, -1])
    yield "ray", partial(sparsebox.minimize, lambda x: -x[0], [1.0], bounds=[(0, None)])
    for name, rows in {"disc": [disc], "line": [LinearConstraint([1, 1], ub=1)]}.items():
        rows = [*rows, LinearConstraint([1, 1], 3)]
        yield f"off-{name}", partial(sparsebox.minimize, np.sum, [0.0, 0.0], constraints=rows)


def systems():
    for function, methods, builders in (
        (sparsebox.root, root.METHODS, EQUATIONS),
        (sparsebox.least_squares, least_squares.METHODS, EQUATIONS),
        (sparsebox.mcp, mcp.METHODS, COMPLEMENTARITY),
    ):
        for name, build in builders.items():
            title, solve = f"{function.__name__}/{name}", partial(system, function, build)
            yield from ((f"{title}/{m}", partial(solve, method=m)) for m in methods)
            yield f"{title}/differences", partial(solve, differences=True)
            yield f"{title}/tol", partial(solve, tol=1e-7)
    for function, build in (
        (sparsebox.root, partial(problems.bratu, 30)),
        (sparsebox.mcp, partial(problems.obstacle, 30)),
    ):
        title, solve = f"{function.__name__}/grid", partial(system, function, build)
        yield from ((f"{title}/{s}", partial(solve, linear_solver=s)) for s in LINEAR_SOLVERS)
        yield f"{title}/operator", partial(solve, operator=True)
    for name in ("munson1", "obstacle", "opt-cont"):
        for method in mcp.METHODS:
            yield f"lcp/{name}/{method}", partial(affine, COMPLEMENTARITY[name], method=method)


def minima():
    for name, build in MINIMA.items():
        title, has_hessian = f"minimize/{name}", build().hess is not None
        for method in bounded.METHODS:
            second = "hess" if has_hessian else None
            yield f"{title}/{method}", partial(minimum, build, second, method=method, maxiter=2000)
        yield f"{title}/tol", partial(minimum, build, tol=1e-7)
        if has_hessian:
            yield f"{title}/gradient", partial(minimum, build)
            yield f"{title}/hessp", partial(minimum, build, "hessp")
    for name, build in PROGRAMS.items():
        title, solve = f"minimize/{name}", partial(program, build)
        yield from ((f"{title}/{m}", partial(solve, method=m)) for m in constrained.METHODS)
        yield f"{title}/gradient", partial(solve, exact=False)
        yield f"{title}/tol", partial(solve, tol=1e-7)


def fits():
    for method in lsq_linear.METHODS:
        yield f"nnls/image/{method}", partial(image, sparsebox.nnls, method=method, maxiter=2000)
    yield "lsq_linear/image/auto", partial(image, sparsebox.lsq_linear, (0, 0.5))
    for loss in ("linear", "soft_l1", "huber", "cauchy", "arctan"):
        solve = partial(system, sparsebox.least_squares, partial(cases.smoothing, 500))
        yield f"least_squares/smoothing/{loss}", partial(solve, loss=loss, f_scale=0.3)


def every_case():
    """Map each case's name to the call that solves it."""
    models = {f"model/{name}": partial(model, name) for name in MODEL_SIZES}
    endings = {f"hopeless/{name}": solve for name, solve in hopeless()}
    return dict([*systems(), *minima(), *fits()]) | models | endings
