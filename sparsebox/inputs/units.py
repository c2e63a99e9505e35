"""Estimating the units of variables, constraints and objective from a point and its derivatives.

Let u_j be log10 of the unit of variable j, and r_i that of row i; the rows are the constraints
and then the objective f. After Curtis and Reid (1972), weighted least squares brings near zero

    log10 |J_ij| + u_j - r_i          for each nonzero first derivative,
    log10 |H_jk| + u_j + u_k - r_f    for each nonzero of the objective's Hessian,
    log10 level_i - r_i               for each row with a known typical value,
    log10 size_j - u_j                for each variable whose start or bounds show a size.

Huber's weights limit the pull of outliers, and the units are rounded to powers of two. The spread
is the weighted mean square of the first three kinds of misfit. See "Units" in docs/algorithms.md.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.constants import ROUNDING
from sparsebox.core.types import Indices, Matrix, Vector
from sparsebox.sparse.patterns import row_numbers
from sparsebox_kernels.sparse.equilibration import fit_logarithms

MAX_FITTED_VARIABLES = 20_000  # More variables share one unit, which costs nothing to find.
_WELL_SCALED_DECADES = 3  # Magnitudes within so many powers of ten of each other count as alike.
_MIN_SPREAD_REDUCTION = 1.0  # Separate units must lower the spread by more than this.
_MIN_UNIT_DECADES = 1.0  # Separate units that span fewer powers of ten might as well be one.
_MAX_BADLY_SCALED_FRACTION = 0.1  # A few badly scaled variables are no sign of bad units.

_HUBER_THRESHOLD = 2  # decades of misfit, beyond which a value is taken to be small by chance
_START_WEIGHT = 1.0  # The best evidence, since derivatives can be small for many other reasons.
_DERIVATIVE_WEIGHT = 0.5  # shared among one variable's derivatives
_BOUND_WEIGHT = 0.3  # of the largest finite bound, for a variable that starts at zero
_LEVEL_SHARE = 0.25  # of _DERIVATIVE_WEIGHT, since a row's level may be small by chance

_ZERO_SIZE = 1e-30  # A smaller start or bound says nothing of the unit.
# Near a minimum the gradient understates f's unit, so x counts as at least this far from one.
_CURVATURE_FRACTION = 1e-2

_REWEIGHTING_SWEEPS = 3
_MAX_CG_ITERATIONS = 100  # for each sweep
_MAX_EXPONENT = 200  # A product of a few units is still finite.


class Entries(NamedTuple):
    rows: Indices
    columns: Indices
    values: Vector

    @classmethod
    def of(cls, matrix: Matrix | None) -> "Entries":
        """The finite nonzeros. An operator, or None, has none."""
        if isinstance(matrix, np.ndarray):
            rows, columns = np.nonzero(matrix)
            values = matrix[rows, columns]
        elif isinstance(matrix, sp.csr_array):
            rows, columns, values = row_numbers(matrix.indptr), matrix.indices, matrix.data
        else:
            rows, columns, values = np.empty(0, int), np.empty(0, int), np.empty(0)
        keep = (values != 0) & np.isfinite(values)
        return cls(rows[keep], columns[keep], values[keep])


class Derivatives(NamedTuple):
    """The rows are the constraints and then the objective; `levels` has their typical values."""

    jacobian: Entries
    hessian: Entries  # of the objective alone
    levels: Vector

    @classmethod
    def of(
        cls, gradient: Vector, hessian: Matrix | None, jacobian: Matrix | None, levels: Vector
    ) -> "Derivatives":
        rows, columns, values = Entries.of(gradient[None])
        last_row = rows + levels.size, columns, values
        pairs = zip(Entries.of(jacobian), last_row, strict=True)
        stacked = Entries._make(map(np.concatenate, pairs))
        return cls(stacked, Entries.of(hessian), np.append(levels, 0.0))


def variable_units(x: Vector, box: Box, derivatives: Derivatives | None) -> Vector | None:
    """The variables' units, or None if 1 will do. Without `derivatives`, all get the same."""
    logs, weights = _sizes(x, box)
    common = _median(logs[weights > 0])
    if derivatives is not None and not _look_ordinary(derivatives, logs, weights):
        fit = _LogFit(derivatives, logs, weights)
        spread = fit.solve(common, own_units=False)[1]
        if spread > _MIN_SPREAD_REDUCTION or abs(common) > _WELL_SCALED_DECADES:
            own, own_spread = fit.solve(common, own_units=True)
            if spread > own_spread + _MIN_SPREAD_REDUCTION and np.ptp(own) > _MIN_UNIT_DECADES:
                return power_of_two(10**own)
            common = _median(own)
    if abs(common) <= _WELL_SCALED_DECADES or not weights.any():
        return None
    agreed = np.ptp(np.percentile(logs[weights > 0], [25, 75])) <= _WELL_SCALED_DECADES
    return power_of_two(np.full(x.size, 10**common)) if agreed else None


def row_units(derivatives: Derivatives, units: Vector) -> Vector:
    """Return each row's unit: the largest change from a unit move of a variable, else its level."""
    (rows, columns, slopes), (left, right, curvatures), levels = derivatives
    largest = np.zeros(levels.size)
    np.maximum.at(largest, rows, np.abs(slopes) * units[columns])
    curvature = (np.abs(curvatures) * units[left] * units[right]).max(initial=0.0)
    largest[-1] = max(largest[-1], _CURVATURE_FRACTION * curvature)
    return np.where(largest > 0, largest, np.where(levels > ROUNDING, levels, 1.0))


def are_ordinary(units: Vector) -> bool:
    return bool((np.abs(np.log10(units)) <= _WELL_SCALED_DECADES).all())


def power_of_two(values: Vector) -> Vector:
    """Round to powers of two. Scaling by them is exact, so bounds stay where they are."""
    return np.exp2(np.round(np.log2(values)).clip(-_MAX_EXPONENT, _MAX_EXPONENT))


def _look_ordinary(derivatives: Derivatives, logs: Vector, weights: Vector) -> bool:
    """Whether nearly every variable has a size near 1, and a significant entry in some row.

    Small entries beside large ones, such as a time step, are then no sign of bad units.
    """
    (rows, columns, slopes), (left, right, curvatures), levels = derivatives
    rows, columns = np.append(rows, np.full_like(left, levels.size - 1)), np.append(columns, right)
    entries = np.abs(np.append(slopes, curvatures))
    largest, shares = np.zeros(levels.size), np.zeros(logs.size)
    np.maximum.at(largest, rows, entries)
    np.maximum.at(shares, columns, entries / largest[rows])
    badly_scaled = (shares > 0) & (shares < 10.0**-_WELL_SCALED_DECADES)
    badly_scaled |= (weights > 0) & (np.abs(logs) > _WELL_SCALED_DECADES)
    return int(np.count_nonzero(badly_scaled)) / badly_scaled.size < _MAX_BADLY_SCALED_FRACTION


def _sizes(x: Vector, box: Box) -> tuple[Vector, Vector]:
    """Return log10 of each variable's size, from x or else its bounds, and its weight."""
    magnitudes = np.abs(x)
    # A start such as sin(pi) is zero but for rounding, and says nothing of the variable's size.
    started = magnitudes > ROUNDING * _median(magnitudes[x != 0])
    size = np.where(started, magnitudes, box.largest_finite_bounds())
    known = (size > _ZERO_SIZE) & ~box.fixed
    weights = np.where(started, _START_WEIGHT, _BOUND_WEIGHT)
    return np.log10(np.where(known, size, 1.0)), np.where(known, weights, 0.0)


def _median(values: Vector) -> float:
    """The median, or 0 of no values. On a short vector, `np.median` takes ten times as long."""
    if not values.size:
        return 0.0
    ordered = np.sort(values)
    return float(ordered[(values.size - 1) // 2] + ordered[values.size // 2]) / 2


class _LogFit:
    """Robust least squares for the logarithms of the units of the n variables and the m rows."""

    def __init__(self, derivatives: Derivatives, logs: Vector, weights: Vector) -> None:
        n, m = logs.size, derivatives.levels.size
        (rows, columns, slopes), (left, right, curvatures), _ = derivatives
        valued = np.flatnonzero(derivatives.levels)
        none = n + m  # An extra unknown, which stays zero, fills the terms that a datum lacks.
        blocks: list[tuple[Any, Any, Any]] = [
            (columns, none, n + rows),
            (right, left, n + m - 1),
            (none, none, n + valued),
            (none, none, np.arange(n)),
        ]
        self._terms = np.hstack([np.broadcast_arrays(*block) for block in blocks]).astype(np.int32)
        values = np.concatenate([slopes, curvatures, derivatives.levels[valued]])
        self._logs = np.append(np.log10(np.abs(values)), logs)
        # A variable known only by f's gradient gets no weight: that entry may be small by chance.
        owners, informed = np.append(columns, right), weights > 0
        informed[columns[rows < m - 1]] = informed[right] = True
        shares = informed[owners] / np.bincount(owners, minlength=n)[owners]
        shares = np.append(shares, np.full(valued.size, _LEVEL_SHARE))
        self._spread_weights = _DERIVATIVE_WEIGHT * shares
        self._weights = np.append(self._spread_weights, weights)
        self._n, self._unknowns = n, n + m + 1

    def solve(self, common: float, own_units: bool) -> tuple[Vector, float]:
        """Return log10 of the variables' units, and the mean square misfit of the derivatives."""
        u, free = np.full(self._unknowns, common), np.ones(self._unknowns)
        u[-1] = free[-1] = 0.0
        free[: self._n] = own_units
        weights = self._weights
        for _ in range(_REWEIGHTING_SWEEPS):
            misfit = fit_logarithms(self._terms, self._logs, weights, free, _MAX_CG_ITERATIONS, u)
            floored = np.maximum(np.abs(misfit), _HUBER_THRESHOLD)
            weights = self._weights * _HUBER_THRESHOLD / floored
        squares = misfit[: self._spread_weights.size] ** 2
        spread = np.sum(self._spread_weights * squares) / (self._spread_weights.sum() or 1.0)
        return u[: self._n], float(spread)
