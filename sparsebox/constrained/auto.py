"""The default method for nonlinear programs: each stage takes over where the last gave up.

To add a stage, write a method of `_Methods`, and run it at its place in `auto`.
"""

from functools import partial

import numpy as np

from sparsebox.constrained.augmented import augmented_lagrangian
from sparsebox.constrained.course import ProgramCourse, Start
from sparsebox.constrained.feasibility import Feasibility
from sparsebox.constrained.infeasibility import is_infeasible
from sparsebox.constrained.kkt_point import KktPoint
from sparsebox.constrained.lagrangian import Lagrangian
from sparsebox.constrained.path_following.method import follow_path, path_steps
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.constrained.quadratic import as_quadratic, mehrotra
from sparsebox.constrained.saddles import leave_saddles
from sparsebox.constrained.shifted.method import ShiftedInterior, ShiftedOptions
from sparsebox.core.lazy import lazy
from sparsebox.core.schedule import (
    EVALUATIONS_PER_JACOBIAN,
    LONG_SHOT,
    SLOW_PROGRESS,
    Runner,
    Steps,
    alone,
    race,
)
from sparsebox.core.status import Conflict, Status
from sparsebox.derivatives.symmetric import DENSE_ON_REQUEST_UP_TO
from sparsebox.equations import auto as equations
from sparsebox.equations.conflicts import Tangent, conflicting_rows

_STALL_LIMIT = 60  # The first stage gives up after so many iterations in a row without progress.
_SHIFTED_STALL_LIMIT = 50  # With 60, the second stage idled far longer on a large gas network.
_LATE_STALL_LIMIT = 150  # The last two stages have little left to turn to.
_FEW_ROWS = 10  # Limited memory learns the curvature of so many penalties.


def auto(program: Program, start: Start, options: equations.AutoOptions) -> Status:
    stages, methods = program.monitor.stages, _Methods(program, start)
    if start.values.has_operator:
        steps = augmented_lagrangian(program, start)
        stages.run("augmented-lagrangian", partial(alone, program.monitor, steps))
        return Status.STALLED
    if start.y is None and (expansion := as_quadratic(program, start.values)):
        stages.run("path-following", partial(mehrotra, program, expansion))
        if not methods.is_feasible():
            _stop_at_conflict(program, start.values)
    status = methods.first_path()
    if status is Status.INFEASIBLE or not methods.is_feasible():
        _stop_at_conflict(program, start.values)
    if status is Status.INFEASIBLE:
        return status
    stages.run("shifted-interior", methods.shifted_from_start)
    origin = start.values
    if not methods.is_feasible():  # Run the stages of `root` on the constraint violation alone.
        reached, feasible = _seek_feasibility(program, options)
        if not feasible and is_infeasible(program, reached):
            return Status.INFEASIBLE
        origin = reached if feasible else origin
    stages.run("path-following", partial(methods.monotone_path, origin))
    if methods.is_feasible():
        return Status.STALLED
    return stages.run("shifted-interior", methods.diagnose) or Status.STALLED


class MinimumCourse(ProgramCourse):
    takes_operators = True

    def land(self, status: Status) -> None:
        """Go on from a saddle point. A warm start that is already a solution is left as it is."""
        if status is not Status.SUCCESS or self.monitor.stages.last == "augmented-lagrangian":
            return
        if self.monitor.nit or self.warm_start is None:
            leave_saddles(self.program, partial(_descend_from_saddle, self.program))


class _Methods:
    """The stages of `auto`. After the first, a small problem gets differences instead of BFGS."""

    def __init__(self, program: Program, start: Start) -> None:
        self._program, self._start = program, start

    @lazy
    def _differenced_lagrangian(self) -> Lagrangian:
        return Lagrangian(self._program, dense_differences=True)

    def adaptive_path(self) -> Status:
        return follow_path(self._program, Lagrangian(self._program), self._start, _STALL_LIMIT)

    def first_path(self) -> Status:
        """Follow the path. Without a Hessian, a large problem gives that a rival."""
        program, start = self._program, self._start
        monitor, algebra = program.monitor, program.algebra
        is_preconditioned = algebra.has_preconditioner and not algebra.makes_inverses
        is_small = program.n <= DENSE_ON_REQUEST_UP_TO
        if program.has_exact_hessian or (is_small and not is_preconditioned):
            return monitor.stages.run("path-following", self.adaptive_path) or Status.STALLED
        lagrangian, status = Lagrangian(program), Status.STALLED

        def path() -> Steps:
            nonlocal status
            status = yield from path_steps(program, lagrangian, start, _STALL_LIMIT)

        def work() -> float:
            return monitor.linearisations + monitor.njev / EVALUATIONS_PER_JACOBIAN

        # Few rows, or rows that share no variable, add no ill-conditioning to the penalty.
        j = start.values.jacobian
        is_simple = j.shape[0] <= _FEW_ROWS or np.bincount(j.indices).max(initial=0) <= 1
        leads = is_preconditioned or (is_simple and not lagrangian.is_sparse(start.values))
        interior = Runner("path-following", path)
        rival = Runner(
            "augmented-lagrangian",
            partial(augmented_lagrangian, program, start),
            when=lambda: status is not Status.INFEASIBLE,
            handicap=lambda: 1 if leads else LONG_SHOT,
            progress=SLOW_PROGRESS,
        )
        runners = (rival, interior) if leads else (interior, rival)
        race(monitor, *runners, work=work)
        return status

    def is_feasible(self) -> bool:
        return _best(self._program).violation <= self._program.monitor.goal

    def diagnose(self) -> Status:
        """Run `shifted-interior`, whose penalty leads to any nearby minimum of the violation."""
        program, best = self._program, _best(self._program)
        start = Start(program.at(best.x), program.scaled_multipliers(best.multipliers))
        return self._shifted(start, _LATE_STALL_LIMIT)

    def shifted_from_start(self) -> None:
        self._shifted(Start(self._start.values, None), _SHIFTED_STALL_LIMIT)

    def monotone_path(self, origin: Evaluation) -> None:
        lagrangian, start = self._differenced_lagrangian, Start(origin, None)
        follow_path(self._program, lagrangian, start, _LATE_STALL_LIMIT, adaptive=False)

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
    tol = 0.0 if program.uses_default_tol else program.monitor.goal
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
