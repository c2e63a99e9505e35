"""The two solver classes behind `sparsebox.cvxpy`."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

from sparsebox.adapters.clients import load_client
from sparsebox.adapters.cyipopt_problem import Problem
from sparsebox.api.minimize import minimize
from sparsebox.core.result import Result
from sparsebox.core.status import LIMITS, Status
from sparsebox.linalg.solver import LinearSolver

load_client("cvxpy", "1.9")

import cvxpy.settings as keys  # noqa: E402
from cvxpy.error import SolverError  # noqa: E402
from cvxpy.reductions.solution import Solution, failure_solution  # noqa: E402
from cvxpy.reductions.solvers import defines, utilities  # noqa: E402
from cvxpy.reductions.solvers.nlp_solvers.ipopt_nlpif import IPOPT  # noqa: E402
from cvxpy.reductions.solvers.nlp_solvers.nlp_solver import Oracles  # noqa: E402
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver  # noqa: E402

NAME = "SPARSEBOX"
_STATUSES = {
    Status.SUCCESS: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    **dict.fromkeys(LIMITS, keys.USER_LIMIT),
}


class _Named:
    """What CVXPY asks of every solver."""

    REQUIRED_MODULES: Any = ("sparsebox",)

    def name(self) -> str:
        return NAME

    def import_solver(self) -> None:
        """There is nothing more to import."""

    def cite(self, data: Any) -> str:
        return "@misc{sparsebox, title = {sparsebox}}"


class _Quadratic(_Named, QpSolver):
    BOUNDED_VARIABLES = True

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Result:
        h, q, n = sp.csr_array(data[keys.P]), data[keys.Q], data["n_var"]
        rows = [
            LinearConstraint(data[keys.A], data[keys.B], data[keys.B]),
            LinearConstraint(data[keys.F], -np.inf, data[keys.G]),
        ]
        lb, ub = data.get(keys.LOWER_BOUNDS), data.get(keys.UPPER_BOUNDS)
        cache = {} if solver_cache is None else solver_cache
        kept, last = cache.get(NAME, (LinearSolver(), None))
        given = {"linear_solver": kept, "verbose": 2 if verbose else 0}
        given["warm_start"] = last if warm_start else None
        given |= {key: value for key, value in solver_opts.items() if key != "use_quad_obj"}
        result = minimize(
            lambda x: x @ (h @ x) / 2 + q @ x,
            np.zeros(n),
            jac=lambda x: h @ x + q,
            hess=lambda x: h,
            bounds=Bounds(-np.inf if lb is None else lb, np.inf if ub is None else ub),
            constraints=[block for block in rows if block.A.shape[0]],
            **given,
        )
        cache[NAME] = kept, result if result.success else None
        return result

    def invert(self, solution: Result, inverse_data: Any) -> Any:
        status = _STATUSES.get(solution.status, keys.SOLVER_ERROR)
        figures = {keys.SOLVE_TIME: solution.timings["total"], keys.NUM_ITERS: solution.nit}
        figures[keys.EXTRA_STATS] = solution
        if status not in keys.SOLUTION_PRESENT:
            return failure_solution(status, figures)
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        y = np.concatenate([np.empty(0), *solution.multipliers])
        duals = utilities.get_dual_values(y, utilities.extract_dual_value, constraints)
        value = solution.fun + inverse_data[keys.OFFSET]
        return Solution(status, value, {inverse_data[self.VAR_ID]: solution.x}, duals, figures)


class _Nonlinear(_Named, IPOPT):
    """CVXPY's class for Ipopt reads the answer, which has cyipopt's form."""

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> dict[str, Any]:
        if data["problem"].is_mixed_integer():
            raise SolverError(f"{NAME} has no integer or boolean variables. Make them real.")
        is_exact = solver_opts.get("hessian_approximation", "exact") == "exact"
        oracles = Oracles(data["_bounds"].new_problem, verbose=verbose, use_hessian=is_exact)
        sides = (data[name] for name in ("lb", "ub", "cl", "cu"))
        problem = Problem(len(data["x0"]), len(data["cl"]), oracles, *sides)
        for key, value in ({"verbose": 2 if verbose else 0} | solver_opts).items():
            problem.add_option(key, value)
        info = problem.solve(data["x0"])[1]
        return info | {"num_iters": info["result"].nit}


def register() -> None:
    defines.SOLVER_MAP_QP[NAME], defines.SOLVER_MAP_NLP[NAME] = _Quadratic(), _Nonlinear()
    for names in (defines.QP_SOLVERS, defines.NLP_SOLVERS, defines.INSTALLED_SOLVERS):
        if NAME not in names:
            names.append(NAME)
