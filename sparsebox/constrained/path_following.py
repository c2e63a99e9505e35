"""A primal-dual barrier method with a filter search: the main stage of `auto`.

It follows Waechter and Biegler 2006, and chooses mu by Mehrotra's rule while steps go well.
"""

import math

from sparsebox.constrained.barrier import Barrier, Iterate, Primal, lagrangian_slopes
from sparsebox.constrained.barrier_directions import Directions
from sparsebox.constrained.barrier_restoration import ENOUGH, Restoration
from sparsebox.constrained.barrier_start import first_iterate, with_multipliers
from sparsebox.constrained.filter import FilterStagnation
from sparsebox.constrained.filter_search import Step, filter_search
from sparsebox.constrained.kkt import KktSystem
from sparsebox.constrained.lagrangian import Lagrangian
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.constrained.subproblem import NEGLIGIBLE, Subproblem
from sparsebox.core.stages import NO_STEP
from sparsebox.linalg.backend import Singular
from sparsebox_kernels.vectors import max_abs

_CRAWL, _CRAWLS = 1e-2, 3  # more steps this short in a row will not reach the constraints
_CRAMPED = 0.1  # a step that the bounds cut to this shows an iterate too near them


def follow_path(
    program: Program, lagrangian: Lagrangian, start: Evaluation, adaptive: bool, stall_limit: int
) -> None:
    """Iterate until `stall_limit` iterations in a row bring little, or no step is found."""
    barrier, kkt, monitor = Barrier(program), KktSystem(program), program.monitor
    at, mu = first_iterate(barrier, kkt, lagrangian, start, spread=adaptive)
    subproblem = Subproblem(barrier, mu, at.primal.violation)
    stagnation, went_well, crawls = FilterStagnation(stall_limit, program.goal), True, 0
    while not stagnation.detected:
        predict = adaptive and went_well
        if crawls <= _CRAWLS and (step := _newton_step(subproblem, kkt, lagrangian, at, predict)):
            monitor.describe(step=step.length, mu=subproblem.mu, shift=kkt.correction.shift)
            slow = _is_slow(at.primal, step.trial, program.goal)
            w = barrier.moved_multipliers(at, step.direction, step.trial, subproblem.mu)
            at = Iterate(step.trial, at.y + step.length * step.direction.y, w)
            crawls = crawls + 1 if slow and step.length < _CRAWL else 0
            went_well = went_well if step.corrected else step.length == step.longest
            if slow and step.longest < _CRAMPED:
                subproblem.raise_mu()
                went_well = False
            optimality = program.step(at.primal.values, at.y).optimality
            del step  # its direction would be held through the next factorisation
        elif restored := _restore(subproblem, kkt, lagrangian, at.primal):
            at = with_multipliers(barrier, kkt, lagrangian, restored, subproblem.mu)
            optimality, went_well, crawls = math.inf, False, 0
        else:
            stuck = at.primal.violation > program.goal
            return monitor.stages.explain("the violation stays" if stuck else NO_STEP)
        stagnation.record(at.primal.violation, at.primal.values.f, optimality)


def _newton_step(
    subproblem: Subproblem, kkt: KktSystem, lagrangian: Lagrangian, at: Iterate, predict: bool
) -> Step | None:
    subproblem.lower_mu_if_solved(at, slopes := lagrangian_slopes(at))
    hessian = lagrangian.at(at.primal.values, at.y)
    try:
        directions = Directions(subproblem, kkt, hessian, at, slopes, predict)
        return filter_search(subproblem, directions, at, directions.corrected())
    except Singular:
        return None


def _is_slow(before: Primal, after: Primal, feasible: float) -> bool:
    """Whether a step brought the constraints little nearer to holding."""
    hardly_lower = after.violation > ENOUGH * before.violation
    return hardly_lower and max_abs(before.residual) > feasible


def _restore(
    subproblem: Subproblem, kkt: KktSystem, lagrangian: Lagrangian, start: Primal
) -> Primal | None:
    """Cut the violation until the filter lets the method go on."""
    barrier, mu = subproblem.barrier, subproblem.mu
    if max_abs(start.residual) <= NEGLIGIBLE * barrier.program.goal:
        return None
    barrier.program.monitor.note("restoring feasibility")
    subproblem.filter.forbid(*barrier.measures(start, mu))

    def enough(at: Primal) -> bool:
        lower = at.violation <= ENOUGH * start.violation
        return lower and subproblem.filter.allows(*barrier.measures(at, mu))

    return Restoration(barrier, kkt, lagrangian.zero(start.values)).run(start, mu, enough)
