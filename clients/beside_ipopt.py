"""Solve one example of opty, dymos or do-mpc by Ipopt and by sparsebox, and print both outcomes.

Run it in a scratch folder: beside_ipopt.py opty FILE, or dymos NAME, or do-mpc NAME.
The last line is JSON, with the objective and the seconds of each. Ipopt has the example's options.
"""

import importlib
import json
import runpy
import sys
import time
from types import SimpleNamespace

import numpy as np

import sparsebox.cyipopt

DYMOS = {
    "brachistochrone": ("brachistochrone.test.ex_brachistochrone", "brachistochrone_min_time"),
    "double_integrator": ("double_integrator.test.test_double_integrator", "double_integrator"),
    "vanderpol": ("vanderpol.vanderpol_dymos", "vanderpol"),
}


class Built(Exception):
    """Stops an example where it would solve, and carries its problem."""


def stop_here(*arguments, **keywords):
    raise Built(*arguments)


def least_time(solve):
    """The first run of each may compile or load, so the better of two counts."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        objective = solve()
        seconds.append(time.perf_counter() - began)
    return objective, min(seconds)


def ipopt(model, x0, sides, options):
    """Ipopt with limited memory, on cyipopt's callbacks. Returns x, f and whether it succeeded."""
    import ipyopt

    def filling(function):
        return lambda x, out: np.copyto(out, function(x))

    n, m = len(x0), len(sides[2])
    lb, ub, cl, cu = (np.array(side, float) for side in sides)
    pattern = tuple(np.asarray(index, int).tolist() for index in model.jacobianstructure())
    quiet = {"print_level": 0, "sb": "yes", "hessian_approximation": "limited-memory"}
    solver = ipyopt.Problem(
        *(n, lb, ub, m, cl, cu, pattern, ([], [])),
        lambda x: float(model.objective(x)),
        *map(filling, (model.gradient, model.constraints, model.jacobian)),
        ipopt_options=options | quiet,
    )
    x, objective, status = solver.solve(np.array(x0, float))
    return x, objective, status in (0, 1)


def opty(path):
    problem_class, given, options = sparsebox.cyipopt.Problem, {}, {}
    make, add, solve = problem_class.__init__, problem_class.add_option, problem_class.solve
    problem_class.__init__ = lambda self, **named: given.update(named) or make(self, **named)
    problem_class.add_option = lambda self, *it: options.update([it]) or add(self, *it)
    problem_class.solve = stop_here
    sparsebox.cyipopt.replace_cyipopt()
    try:
        runpy.run_path(path)
    except Built as built:
        problem, x0 = built.args[:2]
    else:
        raise SystemExit("The example has a stored solution, and did not solve.")

    def ours():
        problem.close()
        info = solve(problem, x0)[1]
        return info["obj_val"] if info["status"] in (0, 1) else None

    def theirs():
        sides = [given[name] for name in ("lb", "ub", "cl", "cu")]
        _, objective, success = ipopt(problem, x0, sides, options)
        return objective if success else None

    return least_time(theirs), least_time(ours)


def dymos(name):
    import dymos as dm
    import openmdao.api as om
    import openmdao.utils.testing_utils
    import scipy.sparse as sp

    from sparsebox.openmdao import SparseboxDriver

    class Ours(SparseboxDriver):
        def _declare_options(self):
            super()._declare_options()
            self.options.declare("optimizer", None, allow_none=True)

        def _minimize(self, x0, bounds, constraints):
            self.opt_settings.clear()  # The example's are for pyOptSparse.
            self._values(x0)
            outcomes.append(least_time(lambda: self._by_ipopt(x0, bounds, constraints)))
            solve, results = super()._minimize, []

            def ours():
                results.append(result := solve(x0, bounds, constraints))
                return result.fun if result.success else None

            outcomes.append(least_time(ours))
            return results[-1]

        def _by_ipopt(self, x0, bounds, blocks):
            def jacobian(x):
                return sp.vstack([it.A if hasattr(it, "A") else it.jac(x) for it in blocks], "csr")

            def rows(x):
                return np.concatenate(
                    [it.A @ x if hasattr(it, "A") else it.fun(x) for it in blocks]
                )

            if not patterns:
                nearby = x0 + np.random.default_rng(0).uniform(0.01, 0.02, x0.size)
                patterns.append((abs(jacobian(nearby)) + abs(jacobian(x0))).nonzero())
            model = SimpleNamespace(
                objective=lambda x: self._values(x)[0],
                gradient=lambda x: self._totals(x)[0],
                constraints=rows,
                jacobian=lambda x: jacobian(x)[patterns[0]],
                jacobianstructure=lambda: patterns[0],
            )
            sides = [np.concatenate([getattr(it, key) for it in blocks]) for key in ("lb", "ub")]
            options = {"mu_strategy": "adaptive", "tol": 1e-7}
            _, objective, success = ipopt(model, x0, [bounds.lb, bounds.ub, *sides], options)
            return objective if success else None

    outcomes, patterns, run_problem = [], [], dm.run_problem
    openmdao.utils.testing_utils.require_pyoptsparse = lambda **_: lambda function: function
    om.pyOptSparseDriver = om.ScipyOptimizeDriver = Ours
    dm.run_problem = stop_here
    module, function = DYMOS[name]
    try:
        problem = getattr(importlib.import_module(f"dymos.examples.{module}"), function)()
    except Built as built:
        problem = built.args[0]
    run_problem(problem, run_driver=True)
    return outcomes


def do_mpc(name):
    import casadi

    import sparsebox.casadi

    usual, chosen = casadi.nlpsol, []
    sparsebox.casadi.replace_ipopt()
    ours, casadi.nlpsol = casadi.nlpsol, lambda *arguments: chosen[-1](*arguments)
    import controllers

    def closed_loop():
        controller, plant, x = controllers.build(name)
        seconds, cost = 0.0, 0.0
        for _ in range(controllers.STEPS):
            began = time.perf_counter()
            u = controller.make_step(x)
            seconds += time.perf_counter() - began
            if not controller.solver_stats["success"]:
                return None, seconds
            cost += controllers.objective(controller)
            x = plant.make_step(u)
        return cost, seconds

    def better_of_two(nlpsol):
        chosen.append(nlpsol)
        return min((closed_loop() for _ in range(2)), key=lambda outcome: outcome[1])

    return better_of_two(usual), better_of_two(ours)


if __name__ == "__main__":
    client, example = sys.argv[1:]
    print("\n" + json.dumps({"opty": opty, "dymos": dymos, "do-mpc": do_mpc}[client](example)))
