"""The solver class for `pyomo.contrib.solver`.

Pyomo's class for Ipopt lends its configuration, but the way it starts a process is private and
differs in nearly every release. So the solve is put together here, from Pyomo's public parts.
"""

import contextlib
import datetime
import importlib
import inspect
import io
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, InfeasibleConstraintException
from pyomo.common.tee import TeeStream
from pyomo.common.timing import HierarchicalTimer
from pyomo.core.expr import replace_expressions
from pyomo.core.staleflag import StaleFlagManager
from pyomo.repn.plugins.nl_writer import NLWriter

from sparsebox.adapters.pyomo_solvers import DESCRIPTION, VERSION, StandIn, solve_as

# A .sol file with no values, for a model that Pyomo's presolve has solved by itself.
_PRESOLVED = "presolved\n\nOptions\n3\n1\n1\n0\n0\n0\n0\n0\nobjno 0 0\n"


def _module(folder: str, name: str) -> Any:
    """Import a module of the interface, whose first releases had no folders."""
    try:
        return importlib.import_module(f"pyomo.contrib.solver.{folder}.{name}")
    except ModuleNotFoundError:
        return importlib.import_module(f"pyomo.contrib.solver.{name}")


_ipopt, _results = _module("solvers", "ipopt"), _module("common", "results")
_base, _errors = _module("common", "base"), _module("common", "util")


class _NewInterface(StandIn, _ipopt.Ipopt):  # type: ignore[name-defined]
    def available(self) -> Any:
        return (getattr(_base, "Availability", None) or self.Availability).FullLicense

    def version(self) -> tuple[int, ...]:
        return VERSION

    def solve(self, model: Any, **settings: Any) -> Any:
        """Solve the model, with the settings and the results of Pyomo's class for Ipopt."""
        results, began = _results.Results(), time.perf_counter()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        config = self.config(value=settings, preserve_implicit=True)
        results.timing_info.timer = HierarchicalTimer() if config.timer is None else config.timer
        results.solver_name, results.solver_version = self.name, VERSION
        results["solver_config" if "solver_config" in results else "solver_configuration"] = config
        results.extra_info.iteration_count = 0
        StaleFlagManager.mark_all_as_stale()
        with contextlib.ExitStack() as stack:
            if config.working_dir is None:
                folder = stack.enter_context(tempfile.TemporaryDirectory())
            else:
                folder = config.working_dir
                os.makedirs(folder, exist_ok=True)
            descriptor, path = tempfile.mkstemp(".nl", "model", folder)
            os.close(descriptor)
            results.extra_info.base_file_name = path.removesuffix(".nl")
            written = self._write_and_solve(model, Path(path), config, results)
        if "iteration_count" in results:
            results.iteration_count = results.extra_info.iteration_count
        _load(model, written, config, results)
        results.timing_info.wall_time = time.perf_counter() - began
        return results

    def _write_and_solve(self, model: Any, path: Path, config: Any, results: Any) -> Any:
        """Fill in `results`, and return the writer's account of the model, if it has one."""
        endings, timer = _results.TerminationCondition, results.timing_info.timer
        try:
            with _timed(timer, "write_nl_file"):
                written = _write(model, path, config)
        except InfeasibleConstraintException:
            results.termination_condition = endings.provenInfeasible
            return None
        if written.variables:
            limit = {} if config.time_limit is None else {"max_time": config.time_limit}
            options = config.solver_options.value() | limit
            libraries, shown = written.external_function_libraries, bool(config.tee)
            with _timed(timer, "solve"), contextlib.ExitStack() as stack:
                if shown:
                    tee = stack.enter_context(TeeStream(*config.tee))
                    stack.enter_context(contextlib.redirect_stdout(tee.STDOUT))
                outcome = solve_as(self, str(path), options, libraries, shown)
            if outcome.nit is None:
                raise ApplicationError(outcome.log)
            results.solver_log, results.extra_info.iteration_count = outcome.log, outcome.nit
            _read(path.with_suffix(".sol").read_text("ascii"), model, written, results)
        elif written.eliminated_vars:
            _read(_PRESOLVED, model, written, results)
        else:
            results.termination_condition = endings.emptyModel
        return written


@contextlib.contextmanager
def _timed(timer: Any, name: str) -> Iterator[None]:
    timer.start(name)
    try:
        yield
    finally:
        timer.stop(name)


def _write(model: Any, path: Path, config: Any) -> Any:
    with contextlib.ExitStack() as stack:
        files = [
            stack.enter_context(path.with_suffix(ending).open("w", encoding="utf-8", newline="\n"))
            for ending in (".nl", ".row", ".col")
        ]
        labels = config.symbolic_solver_labels
        return NLWriter().write(
            model, *files, config=config.writer_config, symbolic_solver_labels=labels
        )


def _read(text: str, model: Any, written: Any, results: Any) -> None:
    """Give `results` the status and the solution in a .sol file."""
    try:
        reader = _module("solvers", "asl_sol_reader")
    except ModuleNotFoundError:
        reader = _module("solvers", "sol_reader")
        answer = reader.parse_sol_file(io.StringIO(text), written, results)[1]
    else:
        answer = reader.parse_asl_sol_file(io.StringIO(text))
        reader.asl_solve_code_to_solution_status(answer, results)
    loader = _ipopt.IpoptSolutionLoader
    more = {"pyomo_model": model} if "pyomo_model" in inspect.signature(loader).parameters else {}
    results.solution_loader = loader(sol_data=answer, nl_info=written, **more)


def _load(model: Any, written: Any, config: Any, results: Any) -> None:
    """Raise or load as `config` asks, and report the objective's value."""
    status, statuses = results.solution_status, _results.SolutionStatus
    loader = results.solution_loader
    if config.raise_exception_on_nonoptimal_result and status != statuses.optimal:
        raise _error("NoOptimalSolutionError", "raise_exception_on_nonoptimal_result", results)
    if config.load_solutions:
        if status == statuses.noSolution:
            raise _error("NoSolutionError", "load_solutions", results)
        if hasattr(loader, "load_solution"):
            loader.load_solution()
        else:
            loader.load_vars()
            for name, values in (("dual", loader.get_duals), ("rc", loader.get_reduced_costs)):
                suffix = model.component(name)
                if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
                    suffix.update(values())
    if status in (statuses.feasible, statuses.optimal) and written.objectives:
        objective = written.objectives[0].expr
        if not config.load_solutions:
            found = loader.get_vars() if hasattr(loader, "get_vars") else loader.get_primals()
            objective = replace_expressions(objective, {id(v): x for v, x in found.items()})
        results.incumbent_objective = pyo.value(objective)


def _error(name: str, setting: str, results: Any) -> Exception:
    """Return Pyomo's exception of this name, or the RuntimeError of releases that have none."""
    if hasattr(_errors, name):
        return getattr(_errors, name)()
    ending = results.termination_condition.name
    return RuntimeError(f"The solve ended as {ending}. To get its results, set {setting}=False.")


def register(name: str) -> None:
    """Register the solver as `name` in Pyomo's new factory, and as `name`_v2 in the old one."""
    solver = type("Sparsebox", (_NewInterface,), {"answers_to": name})
    _module("common", "factory").SolverFactory.register(name, f"{name}_v2", DESCRIPTION)(solver)
