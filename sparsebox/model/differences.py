"""Finite differences that never leave the box."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.types import EPS, Dense, Indices, Vector
from sparsebox.model.arrays import real_array
from sparsebox.model.box import Box
from sparsebox.model.matrices import NoTranspose, operator
from sparsebox.model.patterns import Pattern
from sparsebox_kernels.colouring import colour_columns
from sparsebox_kernels.vectors import all_finite, max_abs

# A change smaller than this, relative to the value, has fewer than three correct digits.
_RESOLVED = 1e3 * EPS


class Differences:
    """Estimates the Jacobian of `evaluate`. A fixed variable gets a zero column."""

    def __init__(
        self, evaluate: Callable[[Vector], Vector], box: Box, x0: Vector, central: bool = False
    ) -> None:
        self._evaluate, self._box, self.central = evaluate, box, central
        self._start_size = np.where(x0 == 0, np.inf, np.abs(x0))

    def steps(self, x: Vector) -> Vector:
        """The usual relative steps, cut where a small start or a narrow box shows small units."""
        size = np.abs(x)
        usual = EPS ** (1 / 3 if self.central else 1 / 2) * np.maximum(size, 1.0)
        unit = np.minimum(self._start_size, self._box.ub - self._box.lb)
        return np.minimum(usual, 1e-4 * np.maximum(size, unit))

    def dense(self, x: Vector, f: Vector) -> Dense:
        jacobian, steps, every_row = np.zeros((f.size, x.size)), self.steps(x), np.arange(f.size)
        owners = np.zeros_like(every_row)
        for j in np.flatnonzero(~self._box.fixed):
            jacobian[:, j] = self._estimate(x, f, steps, np.array([j]), every_row, owners)
        return jacobian

    def sparse(self, x: Vector, f: Vector, colouring: "Colouring") -> sp.csr_array:
        data, steps = np.zeros(colouring.pattern.nnz), self.steps(x)
        for columns, positions, rows, owners in colouring.groups:
            data[positions] = self._estimate(x, f, steps, columns, rows, owners)
        return colouring.pattern.matrix(data)

    def operator(self, x: Vector, f: Vector) -> LinearOperator:
        """Products by directional differences, for a Jacobian too big to form."""
        steps = np.where(self._box.fixed, np.inf, self.steps(x))
        steps = np.minimum(steps, np.where(self._box.fixed, np.inf, self._room(x) / 2))

        def product(v: Vector) -> Vector:
            v = np.where(self._box.fixed, 0.0, v)
            result, size = np.zeros(f.size), max_abs(v / steps)
            if not 0 < size < np.inf:
                return result * size
            ahead = x + v / size
            fits = (self._box.lb <= ahead) & (ahead <= self._box.ub)
            for part, length in ((v * fits, 1 / size), (v * ~fits, -1 / size)):
                if part.any():
                    result += (self._evaluate(self._box.project(x + length * part)) - f) / length
            return result

        def transposed(_: Vector) -> NoReturn:
            raise NoTranspose("This method needs jac or jac_sparsity for a problem of this size.")

        return operator((f.size, x.size), product, transposed)

    def _room(self, x: Vector) -> Vector:
        return np.maximum(self._box.ub - x, x - self._box.lb)

    def _estimate(
        self, x: Vector, f: Vector, steps: Vector, columns: Any, rows: Any, owners: Any
    ) -> Vector:
        """The entries (rows[k], columns[owners[k]]), where no row appears twice."""
        h = steps[columns]
        slopes, moved = self._slopes(x, f, h, columns, rows, owners)
        if (unknown := self._start_size[columns] == np.inf).any():
            # From zero nothing tells the units, until a usual step changes F out of all proportion.
            excess = np.abs(slopes * moved[owners]) > (0.1 * max_abs(f) or np.inf)
            tiny = unknown & (x[columns] == 0) & (np.bincount(owners, excess, columns.size) > 0)
            if tiny.any():
                self._start_size[columns[tiny]], h = h[tiny], np.where(tiny, 1e-4 * h, h)
                slopes, moved = self._slopes(x, f, h, columns, rows, owners)
        for _ in range(2):  # lengthen the steps whose whole effect was lost in rounding
            resolved = np.abs(slopes * moved[owners]) > _RESOLVED * np.abs(f[rows])
            lost = np.bincount(owners, resolved, columns.size) == 0
            if not lost.any():
                break
            h = np.where(lost, np.maximum(1e4 * h, EPS**0.5), h)
            longer, moved = self._slopes(x, f, h, columns, rows, owners)
            # A slope that grows with the step is curvature, not a derivative found.
            better = np.isfinite(longer) & ((slopes == 0) | (np.abs(longer) < 1e2 * np.abs(slopes)))
            slopes = np.where(better, longer, slopes)
        return slopes

    def _slopes(
        self, x: Vector, f: Vector, h: Vector, columns: Any, rows: Any, owners: Any
    ) -> tuple[Vector, Vector]:
        here, lb, ub = x[columns], self._box.lb[columns], self._box.ub[columns]
        above, below = ub - here, here - lb

        def probe(step: Vector) -> tuple[Vector, Vector]:
            trial = x.copy()
            trial[columns] = np.clip(here + step, lb, ub)
            moved = trial[columns] - here
            return (self._evaluate(trial)[rows] - f[rows]) / moved[owners], moved

        # Go at most half way to a bound: the function may be undefined on it.
        up, down = np.minimum(h, above / 2), -np.minimum(h, below / 2)
        first, other = np.where(up >= -down, up, down), np.where(up >= -down, down, up)
        slopes, moved = probe(first)
        if not all_finite(slopes):
            opposite, _ = probe(other)
            return np.where(np.isfinite(slopes), slopes, opposite), moved
        if self.central:
            second, b = probe(np.where(other == -first, other, first / 2))
            a, b = moved[owners], b[owners]
            extrapolated = (b * slopes - a * second) / (b - a)
            slopes = np.where(np.isfinite(extrapolated), extrapolated, slopes)
        return slopes, moved


class Colouring:
    """The free columns of a pattern, in groups that share no row."""

    def __init__(self, pattern: Pattern, box: Box) -> None:
        self.pattern = pattern
        colours, count = _colour(pattern)
        colours[box.fixed] = count
        owner = np.empty(box.size, np.int32)
        self.groups = []
        entries = _members(colours[pattern.indices], count)
        for columns, positions in zip(_members(colours, count), entries, strict=True):
            if positions.size:
                owner[columns] = np.arange(columns.size)
                rows, owners = pattern.rows[positions], owner[pattern.indices[positions]]
                self.groups.append((columns, positions, rows, owners))


def read_sparsity(sparsity: Any, shape: tuple[int, int], name: str) -> Pattern:
    """The stored entries of a sparse matrix, or the nonzeros of a dense one."""
    marks = sp.coo_array(sparsity if sp.issparse(sparsity) else real_array(sparsity, name))
    if marks.shape != shape:
        raise ValueError(f"{name} has shape {marks.shape} where {shape} is expected.")
    return Pattern.from_blocks([(marks.row, marks.col)], shape)


def _colour(pattern: Pattern) -> tuple[Indices, int]:
    n = pattern.shape[1]
    colours = np.arange(n, dtype=np.int32)
    if np.diff(pattern.indptr).max() > 0.75 * n:  # a full row leaves nothing to share
        return colours, n
    by_column = pattern.matrix(np.ones(pattern.nnz)).tocsc()
    arrays = pattern.indptr, pattern.indices, by_column.indptr, by_column.indices
    return colours, colour_columns(*arrays, colours)


def _members(labels: Indices, count: int) -> list[Any]:
    """For each label below `count`, the indices that carry it."""
    order = np.argsort(labels.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(labels, minlength=count)[:count]))[:count]
