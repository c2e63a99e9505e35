"""The start of a nonlinear program: its first point, its units and its scaling."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from sparsebox.constrained.kkt_point import KktPoint, in_units
from sparsebox.constrained.program import Evaluation, Program
from sparsebox.core.arrays import describe_non_finite, finite_vector
from sparsebox.core.constants import BOUND_PUSH
from sparsebox.core.driver import Course
from sparsebox.core.parts import OfValues
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.core.status import Status, Stop
from sparsebox.core.types import Vector
from sparsebox.core.verdict import Verdict
from sparsebox.inputs.rescaled import RescaledConstraints, RescaledObjective, Units, rescaled_box
from sparsebox.inputs.units import (
    MAX_FITTED_VARIABLES,
    Derivatives,
    are_ordinary,
    power_of_two,
    row_units,
    variable_units,
)
from sparsebox.verdict.certificate import MINIMUM_RTOL, Scales
from sparsebox.verdict.judge import Judge
from sparsebox.verdict.probes import Probes
from sparsebox_kernels.sparse.csr import row_maxima
from sparsebox_kernels.vectors import max_abs

_MAX_GRADIENT = 100.0  # A function that is steeper at the start is scaled down, as in Ipopt.
_TINY_GRADIENT = 1e-2  # A flatter f is scaled up, or the first barrier term would outweigh it.
_TARGET_GRADIENT = 10  # After a change of units. It is between those limits, so needs no weight.
_TINY_ROW = 1e-5  # A smaller row is scaled up, or the tolerance would hardly see its violation.
_EXPONENT_BIN = 4  # Sizes whose binary exponents share a bin this wide need no new units.
_PERTURBATION = 1e-6  # The relative step off a kink: tiny, but well above rounding.


@dataclass(frozen=True)
class Start:
    values: Evaluation
    y: Vector | None  # the multipliers of a warm start


class _LastUnits(OfValues):
    bins: object = None  # the sizes of the problem for which they were chosen
    units: Units | None = None


@dataclass
class ProgramCourse(Course):
    program: Program
    sizes: Sizes
    warm_start: Result | None = None
    takes_operators = False
    warm_rtol = 0.5  # The scales, and so the optimality, depend on the start.

    def __post_init__(self) -> None:
        self.monitor = self.program.monitor

    def default_verdict(self) -> Verdict:
        return Judge(MINIMUM_RTOL, self.program.certify)

    def first_point(self) -> tuple[KktPoint, str]:
        program, values = self.program, _first_values(self.program, self.sizes.start)
        program.scales = Scales(program.box.project(self.sizes.x0), self.sizes.typical)
        if not values.smooth:
            return _without_derivatives(program, values), _fault(values)
        if values.has_operator and not self.takes_operators:
            raise ValueError(
                f"With this method, a constraint Jacobian of shape {values.raw_jacobian.shape} "
                "must be a sparse matrix, not an operator. Use method='auto', or give jac as a "
                "matrix, or its pattern as finite_diff_jac_sparsity."
            )
        self._multipliers = _warm_multipliers(self.warm_start, values.raw_c.size)
        self._start, point = _start(program, values, self._multipliers)
        return point, ""

    def prepare(self, point: KktPoint) -> Start:
        program, values, multipliers = self.program, self._start.values, self._multipliers
        self.monitor.check()
        if program.box.fixed.all():
            raise Stop(Status.INFEASIBLE, "The bounds fix every variable, so free some of them.")
        if values.has_operator:  # Its entries are unknown, and its method finds its own scales.
            return self._start
        if (units := _kept_units(program, values, self.sizes, multipliers is not None)) is None:
            return self._start
        for_user = partial(in_units, units, (program.box, program.constraints.box))
        _rescale(program, self.sizes, units)
        if multipliers is not None:
            multipliers = multipliers * units.rows / units.objective
        start, point = _start(program, program.at(values.x / units.x), multipliers)
        least_factor = min((units.x / units.objective).min(), 1 / units.rows.max(initial=1.0))
        self.monitor.change_units(point, for_user, least_factor)
        return start


def _start(
    program: Program, values: Evaluation, multipliers: Vector | None
) -> tuple[Start, KktPoint]:
    program.set_scales(_objective_weight(program, values), _row_weights(program, values))
    if multipliers is None:
        return Start(values, None), program.point(values, np.zeros(values.c.size))
    y = program.scaled_multipliers(multipliers)
    return Start(values, y), program.point(values, y)


def _kept_units(program: Program, values: Evaluation, sizes: Sizes, warm: bool) -> Units | None:
    """A warm start takes the units of the solve before, if x and the slopes are of like size."""
    if not warm or sizes.units is not None:
        return _units(program, values, sizes)
    largest = map(max_abs, (values.x, values.raw_g, values.raw_jacobian.data))
    bins = values.raw_jacobian.shape, [math.frexp(size)[1] // _EXPONENT_BIN for size in largest]
    if (last := program.monitor.parts.of(_LastUnits)).bins != bins:
        last.bins, last.units = bins, _units(program, values, sizes)
    return last.units


def _units(program: Program, values: Evaluation, sizes: Sizes) -> Units | None:
    """Choose units for x, the constraints and f. Return None if the problem's own will do."""
    objective, small = program.objective, program.n <= MAX_FITTED_VARIABLES
    is_formed = objective.second.exact and not objective.has_root
    hessian = objective.hessian(values.x, values.raw_g) if is_formed else None
    levels = _levels(program, values)
    derivatives = Derivatives.of(values.raw_g, hessian, values.raw_jacobian, levels)
    if sizes.units is not None:
        units: Vector | None = power_of_two(sizes.units)
    else:
        units = variable_units(values.x, program.box, derivatives if small else None)
    x_units = np.ones(program.n) if units is None else units
    rows = row_units(derivatives, x_units)  # The last is the objective's.
    if hessian is None and rows[-1] < _TINY_GRADIENT:
        rows[-1] = max(rows[-1], max_abs(x_units * _nearby_slopes(program, values, x_units)))
    if units is None and are_ordinary(rows):
        return None
    # If x keeps its units, only the rows with very large or small derivatives are rescaled.
    slopes = np.clip(rows, 1.0, _MAX_GRADIENT) if units is None else _TARGET_GRADIENT
    rows = power_of_two(rows / slopes)
    return Units(x_units, rows[:-1], float(rows[-1]))


def _rescale(program: Program, sizes: Sizes, units: Units) -> None:
    sizes.units, program.scales = units.x, program.scales.rescaled(units.x)
    program.algebra.units = units.x
    program.objective = RescaledObjective(program.objective, units)
    program.constraints = RescaledConstraints(program.constraints, units)
    program.box = rescaled_box(program.box, units.x)


def _first_values(program: Program, x0: Vector) -> Evaluation:
    values = program.at(program.box.project(x0))
    exact = all(block.exact for block in program.constraints.blocks)
    if program.objective.differenced or not (exact and values.finite):
        program.monitor.keep_partial_start(_without_derivatives(program, values))
    if not values.smooth:
        values = program.inside(values, BOUND_PUSH)
    # The start is on a kink, such as that of a norm at zero, so step off it.
    if not values.smooth and values.finite:
        shares = np.random.default_rng(0).uniform(0.5, 1, x0.size)
        nudge = _PERTURBATION * np.maximum(np.abs(x0), 1) * shares
        if (moved := program.at(program.box.interior(values.x + nudge, _PERTURBATION))).smooth:
            return moved
    return values


def _fault(values: Evaluation) -> str:
    return (
        describe_non_finite(values.raw_f, "fun(x)")
        or describe_non_finite(values.raw_c, "constraints(x)")
        or describe_non_finite(values.raw_g, "jac(x)")
        or describe_non_finite(values.raw_jacobian, "The constraints' Jacobian")
    )


def _without_derivatives(program: Program, values: Evaluation) -> KktPoint:
    x, f, c, constraints = values.x, values.raw_f, values.raw_c, program.constraints
    violation = max_abs(constraints.box.excess(c))
    g, y = np.full(x.size, np.nan), np.full(c.size, np.nan)
    return KktPoint(x, f, np.nan, violation, c, g, g, y, program.box, constraints.split, None)


def _objective_weight(program: Program, values: Evaluation) -> float:
    size = max_abs(values.raw_g)
    if size < _TINY_GRADIENT:
        size = max(size, max_abs(_nearby_slopes(program, values, 1.0)))
    if 0 < size < _TINY_GRADIENT:
        return 1 / size
    return _MAX_GRADIENT / max(size, _MAX_GRADIENT)


def _nearby_slopes(program: Program, values: Evaluation, units: Vector | float) -> Vector:
    """The gradient's size about a unit from the start, which may be near a minimum of f."""
    if program.keeps_feasible:
        return values.raw_g
    probes = Probes(program.objective.gradient_at, program.box, values.x, values.raw_g)
    *_, effects = probes.effects(np.maximum(np.abs(values.x), units), MINIMUM_RTOL)
    return effects / MINIMUM_RTOL


def _row_weights(program: Program, values: Evaluation) -> Vector:
    if values.has_operator:
        return np.ones(values.raw_c.size)
    jacobian, slopes = values.raw_jacobian, np.empty(values.raw_c.size)
    row_maxima(jacobian.indptr, jacobian.data, slopes)
    weights = _MAX_GRADIENT / np.maximum(slopes, _MAX_GRADIENT)
    if not np.count_nonzero(slopes < _TINY_ROW):
        return weights
    sizes = np.maximum(slopes, _levels(program, values))
    tiny = (slopes > 0) & (sizes < _TINY_ROW)
    return np.where(tiny, 1 / sizes, weights)


def _levels(program: Program, values: Evaluation) -> Vector:
    """The largest magnitude among each row's value and finite bounds."""
    rows = program.constraints.box
    return np.maximum(np.abs(values.raw_c), rows.largest_finite_bounds())


def _warm_multipliers(warm_start: Result | None, count: int) -> Vector | None:
    if warm_start is None or not len(warm_start.get("multipliers", ())):
        return None
    given = np.concatenate([np.ravel(part) for part in warm_start.multipliers])
    if np.isnan(given).all():  # That solve ended before it had any.
        return None
    return finite_vector(given, "warm_start.multipliers", count)
