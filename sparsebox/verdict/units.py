"""Estimating the units of variables, constraints and objective from a point and its derivatives."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsebox.core.box import Box
from sparsebox.core.types import Indices, Matrix, Vector
from sparsebox.sparse.patterns import row_numbers
from sparsebox.verdict.judge import ROUNDING
from sparsebox_kernels.sparse.equilibration import fit_logarithms

MOST_FITTED = 20_000  # variables; those of a larger model share one unit, which costs nothing

# In powers of ten.
_ORDINARY = 3  # the methods cope with units this far from 1
_CLEAR_GAIN = 1.0  # in the derivatives' mean square spread, before variables get units of their own
_FEW = 0.1  # the share of variables, not a power, that may be odd in a well scaled model
_OUTLIER = 2  # a datum further than this from the fit is a small value, not a small unit

# The start says most of a variable's size, since derivatives vanish for many other reasons.
_START_WEIGHT, _DERIVATIVE_WEIGHT, _BOUND_WEIGHT = 1.0, 0.5, 0.3
_LEVEL_SHARE = 0.25  # a row's value is one datum, and may be small by chance
_NOTHING = 1e-30  # a start or bound below this stands for zero
_NEAR_MINIMUM = 1e-2  # units from it, the gradient still shows the objective's unit
_SWEEPS, _STEPS = 3, 100  # of reweighting, and of conjugate gradients in each
_LARGEST_POWER = 200  # of two, so that a product of a few units is still finite


class Entries(NamedTuple):
    rows: Indices
    columns: Indices
    values: Vector

    @classmethod
    def of(cls, matrix: Matrix | None) -> "Entries":
        """The finite nonzeros; none of an operator."""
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
    hessian: Entries  # of the objective
    levels: Vector

    @classmethod
    def of(
        cls, gradient: Vector, hessian: Matrix | None, jacobian: Matrix | None, levels: Vector
    ) -> "Derivatives":
        first, last = Entries.of(jacobian), Entries.of(gradient[None])
        last = last._replace(rows=last.rows + levels.size)
        stacked = Entries._make(np.append(a, b) for a, b in zip(first, last, strict=True))
        return cls(stacked, Entries.of(hessian), np.append(levels, 0.0))


def variable_units(x: Vector, box: Box, derivatives: Derivatives | None) -> Vector | None:
    """Powers of two; None if units of 1 will do. Without derivatives all get the same.

    They minimise the spread of the scaled derivatives' logarithms, as in Curtis and Reid 1972,
    while staying near the sizes of x and its bounds. So they follow any change of units.
    """
    logs, weights = _sizes(x, box)
    common = float(np.median(logs[weights > 0])) if weights.any() else 0.0
    if derivatives is not None and not _look_ordinary(derivatives, logs, weights):
        fit = _LogFit(derivatives, logs, weights)
        spread = fit.solve(common, own_units=False)[1]
        if spread > _CLEAR_GAIN or abs(common) > _ORDINARY:
            own, own_spread = fit.solve(common, own_units=True)
            if spread > own_spread + _CLEAR_GAIN and np.ptp(own) > _CLEAR_GAIN:
                return power_of_two(10**own)
            common = float(np.median(own))
    if abs(common) <= _ORDINARY or not weights.any():
        return None
    agreed = np.ptp(np.percentile(logs[weights > 0], [25, 75])) <= _ORDINARY
    return power_of_two(np.full(x.size, 10**common)) if agreed else None


def row_units(derivatives: Derivatives, units: Vector) -> Vector:
    """The largest change that a move of one unit makes in each row, or else the row's level."""
    (rows, columns, slopes), (left, right, bends), levels = derivatives
    largest = np.zeros(levels.size)
    np.maximum.at(largest, rows, np.abs(slopes) * units[columns])
    curvature = (np.abs(bends) * units[left] * units[right]).max(initial=0.0)
    largest[-1] = max(largest[-1], _NEAR_MINIMUM * curvature)
    return np.where(largest > 0, largest, np.where(levels > ROUNDING, levels, 1.0))


def are_ordinary(units: Vector) -> bool:
    return bool((np.abs(np.log10(units)) <= _ORDINARY).all())


def power_of_two(values: Vector) -> Vector:
    """Scaling by these is exact, so bounds stay where they are."""
    return np.exp2(np.round(np.log2(values)).clip(-_LARGEST_POWER, _LARGEST_POWER))


def _look_ordinary(derivatives: Derivatives, logs: Vector, weights: Vector) -> bool:
    """Whether nearly every variable has a fair size, and a fair share in some row.

    Small entries beside large ones, such as a time step, are then no sign of bad units.
    """
    (rows, columns, slopes), (left, right, bends), levels = derivatives
    rows, columns = np.append(rows, np.full_like(left, levels.size - 1)), np.append(columns, right)
    entries = np.abs(np.append(slopes, bends))
    largest, shares = np.zeros(levels.size), np.zeros(logs.size)
    np.maximum.at(largest, rows, entries)
    np.maximum.at(shares, columns, entries / largest[rows])
    unfair = (shares > 0) & (shares < 10.0**-_ORDINARY)
    unfair |= (weights > 0) & (np.abs(logs) > _ORDINARY)
    return bool(unfair.mean() < _FEW)


def _sizes(x: Vector, box: Box) -> tuple[Vector, Vector]:
    """The logarithm of what x, or else its bounds, say of each variable's size, and its weight."""
    bounds = np.abs([box.lb, box.ub])
    bound = np.where(bounds < np.inf, bounds, 0.0).max(axis=0)
    # A start such as sin(pi) is a rounded zero, and no size.
    started = np.abs(x) > (ROUNDING * np.median(np.abs(x[x != 0])) if x.any() else 0.0)
    size = np.where(started, np.abs(x), bound)
    known = size > _NOTHING
    weights = np.where(started, _START_WEIGHT, _BOUND_WEIGHT)
    return np.log10(np.where(known, size, 1.0)), np.where(known, weights, 0.0)


class _LogFit:
    """Robust least squares for the logarithms of the units of the n variables and the m rows."""

    def __init__(self, derivatives: Derivatives, logs: Vector, weights: Vector) -> None:
        n, m = logs.size, derivatives.levels.size
        (rows, columns, slopes), (left, right, bends) = derivatives.jacobian, derivatives.hessian
        (valued,), none = np.nonzero(derivatives.levels), n + m  # the last unknown stays at zero
        blocks: list[tuple[Any, Any, Any]] = [
            (columns, none, n + rows),
            (right, left, n + m - 1),
            (none, none, n + valued),
            (none, none, np.arange(n)),
        ]
        self._terms = np.hstack([np.broadcast_arrays(*block) for block in blocks]).astype(np.int32)
        values = np.concatenate([slopes, bends, derivatives.levels[valued]])
        self._logs, self._n = np.append(np.log10(np.abs(values)), logs), n
        # One entry of the objective's gradient alone may be small by chance.
        owners, informed = np.append(columns, right), weights > 0
        informed[columns[rows < m - 1]] = informed[right] = True
        shares = informed[owners] / np.bincount(owners, minlength=n)[owners]
        self._judged = _DERIVATIVE_WEIGHT * np.append(shares, np.full(valued.size, _LEVEL_SHARE))
        self._weights, self._unknowns = np.append(self._judged, weights), n + m + 1

    def solve(self, common: float, own_units: bool) -> tuple[Vector, float]:
        """The variables' logarithms, and the mean square misfit of the derivatives."""
        u, free = np.full(self._unknowns, common), np.ones(self._unknowns)
        u[-1], free[-1], free[: self._n], weights = 0.0, 0.0, own_units, self._weights
        for _ in range(_SWEEPS):
            misfit = fit_logarithms(self._terms, self._logs, weights, free, _STEPS, u)
            weights = self._weights * _OUTLIER / np.maximum(np.abs(misfit), _OUTLIER)  # Huber's
        squares = misfit[: self._judged.size] ** 2
        return u[: self._n], float(np.sum(self._judged * squares) / (self._judged.sum() or 1.0))
