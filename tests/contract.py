"""One problem for the contract suite, posed through each public function, and shared helpers."""

import numpy as np
import scipy.sparse as sp

import sparsebox


def second_derivatives(given, hess):
    return {"hess": hess} if given == "hess" else {"hessp": lambda x, v: hess(x) @ v}


class Chain:
    """A strictly convex chain of springs, whose gradient vanishes at `target`.

    With `cut`, the box excludes every third entry of the target. `hook` wraps each function.
    """

    def __init__(self, n=12, cut=False, hook=lambda function: function, form=sp.csr_array):
        self.n, self.hook, self.form = n, hook, form
        self.springs = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
        self.target = 1 + 0.5 * np.sin(np.arange(n))
        self.load = self.springs @ self.target + self.target**3
        self.lb, self.ub, self.x0 = np.zeros(n), np.full(n, 4.0), np.linspace(2.0, 3.5, n)
        self.ub[1::3] = np.inf
        if cut:
            self.lb[::3] = 1.7
        self.scale = 1.0

    def objective(self, x):
        return self.scale * (x @ (0.5 * (self.springs @ x) - self.load) + np.sum(x**4) / 4)

    def gradient(self, x):
        return self.scale * (self.springs @ x + x**3 - self.load)

    def hessian(self, x):
        return self.form(self.scale * (self.springs + sp.diags_array(3 * x**2)))

    def natural_residual(self, x, g):
        return np.abs(np.clip(g, x - self.ub, x - self.lb)).max()


class Root:
    cut = False
    default_tol = 1e-8
    takes_functions = takes_matrices = True

    def __init__(self, method):
        self.method = method

    def __repr__(self):
        return f"{type(self).__name__}:{self.method}"

    def problem(self, **settings):
        return Chain(cut=self.cut, **settings)

    def solve(self, p, **settings):
        return self.call(p, **{"method": self.method, "bounds": (p.lb, p.ub)} | settings)

    def call(self, p, **settings):
        return sparsebox.root(p.hook(p.gradient), p.x0, **{"jac": p.hook(p.hessian)} | settings)

    def fun(self, p, x):
        return p.gradient(x)

    def optimality(self, p, result):
        return np.abs(p.gradient(result.x)).max()

    def badness(self, p, x):
        """What must be no worse at the end than at the start."""
        return np.abs(p.gradient(x)).max()


class Mcp(Root):
    cut = True

    def call(self, p, **settings):
        return sparsebox.mcp(p.hook(p.gradient), p.x0, **{"jac": p.hook(p.hessian)} | settings)

    def optimality(self, p, result):
        return self.badness(p, result.x)

    def badness(self, p, x):
        return p.natural_residual(x, self.fun(p, x))


class Lcp(Mcp):
    takes_functions = False

    def call(self, p, **settings):
        return sparsebox.lcp(p.form(p.scale * p.springs), -p.scale * self.load(p), p.x0, **settings)

    def load(self, p):
        return p.springs @ p.target

    def fun(self, p, x):
        return p.scale * (p.springs @ x - self.load(p))


class Gradient(Mcp):
    default_tol = 1e-6
    takes_matrices = False

    def call(self, p, **settings):
        return sparsebox.minimize(
            p.hook(p.objective), p.x0, **{"jac": p.hook(p.gradient)} | settings
        )

    def fun(self, p, x):
        return p.objective(x)

    def optimality(self, p, result):
        return p.natural_residual(result.x, p.gradient(result.x))

    def badness(self, p, x):
        return p.objective(x)


class Hessian(Gradient):
    takes_matrices = True

    def call(self, p, **settings):
        return super().call(p, hess=p.hook(p.hessian), **settings)


class LsqLinear(Lcp):
    default_tol = 1e-6

    def call(self, p, **settings):
        root = p.scale**0.5
        return sparsebox.lsq_linear(
            p.form(root * p.springs), root * self.load(p), x0=p.x0, **settings
        )

    def fun(self, p, x):
        return p.scale**0.5 * (p.springs @ x - self.load(p))

    def optimality(self, p, result):
        return p.natural_residual(result.x, p.scale**0.5 * (p.springs @ self.fun(p, result.x)))

    def badness(self, p, x):
        return np.linalg.norm(self.fun(p, x))


class Constrained(Hessian):
    """The chain with an equality, an active inequality and a range, all of them sparse."""

    def constraint_rows(self, p, x):
        return np.array([x[1] ** 2 + x[2] - 3.2, x[-1] * x[-2], x[0] - x[-1]])

    def constraint_jacobian(self, p, x):
        entries = [2 * x[1], 1, x[-1], x[-2], 1, -1]
        where = [0, 0, 1, 1, 2, 2], [1, 2, p.n - 2, p.n - 1, 0, p.n - 1]
        return sp.csr_array((entries, where), shape=(3, p.n))

    def constraint_hessian(self, p, x, v):
        where = [1, p.n - 2, p.n - 1], [1, p.n - 1, p.n - 2]
        return sp.csr_array(([2 * v[0], v[1], v[1]], where), shape=(p.n, p.n))

    sides = np.array([[0, 3, -5], [0, np.inf, 5]])

    def call(self, p, **settings):
        rows = sparsebox.NonlinearConstraint(
            p.hook(lambda x: self.constraint_rows(p, x)),
            *self.sides,
            jac=p.hook(lambda x: p.form(self.constraint_jacobian(p, x))),
            hess=p.hook(lambda x, v: p.form(self.constraint_hessian(p, x, v))),
        )
        return super().call(p, constraints=rows, **settings)

    def violation(self, p, x):
        c = self.constraint_rows(p, x)
        return np.abs(c - np.clip(c, *self.sides)).max()

    def optimality(self, p, result):
        x, (y,), z = result.x, result.multipliers, result.bound_multipliers
        g, c = p.gradient(x), self.constraint_rows(p, x)
        # Differences inside the box cannot find the multiplier of a fixed variable.
        errors = [(g + self.constraint_jacobian(p, x).T @ y + z)[p.lb < p.ub]]
        for values, multipliers, lb, ub in ((x, z, p.lb, p.ub), (c, y, *self.sides)):
            gaps = np.where(multipliers > 0, ub - values, values - lb) * (lb < ub)
            errors.append(multipliers * np.clip(gaps, 0, 1))
        return max(
            self.violation(p, x), np.abs(np.concatenate(errors)).max() / max(1, np.abs(g).max())
        )

    def badness(self, p, x):
        return self.violation(p, x), p.objective(x)


class LeastSquares(Mcp):
    default_tol = 1e-6

    def call(self, p, **settings):
        root = p.scale**0.5
        jac = p.hook(lambda x: p.form(root * sp.csr_array(p.springs + sp.diags_array(3 * x**2))))
        return sparsebox.least_squares(
            p.hook(lambda x: self.fun(p, x)), p.x0, **{"jac": jac} | settings
        )

    def fun(self, p, x):
        return p.gradient(x) / p.scale**0.5

    def optimality(self, p, result):
        x = result.x
        return p.natural_residual(x, p.springs @ p.gradient(x) + 3 * x**2 * p.gradient(x))

    def badness(self, p, x):
        return np.linalg.norm(self.fun(p, x))
