"""The default method for nonlinear programs: each stage takes over where the last gave up."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparsebox.constrained.driver import Start
from sparsebox.constrained.feasibility import Feasibility
from sparsebox.constrained.kkt_point import KktPoint
from sparsebox.constrained.lagrangian import Lagrangian
from sparsebox.constrained.path_following.method import follow_path
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.constrained.saddles import leave_saddles
from sparsebox.constrained.shifted.method import ShiftedInterior, ShiftedOptions
from sparsebox.core.lazy import lazy
from sparsebox.core.stages import Stage
from sparsebox.core.status import Conflict, Status, Stop
from sparsebox.equations import auto as equations
from sparsebox.equations.conflicts import Tangent, conflicting_rows

# `shifted-interior` from a nearly optimal point ends after this many iterations without progress.
# The limit is short, since such a polish pays at once or not at all.
_POLISH_LIMIT = 20
# `shifted-interior` from the user's start ends after this many iterations without progress.
_COLD_LIMIT = 50
# `path-following` with adaptive mu ends after this many iterations without progress. It is the
# first stage, and also the run that leaves a saddle point.
_ADAPTIVE_LIMIT = 60
# `path-following` with monotone mu ends after this many iterations without progress. It gets longer
# than the earlier stages, since there is less left to turn to.
_MONOTONE_LIMIT = 150
# The last stage, which tells an infeasible problem from a stalled solve, ends after this many
# iterations without progress. It gets the longest, since nothing follows it.
_LAST_LIMIT = 200
# If the first stage gives up with a best KKT error below this, that point's multipliers are worth
# keeping, and the second stage warm-starts `shifted-interior` from it.
_NEARLY_OPTIMAL = 1e-2


def auto(program: Program, start: Start, options: equations.AutoOptions) -> Status:
    run_in_turn, methods = program.monitor.stages.run_in_turn, _Methods(program, start)
    run_in_turn(Stage("path-following", methods.adaptive_path))
    if not methods.is_feasible():
        _stop_at_conflict(program, start.values)
    run_in_turn(
        Stage("shifted-interior", methods.shifted_from_best, methods.is_nearly_optimal),
        Stage("shifted-interior", methods.shifted_from_start),
    )
    origin = start.values
    if not methods.is_feasible():  # Run the stages of `root` on the constraint violation alone.
        reached, feasible = _seek_feasibility(program, options)
        if not feasible and program.is_infeasible(reached):
            return Status.INFEASIBLE
        origin = reached if feasible else origin
    run_in_turn(Stage("path-following", partial(methods.monotone_path, origin)))
    if methods.is_feasible():
        return Status.STALLED
    return program.monitor.stages.run("shifted-interior", methods.diagnose)


def to_a_minimum(program: Program, solve: Callable[[], Status], warm: bool) -> Status:
    """Call `solve`, and go on if it ends on a saddle point.

    A warm start that is already a solution is left as it is.
    """
    try:
        return solve()
    except Stop as stop:
        if stop.status is Status.SUCCESS and (program.monitor.nit or not warm):
            leave_saddles(program, partial(_descend_from_saddle, program))
        raise


class _Methods:
    """The stages of `auto`.

    In those after `adaptive_path`, a small problem gets a Hessian by differences instead of BFGS.
    """

    def __init__(self, program: Program, start: Start) -> None:
        self._program, self._start = program, start

    @lazy
    def _differenced_lagrangian(self) -> Lagrangian:
        return Lagrangian(self._program, dense_differences=True)

    def adaptive_path(self) -> None:
        follow_path(self._program, Lagrangian(self._program), self._start, True, _ADAPTIVE_LIMIT)

    def is_nearly_optimal(self) -> bool:
        return _best(self._program).optimality < _NEARLY_OPTIMAL

    def is_feasible(self) -> bool:
        return _best(self._program).violation <= self._program.monitor.goal

    def shifted_from_best(self, stall_limit: int = _POLISH_LIMIT) -> Status:
        program, best = self._program, _best(self._program)
        start = Start(program.at(best.x), program.scaled_multipliers(best.multipliers))
        return self._shifted(start, stall_limit)

    def diagnose(self) -> Status:
        """Run `shifted-interior`, whose penalty leads to any nearby minimum of the violation."""
        return self.shifted_from_best(_LAST_LIMIT)

    def shifted_from_start(self) -> None:
        self._shifted(Start(self._start.values, None), _COLD_LIMIT)

    def monotone_path(self, origin: Evaluation) -> None:
        follow_path(
            self._program, self._differenced_lagrangian, Start(origin, None), False, _MONOTONE_LIMIT
        )

    def _shifted(self, start: Start, stall_limit: int) -> Status:
        method = ShiftedInterior(self._program, self._differenced_lagrangian, ShiftedOptions())
        return method.run(start, stall_limit)


def _descend_from_saddle(program: Program, values: Evaluation) -> None:
    methods = _Methods(program, Start(values, None))
    program.monitor.stages.run("path-following", methods.adaptive_path)


def _stop_at_conflict(program: Program, start: Evaluation) -> None:
    """End the solve if the linear constraints contradict each other."""
    program.monitor.check_after_stall()
    constraints, linear = program.constraints, np.zeros(start.raw_c.size, bool)
    for block in constraints.blocks:
        linear[block.rows] = block.linear if block.linear_rows is None else block.linear_rows
    tangent = Tangent(constraints.value, start.x, start.raw_c, start.raw_jacobian)
    tol = 0.0 if program.default_tol else program.monitor.goal
    rows = conflicting_rows(tangent, linear, constraints.box, program.box, tol, program.algebra)
    if rows is not None:
        raise Conflict(Status.INFEASIBLE, rows)


def _seek_feasibility(program: Program, options: equations.AutoOptions) -> tuple[Evaluation, bool]:
    fewer = equations.AutoOptions(options.costly_restarts_for(program.n))
    system = Feasibility(program, program.at(_best(program).x))
    return system.run(partial(equations.auto, options=fewer))


def _best(program: Program) -> KktPoint:
    assert isinstance(program.monitor.best, KktPoint)
    return program.monitor.best
