"""Billups's proximal perturbation: solve F + pull * (x - centre), move the centre, repeat."""

from sparsebox.complementarity.problem import Complementarity, base_of
from sparsebox.complementarity.semismooth import FischerBurmeister
from sparsebox.equations.newton import projected_newton
from sparsebox.equations.system import SystemPoint
from sparsebox_kernels.vectors import max_abs

_ROUNDS, _PULL_RISE = 20, 5  # the pull can then span fourteen orders of magnitude
_SUBPROBLEM_SOLVED = 0.01  # of its first residual: the centre needs no more accuracy
_RUN_OFF = 1e4  # times the size of the first centre


def perturb(problem: Complementarity, point: SystemPoint) -> None:
    """The centres follow -F whatever the merit function does, and so leave its local minima."""
    scale, pull = 1 / problem.row_sizes(point), 1.0
    plain = FischerBurmeister(problem, scale)
    goal, far = 0.5 * plain.lift(point).norm, _RUN_OFF * (1 + max_abs(point.z))
    for _ in range(_ROUNDS):
        system = FischerBurmeister(problem, scale, pull=pull, centre=point.z)
        first = system.lift(point)
        reached = projected_newton(system, first, goal=_SUBPROBLEM_SOLVED * first.norm)
        if reached.norm > _SUBPROBLEM_SOLVED * first.norm:
            pull *= _PULL_RISE
            continue
        point, pull = base_of(reached), pull / 2
        if max_abs(point.z) > far:
            return problem.monitor.stages.explain("the centres run off")
        if plain.lift(point).norm < goal:
            point = base_of(projected_newton(plain, plain.lift(point)))
            goal = 0.5 * plain.lift(point).norm
    problem.monitor.stages.explain(f"{_ROUNDS} rounds found no solution")
