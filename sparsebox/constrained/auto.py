"""The default method for nonlinear programs: each stage takes over where the last gave up."""

from collections.abc import Callable
from functools import partial

from sparsebox.constrained.driver import Start
from sparsebox.constrained.feasibility import Feasibility
from sparsebox.constrained.kkt_point import KktPoint
from sparsebox.constrained.lagrangian import Lagrangian
from sparsebox.constrained.path_following import follow_path
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.constrained.saddles import leave_saddles
from sparsebox.constrained.shifted_interior import ShiftedInterior, ShiftedOptions
from sparsebox.core.status import Status, Stop
from sparsebox.equations import auto as equations
from sparsebox.model.hessians import DENSE_UP_TO

# The iterations without progress that end a stage. A warm start either pays at once or not at all,
# so does a polish, and the later a stage comes, the less there is left to turn to.
_WARM_STALL_LIMIT, _POLISH_STALL_LIMIT, _COLD_STALL_LIMIT, _LAST_STALL_LIMIT = 5, 20, 50, 200
_ADAPTIVE_STALL_LIMIT, _MONOTONE_STALL_LIMIT = 60, 150
_NEARLY_OPTIMAL = 1e-2  # from here on, the multipliers are worth keeping
_FEASIBLE = 1e-6  # in scaled rows: near enough for the barrier to go on from


def auto(program: Program, start: Start, options: equations.AutoOptions) -> Status:
    lagrangian = Lagrangian(program)
    if start.y is not None:  # shifts let the iteration begin on the bounds
        _shifted(program, lagrangian, start, _WARM_STALL_LIMIT)
    _follow_path(program, lagrangian, start.values, adaptive=True)
    lagrangian = Lagrangian(program, by_differences=program.n <= DENSE_UP_TO)
    if _best(program).optimality < _NEARLY_OPTIMAL:
        _shifted(program, lagrangian, _from_best(program), _POLISH_STALL_LIMIT)
    _shifted(program, lagrangian, Start(start.values, None), _COLD_STALL_LIMIT)
    if _best(program).violation > program.monitor.goal:
        values, feasible = _seek_feasibility(program, _from_best(program).values, options)
        if not feasible and program.is_infeasible(values):
            return Status.INFEASIBLE
        _follow_path(program, lagrangian, values if feasible else start.values, adaptive=False)
    else:
        _follow_path(program, lagrangian, start.values, adaptive=False)
    return _shifted(program, lagrangian, _from_best(program), _LAST_STALL_LIMIT)


def to_a_minimum(program: Program, solve: Callable[[], Status], warm: bool) -> Status:
    """`solve`, and go on if it ends on a saddle. A warm start that is a solution stays."""
    try:
        return solve()
    except Stop as stop:
        if stop.status is Status.SUCCESS and (program.monitor.nit or not warm):
            leave_saddles(
                program, partial(_follow_path, program, Lagrangian(program), adaptive=True)
            )
        raise


def _follow_path(
    program: Program, lagrangian: Lagrangian, values: Evaluation, adaptive: bool
) -> None:
    stall_limit = _ADAPTIVE_STALL_LIMIT if adaptive else _MONOTONE_STALL_LIMIT
    program.monitor.stages.run(
        "path-following", follow_path, program, lagrangian, values, adaptive, stall_limit
    )


def _shifted(program: Program, lagrangian: Lagrangian, start: Start, stall_limit: int) -> Status:
    method = ShiftedInterior(program, lagrangian, ShiftedOptions())
    return program.monitor.stages.run("shifted-interior", method.run, start, stall_limit)


def _seek_feasibility(
    program: Program, values: Evaluation, options: equations.AutoOptions
) -> tuple[Evaluation, bool]:
    fewer = equations.AutoOptions(options.costly_restarts_for(program.n))
    return Feasibility(program, values).run(lambda s, point: equations.auto(s, point, fewer))


def _best(program: Program) -> KktPoint:
    assert isinstance(program.monitor.best, KktPoint)
    return program.monitor.best


def _from_best(program: Program) -> Start:
    best = _best(program)
    return Start(program.at(best.x), program.scaled_multipliers(best.multipliers))
