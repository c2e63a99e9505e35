"""The default method for nonlinear programs: each stage takes over where the last gave up."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sparsebox.constrained.driver import Start
from sparsebox.constrained.lagrangian import Lagrangian
from sparsebox.constrained.path_following import PathFollowing
from sparsebox.constrained.point import KktPoint
from sparsebox.constrained.program import Program, Sample
from sparsebox.constrained.restoration import Feasibility
from sparsebox.constrained.saddles import leave_saddles
from sparsebox.constrained.shifted_interior import ShiftedInterior, ShiftedOptions
from sparsebox.core.status import Status, Stop
from sparsebox.equations import auto as equations
from sparsebox.model.hessians import DENSE_UP_TO
from sparsebox_kernels.vectors import max_abs

# The iterations without progress that end a stage. A warm start either pays at once or not at all,
# so does a polish, and the later a stage comes, the less there is left to turn to.
_WARM_PATIENCE, _POLISH_PATIENCE, _COLD_PATIENCE, _LAST_PATIENCE = 5, 20, 50, 200
_ADAPTIVE_PATIENCE, _MONOTONE_PATIENCE = 60, 150
_NEARLY_OPTIMAL = 1e-2  # from here on, the multipliers are worth keeping
_FEASIBLE = 1e-6  # in scaled rows: near enough for the barrier to go on from


def auto(program: Program, start: Start, options: equations.AutoOptions) -> Status:
    lagrangian = Lagrangian(program)
    if start.y is not None:  # shifts let the iteration begin on the bounds
        _shifted(program, lagrangian, start, _WARM_PATIENCE)
    _follow_path(program, lagrangian, start.sample, adaptive=True)
    lagrangian = Lagrangian(program, by_differences=program.n <= DENSE_UP_TO)
    if _best(program).optimality < _NEARLY_OPTIMAL:
        _shifted(program, lagrangian, _from_best(program), _POLISH_PATIENCE)
    _shifted(program, lagrangian, Start(start.sample, None), _COLD_PATIENCE)
    if _best(program).violation > program.monitor.goal:
        sample, feasible = _seek_feasibility(program, _from_best(program).sample, options)
        if not feasible and program.is_infeasible(sample):
            return Status.INFEASIBLE
        _follow_path(program, lagrangian, sample if feasible else start.sample, adaptive=False)
    else:
        _follow_path(program, lagrangian, start.sample, adaptive=False)
    return _shifted(program, lagrangian, _from_best(program), _LAST_PATIENCE)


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


def _follow_path(program: Program, lagrangian: Lagrangian, sample: Sample, adaptive: bool) -> None:
    method = PathFollowing(program, lagrangian, adaptive)
    patience = _ADAPTIVE_PATIENCE if adaptive else _MONOTONE_PATIENCE
    program.monitor.stages.run("path-following", method.run, sample, patience)


def _shifted(program: Program, lagrangian: Lagrangian, start: Start, patience: int) -> Status:
    method = ShiftedInterior(program, lagrangian, ShiftedOptions())
    return program.monitor.stages.run("shifted-interior", method.run, start, patience)


def _seek_feasibility(
    program: Program, sample: Sample, options: equations.AutoOptions
) -> tuple[Sample, bool]:
    system = Feasibility(program, lambda s, v: max_abs(program.rows.excess(s.c)) <= _FEASIBLE)
    v = np.append(sample.x, program.rows.project(sample.c))
    fewer = equations.AutoOptions(options.costly_restarts_for(program.n))
    found, _, feasible = system.run(lambda s, point: equations.auto(s, point, fewer), v)
    return found, feasible


def _best(program: Program) -> KktPoint:
    assert isinstance(program.monitor.best, KktPoint)
    return program.monitor.best


def _from_best(program: Program) -> Start:
    best = _best(program)
    return Start(program.at(best.x), program.scaled_multipliers(best.multipliers))
