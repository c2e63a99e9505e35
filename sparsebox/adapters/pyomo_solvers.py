"""The solver class for Pyomo's old interface, and what it shares with that for the new one.

It is Pyomo's own class for an .nl solver, which writes the model and loads the answer, with the
start of a process replaced by a call.
"""

import itertools
import os
import sys
import time
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import pyomo.environ as pyo
from pyomo.common.collections import Bunch
from pyomo.opt.solver import SystemCallSolver
from pyomo.solvers.amplfunc_merge import amplfunc_merge
from pyomo.solvers.plugins.solvers.ASL import ASL

from sparsebox import __version__
from sparsebox.adapters.ampl import NAME, solve_file, summary
from sparsebox.adapters.command import BAD_INPUT
from sparsebox.adapters.ipopt import warn_once
from sparsebox.adapters.keywords import IPOPT_LINEAR_SOLVERS, split_pairs
from sparsebox.adapters.pyomo_conditions import transformed
from sparsebox.ampl.libraries import named_libraries
from sparsebox.linalg.solver import LinearSolver

VERSION = tuple(map(int, __version__.split(".")[:3]))
DESCRIPTION = "sparsebox, in this process"
# What WaterTAP's own solver class sends to Ipopt.
_WATERTAP_OPTIONS = {"tol": 1e-8, "constr_viol_tol": 1e-8, "nlp_scaling_method": "user-scaling"}


class _Outcome(NamedTuple):
    log: str
    nit: int | None  # None if the model or an option was refused


def solve_as(
    solver: "StandIn",
    path: str,
    options: Mapping[str, Any],
    own_libraries: Sequence[str],
    shown: bool,
) -> _Outcome:
    """Solve the file as that solver, and leave a .sol file beside it."""
    name = solver.answers_to
    kept = vars(solver).setdefault("_linear_solver", LinearSolver())

    def keywords() -> dict[str, str]:
        reads_own_file = name == "ipopt" and os.path.isfile("ipopt.opt")
        given = {"option_file_name": "ipopt.opt"} if reads_own_file else {}
        given |= split_pairs(os.environ.get(f"{name}_options", ""))
        given |= {key.removeprefix("OF_").lower(): str(value) for key, value in options.items()}
        given.pop("solver", None)  # Pyomo keeps the solver's name among the options.
        return given

    libraries = f"{named_libraries()}\n{amplfunc_merge(os.environ, *own_libraries)}"
    warn = partial(warn_once, "pyomo.solvers")
    try:
        result, _ = solve_file(
            Path(path), keywords, libraries, wants_sol=True, warn=warn, silent=not shown, kept=kept
        )
    except (ValueError, OSError) as error:
        return _Outcome(f"{NAME}: {error}", None)
    text = f"{summary(result)}\n"
    if shown:
        print(text, end="")
    return _Outcome(text, result.nit)


class StandIn:
    """A mixin for both Pyomo interfaces that answers the queries of clients that expect Ipopt."""

    answers_to = "sparsebox"

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Accept the names of Ipopt's linear solvers, though they have no effect on the choice."""
        return linear_solver.lower() in IPOPT_LINEAR_SOLVERS


class _OldInterface(StandIn, ASL):
    defaults: ClassVar[dict[str, Any]] = {}

    def __init__(self, **settings: Any) -> None:
        settings.pop("executable", None)
        super().__init__(**settings | {"type": self.answers_to})
        self._model: Any = None
        self._added: list[Any] = []
        self._metasolver, self._capabilities.integer = False, False

    def _default_executable(self) -> str:
        return sys.executable

    def _get_version(self) -> tuple[int, ...]:
        return VERSION

    def create_command_line(self, executable: str, problem_files: list[str]) -> Bunch:
        self._soln_file = self._results_file = str(Path(problem_files[0]).with_suffix(".sol"))
        return Bunch(cmd=["sparsebox", problem_files[0], "-AMPL"], log_file=self._log_file)

    def solve(self, model: Any, *rest: Any, **settings: Any) -> Any:
        """Solve the model, with its complementarity conditions transformed for the .nl file here.

        Pyomo's own handling of them fails on a block, and warns at a second solve.
        """
        with transformed(model) as self._added:
            self._model = model
            try:
                return super().solve(model, *rest, **settings)
            finally:
                self._model, self._added = None, []

    def process_output(self, rc: int) -> Any:
        """Read the .sol file, but for the components that will be gone after the solve."""
        results = super().process_output(rc)
        if self._added:
            symbols = self._model.solutions.symbol_map[self._smap_id]
            gone = {symbols.byObject.get(id(part)) for part in self._added}
            for solution, symbol in itertools.product(results.solution, gone):
                solution.variable.pop(symbol, None)
                solution.constraint.pop(symbol, None)
        return results

    def _presolve(self, *arguments: Any, **settings: Any) -> None:
        self._instance = None  # Skip ASL's own transformation of the conditions.
        SystemCallSolver._presolve(self, *arguments, **settings)

    def _execute_command(self, command: Bunch) -> tuple[int, str]:
        limit = {} if self._timelimit is None else {"max_time": self._timelimit}
        options = self.defaults | dict(self.options) | limit
        began = time.perf_counter()
        outcome = solve_as(self, command.cmd[1], options, (), self._tee)
        self._last_solve_time = time.perf_counter() - began
        return BAD_INPUT if outcome.nit is None else 0, outcome.log


def register(name: str, **attributes: Any) -> None:
    solver = type("Sparsebox", (_OldInterface,), {"answers_to": name} | attributes)
    pyo.SolverFactory.register(name, DESCRIPTION)(solver)


def register_for_watertap() -> None:
    """Replace WaterTAP's solver class, whose compiled extension for row scaling is not needed."""
    register("ipopt-watertap", answers_to="ipopt", defaults=_WATERTAP_OPTIONS)
