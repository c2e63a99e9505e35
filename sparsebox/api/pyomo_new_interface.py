"""The solver class for `pyomo.contrib.solver`."""

import os
from typing import Any

from pyomo.common.errors import ApplicationError
from pyomo.common.tee import capture_output
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.solvers import asl_sol_reader, ipopt
from pyomo.solvers.amplfunc_merge import amplfunc_merge

from sparsebox.api.pyomo_solvers import DESCRIPTION, VERSION, StandIn, solve_as


class _NewInterface(StandIn, ipopt.Ipopt):
    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION

    def _run_ipopt(
        self, results: Any, config: Any, nl_info: Any, basename: str, timer: Any, model: Any
    ) -> None:
        limit = {} if config.time_limit is None else {"max_time": config.time_limit}
        libraries = amplfunc_merge(os.environ, *nl_info.external_function_libraries)
        given = self.answers_to, f"{basename}.nl", config.solver_options.value() | limit, libraries
        if config.tee:
            with capture_output(config.tee):
                outcome = solve_as(*given, shown=True)
        else:
            outcome = solve_as(*given, shown=False)
        if outcome.nit is None:
            raise ApplicationError(outcome.log)
        with open(f"{basename}.sol", encoding="ascii") as file:
            answer = asl_sol_reader.parse_asl_sol_file(file)
        results.solver_version, results.solver_log = VERSION, outcome.log
        results.extra_info.iteration_count = outcome.nit
        results.solution_loader = ipopt.IpoptSolutionLoader(
            sol_data=answer, nl_info=nl_info, pyomo_model=model
        )
        asl_sol_reader.asl_solve_code_to_solution_status(answer, results)


def register(name: str) -> None:
    """Register the solver as `name` in Pyomo's new factory, and as `name`_v2 in the old one."""
    new = type("Sparsebox", (_NewInterface,), {"answers_to": name})
    wrapped = type("SparseboxV2", (LegacySolverWrapper, new), {})
    SolverFactory.register(name, f"{name}_v2", DESCRIPTION)(new, wrapped)
