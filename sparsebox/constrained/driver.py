"""What comes before and after any method for a nonlinear program."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsebox.bounded.tolerance import DEFAULT_TOL, curvature_terms
from sparsebox.constrained.point import KktPoint
from sparsebox.constrained.program import Program, Sample
from sparsebox.core.result import Result, solved_here
from sparsebox.core.status import Status, Stop
from sparsebox.core.types import Vector
from sparsebox.equations.tolerance import noise
from sparsebox.model.arrays import describe_non_finite, finite_vector
from sparsebox_kernels.vectors import max_abs

_LARGEST_GRADIENT = 100.0  # as in Ipopt


@dataclass(frozen=True)
class Start:
    sample: Sample
    y: Vector | None  # the multipliers of a warm start


def drive(
    program: Program,
    x0: Vector,
    warm_start: Result | None,
    method: Callable[[Start], Status],
    probe_objective: bool = True,
) -> Status:
    sample = _first_sample(program, x0)
    program.set_scales(
        _objective_weight(program, sample, probe_objective), _row_weights(program, sample)
    )
    y = _warm_multipliers(program, warm_start)
    point = program.point(sample, np.zeros(sample.c.size) if y is None else y)
    monitor = program.monitor
    if program.default_tol:
        monitor.tol = DEFAULT_TOL / max(program.weight, program.row_weights.max(initial=1.0))
    monitor.begin(point)
    if warm_start is not None and solved_here(warm_start, point.optimality, rtol=0.5):
        _concede_to_rounding(program)
    monitor.check(may_succeed=program.passes(sample, point))
    if program.box.fixed.all():
        return Status.INFEASIBLE
    status = method(Start(sample, y))
    if status is Status.STALLED:
        _concede_to_rounding(program)
    return status


def _first_sample(program: Program, x0: Vector) -> Sample:
    sample = program.at(program.box.project(x0))
    if not sample.smooth:
        sample = program.inside(sample, 1e-2)
    if not sample.smooth and sample.finite:  # a kink, as of a norm at zero: step off it
        nudge = 1e-6 * np.maximum(np.abs(x0), 1) * np.random.default_rng(0).uniform(0.5, 1, x0.size)
        if (moved := program.at(program.box.interior(sample.x + nudge, 1e-6))).smooth:
            return moved
    if sample.smooth:
        return sample
    unknown, rows = np.full(x0.size, np.nan), np.full(sample.raw_c.size, np.nan)
    split = program.constraints.split
    program.monitor.begin(
        KktPoint(
            sample.x,
            sample.raw_f,
            np.nan,
            np.nan,
            np.nan,
            unknown,
            unknown,
            rows,
            program.box,
            split,
        )
    )
    detail = (
        describe_non_finite(sample.raw_f, "fun(x)")
        or describe_non_finite(sample.raw_c, "constraints(x)")
        or describe_non_finite(sample.raw_g, "jac(x)")
        or describe_non_finite(sample.raw_jacobian, "The constraints' Jacobian")
    )
    raise Stop(Status.NON_FINITE, detail)


def _objective_weight(program: Program, sample: Sample, probe: bool) -> float:
    size = max_abs(sample.raw_g)
    if size < 1e-2 and probe:  # a tiny objective, or a start near its minimum?
        terms = curvature_terms(program.objective.gradient_at, program.box, sample.x, sample.raw_g)
        size = max(size, max_abs(terms))
    return 1 / size if 0 < size < 1e-2 else _LARGEST_GRADIENT / max(size, _LARGEST_GRADIENT)


def _row_weights(program: Program, sample: Sample) -> Vector:
    jacobian = sample.raw_jacobian
    slopes = abs(jacobian).max(axis=1).toarray().ravel() if jacobian.shape[0] else np.empty(0)
    rows = program.constraints.box
    levels = [np.where(np.isfinite(side), np.abs(side), 0.0) for side in (rows.lb, rows.ub)]
    sizes = np.max([slopes, np.abs(sample.raw_c), *levels], axis=0)
    tiny = (slopes > 0) & (sizes < 1e-5)
    return np.where(tiny, 1 / sizes, _LARGEST_GRADIENT / np.maximum(slopes, _LARGEST_GRADIENT))


def _warm_multipliers(program: Program, warm_start: Result | None) -> Vector | None:
    if warm_start is None or not len(warm_start.get("multipliers", ())):
        return None
    given = np.concatenate([np.ravel(part) for part in warm_start.multipliers])
    multipliers = finite_vector(given, "warm_start.multipliers", program.row_weights.size)
    return program.scaled_multipliers(multipliers)


def _concede_to_rounding(program: Program) -> None:
    """With the default tolerance, succeed if all that is left is rounding in huge constraints."""
    best = program.monitor.best
    assert isinstance(best, KktPoint)
    if not program.default_tol or best.optimality != best.violation or program.monitor.solved:
        return
    sample = program.at(best.x)
    excess = np.abs(program.constraints.box.excess(sample.raw_c))
    within_noise = (
        excess <= np.maximum(noise(sample.raw_jacobian, best.x, 0.0), DEFAULT_TOL)
    ).all()
    if (
        within_noise
        and best.dual <= DEFAULT_TOL
        and max_abs(excess * program.row_weights) <= DEFAULT_TOL
    ):
        program.monitor.tol = best.optimality
        raise Stop(Status.SUCCESS)
