"""Time, peak memory, iterations and evaluations of every front door."""

from dataclasses import replace
from functools import partial
from math import isqrt

from scipy.sparse.linalg import aslinearoperator

import sparsebox

from .cases import CASES, blurred_image, solve
from .models import constrained_fits, continua, economics, fitting, mapping, pde

SIZES = [10**4, 10**5, 10**6]
TOO_SLOW_AT_1E6 = {
    "chemical",
    "torsion-gradient",
    "elliptic-control",
}

# Application models for each function, with about n variables. These need only NumPy and SciPy.
MODELS = {
    "porous-medium": lambda n: pde.porous_medium(isqrt(n)),
    "spatial-prices": lambda n: economics.spatial_prices(isqrt(n)),
    "cahn-hilliard": lambda n: pde.cahn_hilliard(isqrt(n // 2)),
    "elastic-cube": lambda n: continua.elastic_cube(round((n / 3) ** (1 / 3))),
    "stirred-cube": lambda n: continua.stirred_cube(round((n / 4) ** (1 / 3))),
    "portfolio": economics.portfolio,
    "pose-graph": lambda n: mapping.pose_graph(n // 3),
    "spikes": lambda n: fitting.spikes(n // 4),  # fewer, since it takes hundreds of iterations
}


class Measures:
    timeout, number, repeat, rounds, warmup_time = 600, 1, (2, 5, 10.0), 1, 0

    def setup(self, name, n):
        if n == SIZES[-1] and name in TOO_SLOW_AT_1E6:
            raise NotImplementedError  # how asv skips
        self.prepare(name, SIZES[0])()  # loads the kernels and MKL
        self.call = self.prepare(name, n)

    def run(self):
        result = self.call()
        assert result.success, result.message
        return result

    def time_solve(self, name, n):
        self.run()

    def peakmem_solve(self, name, n):
        self.run()

    def track_iterations(self, name, n):
        return self.run().nit

    def track_evaluations(self, name, n):
        return self.run().nfev


class Nonlinear(Measures):
    params = [name for name in CASES if not name.endswith("1e6")], SIZES
    param_names = "problem", "n"

    def prepare(self, name, n):
        return partial(solve, CASES[name], CASES[name].build(n))


class WithoutJacobian(Measures):
    params = ["seven-diagonal", "reactor", "bratu"], SIZES
    param_names = "problem", "n"

    def prepare(self, name, n):
        return partial(solve, CASES[name], CASES[name].build(n), jac=None)


class HessianProducts(Measures):
    params = ["torsion", "minimal-surface"], SIZES
    param_names = "problem", "n"

    def prepare(self, name, n):
        p = CASES[name].build(n)
        by_products = replace(p, hess=lambda x: aslinearoperator(p.hess(x)))
        return partial(solve, CASES[name], by_products)


class Linear(Measures):
    params = ["lcp", "nnls", "lsq_linear"], SIZES
    param_names = "function", "n"

    def prepare(self, name, n):
        blur, observed = blurred_image(n)
        if name == "lcp":
            return partial(sparsebox.lcp, blur, -observed)
        bounds = {"bounds": (0, 0.5)} if name == "lsq_linear" else {}
        return partial(getattr(sparsebox, name), blur, observed, tol=1e-6, **bounds)


class ConstrainedFits(Measures):
    params = ["monotone-curve", "metered-flows"], [1000, 100_000]
    param_names = "model", "n"

    def prepare(self, name, n):
        if name == "monotone-curve":
            return constrained_fits.monotone_curve(n).call()
        return constrained_fits.metered_flows(isqrt(n // 2)).call()


class Applications(Measures):
    params = list(MODELS), [1000, 20_000]
    param_names = "model", "n"

    def setup(self, name, n):
        self.call = MODELS[name](n).call()
        self.call()  # a smaller model might not load the same kernels


del Measures  # asv would run it too
