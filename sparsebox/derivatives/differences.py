"""Finite differences that never leave the box."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.arrays import real_array
from sparsebox.core.box import Box, rounding_width
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import EPS, Dense, Matrix, Vector
from sparsebox.derivatives.bending import bending_lengths, best_steps
from sparsebox.derivatives.colouring import Colouring, Group
from sparsebox.sparse.matrices import NoTranspose, operator, term_sizes
from sparsebox.sparse.patterns import Pattern
from sparsebox_kernels.probing.colouring import quotients
from sparsebox_kernels.vectors import all_finite, max_abs

# A change smaller than this, relative to the value, has fewer than three correct digits.
_RESOLVED = 1e3 * EPS
_LONGEST = 1e-4  # of the scale on which F bends, which leaves four digits of a slope
_VANISHING = 1e-2  # of a variable's typical size: below it, a given relative step stops shrinking
_FALLEN = 1e-2  # a step beyond this fraction of x is checked
# It is shortened if the slopes change by as much. Those that no verdict rests on may change more.
_BENT = 0.3
_RECHECK = 3  # whenever x has changed by this factor
_OUT_OF_PROPORTION = 0.1  # of F: a usual step that changes it more shows tiny units
_ROUNDING = 10 * EPS  # of a value of F
_FORWARD_GROWTH, _CENTRAL_GROWTH = 1e4, 1e2  # twice over, either brings a step near the size of x
_LEAST_RANDOM = 0.3  # of the usual step, so that every variable shows
_SHORTER = 16  # the check's step beside the usual one: it still shows well above rounding
_AGREEMENT = 1e-2  # of the terms of a change: an estimate that predicts it so well is sound
_GROWN = 100  # the check is repeated once x, and so each step, has grown by this factor
_IMAGINARY_STEP = 1e-100  # nothing is subtracted, so it can be too small to have any error


class Differences:
    """Estimates the Jacobian of `evaluate`. A fixed variable gets a zero column."""

    def __init__(
        self,
        evaluate: Callable[[Vector], Vector],
        box: Box,
        sizes: Sizes,
        central: bool = False,
        screens: bool = True,
    ) -> None:
        """If it `screens`, the first estimate is checked for steps wider than a feature."""
        self._evaluate, self._box, self.central = evaluate, box, central
        self._sizes = sizes
        # Where the start, or an earlier difference, has shown the scale on which F bends.
        start = np.abs(sizes.start)
        if sizes.cold_start is not None:  # a warm start's zeros are not exact, and show no scale
            start = np.where(sizes.cold_start == 0, start, np.maximum(start, abs(sizes.cold_start)))
        self._start_size = np.where(start == 0, np.inf, start)
        self._checked_size = self._start_size.copy()
        self._lengths: Vector | None = None  # on which F bends, if far below |x| for any variable
        self._screened_size = 0.0 if screens and sizes.relative_step is None else np.inf

    def steps(self, x: Vector) -> Vector:
        """The usual relative steps, cut where a small start or a narrow box shows small units."""
        size, units, given = np.abs(x), self._sizes.units, self._sizes.relative_step
        if given is not None:
            typical = self._sizes.typical
            at_zero = np.where(typical > 0, typical, 1.0)
            return given * np.where(size > 0, np.maximum(size, _VANISHING * typical), at_zero)
        relative = EPS ** (1 / 3 if self.central else 1 / 2)
        usual = relative * np.maximum(size, 1.0 if units is None else units)
        if self._lengths is not None:
            usual = np.minimum(usual, best_steps(x, self._lengths, self.central))
        unit = np.minimum(self._start_size, self._box.ub - self._box.lb)
        return np.minimum(usual, _LONGEST * np.maximum(size, unit))

    def random_step(self, x: Vector) -> Vector:
        """A step of the usual size in every free variable, exactly representable from x."""
        above, below = self._box.ub - x, x - self._box.lb
        size = np.minimum(self.steps(x), np.maximum(above, below) / 2)
        size *= np.random.default_rng(0).uniform(_LEAST_RANDOM, 1.0, x.size)
        return (x + np.where(above >= below, size, -size)) - x

    def dense(self, x: Vector, f: Vector) -> Dense:
        jacobian, steps = np.zeros((f.size, x.size)), self.steps(x)
        every_row = np.arange(f.size, dtype=np.int32)
        owners, free = np.zeros_like(every_row), np.flatnonzero(~self._box.fixed)
        groups = [Group(np.array([j]), every_row, owners) for j in free]
        for j, group in zip(free, groups, strict=True):
            jacobian[:, j] = self._estimate(x, f, steps, group)
        return self.dense(x, f) if self._shortens(x, f, jacobian, groups) else jacobian

    def sparse(self, x: Vector, f: Vector, colouring: Colouring) -> sp.csr_array:
        data, steps = np.zeros(colouring.pattern.nnz), self.steps(x)
        for group, positions in colouring.groups:
            data[positions] = self._estimate(x, f, steps, group)
        jacobian, groups = colouring.pattern.matrix(data), [group for group, _ in colouring.groups]
        return self.sparse(x, f, colouring) if self._shortens(x, f, jacobian, groups) else jacobian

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

        return operator((f.size, x.size), product, _no_transpose)

    def _shortens(self, x: Vector, f: Vector, jacobian: Matrix, groups: list[Group]) -> bool:
        """Check the estimate against one far shorter step, and say if any step had to be cut."""
        if not max_abs(x) > _GROWN * self._screened_size:
            return False
        self._screened_size = max_abs(x)
        step = (x + np.where(x != 0, self.random_step(x), 0.0) / _SHORTER) - x
        error = np.abs(self._evaluate(x + step) - f - jacobian @ step)
        doubt = term_sizes(jacobian, _AGREEMENT * np.abs(step) + _ROUNDING * np.abs(x))
        if not (error > doubt + _ROUNDING * np.abs(f)).any():
            return False
        steps, lengths = self.steps(x), np.full(x.size, np.inf)
        for group in groups:
            here, h = x[group.columns], steps[group.columns]
            trial = partial(self._one_sided, x, f, group)
            lengths[group.columns] = bending_lengths(trial, group.owners, here, h, self.central)
        if found := bool(np.isfinite(lengths).any()):
            self._lengths = lengths if self._lengths is None else np.minimum(self._lengths, lengths)
        return found

    def _one_sided(self, x: Vector, f: Vector, group: Group, h: Vector) -> Vector:
        return self._slopes(x, f, h, group, central=False)[0]

    def _room(self, x: Vector) -> Vector:
        return np.maximum(self._box.ub - x, x - self._box.lb)

    def _estimate(self, x: Vector, f: Vector, steps: Vector, group: Group) -> Vector:
        columns = group.columns
        h = steps.take(columns)
        slopes, effect = self._slopes(x, f, h, group)
        # From zero nothing tells the units, until a usual step changes F out of all proportion.
        if self._start_size.take(columns).max() == np.inf and (size := max_abs(f)) > 0:
            change = np.bincount(group.owners, np.abs(slopes), columns.size) * h
            unknown = (self._start_size[columns] == np.inf) & (x[columns] == 0)
            tiny = unknown & (change > _OUT_OF_PROPORTION * size)
            if tiny.any():
                self._start_size[columns[tiny]], h = h[tiny], np.where(tiny, _LONGEST * h, h)
                slopes, effect = self._slopes(x, f, h, group)
        if self._sizes.relative_step is None and self._shrink_with_x(x, f, h, group, slopes):
            h = self.steps(x).take(columns)
            slopes, effect = self._slopes(x, f, h, group)
        for _ in range(2):  # lengthen the steps whose whole effect was lost in rounding
            if not (lost := effect <= _RESOLVED).any():
                break
            rounding = _ROUNDING * np.abs(f[group.rows]) / h[group.owners]
            growth = _CENTRAL_GROWTH if self.central else _FORWARD_GROWTH
            h = np.where(lost, np.maximum(growth * h, EPS**0.5), h)
            longer, effect = self._slopes(x, f, h, group)
            # A change that rounding in the shorter step cannot explain is curvature.
            agrees = (slopes == 0) | (np.abs(longer - slopes) <= rounding)
            slopes = np.where(np.isfinite(longer) & agrees, longer, slopes)
        return slopes

    def _shrink_with_x(self, x: Vector, f: Vector, h: Vector, group: Group, slopes: Vector) -> bool:
        """A variable far below its start may be passing zero, or have found its scale.

        A shorter step tells which, since it changes the slopes only in the second case.
        """
        columns, size = group.columns, np.abs(x.take(group.columns))
        checked = self._checked_size[columns]
        known = (_RECHECK * size >= checked) & (size <= _RECHECK * checked)
        fallen = (size > 0) & (size < h / _FALLEN) & ~known
        if not fallen.any():
            return False
        self._checked_size[columns[fallen]] = size[fallen]
        shorter = self._slopes(x, f, np.where(fallen, h / 8, h), group)[0]
        change = np.bincount(group.owners, np.abs(shorter - slopes), columns.size)
        total = np.bincount(group.owners, np.abs(slopes), columns.size)
        bent = fallen & (change > (_FALLEN if self.central else _BENT) * total)
        self._start_size[columns[bent]] = size[bent]
        return bool(bent.any())

    def _slopes(
        self, x: Vector, f: Vector, h: Vector, group: Group, central: bool = True
    ) -> tuple[Vector, Vector]:
        """The group's entries, and for each column the largest relative change that it made."""
        columns, rows, owners = group
        here, lb, ub = x.take(columns), self._box.lb.take(columns), self._box.ub.take(columns)
        effect = np.zeros(columns.size)

        def probe(step: Vector) -> tuple[Vector, Vector]:
            trial, slopes = x.copy(), np.empty(rows.size)
            trial[columns] = there = here + step
            moved = there - here
            quotients(self._evaluate(trial), f, rows, owners, moved, slopes, effect)
            return slopes, moved

        # Go at most half way to a bound: the function may be undefined on it.
        up, down = np.minimum(h, (ub - here) / 2), np.maximum(-h, (lb - here) / 2)
        if (cramped := ub - lb <= rounding_width(here)).any():  # half way may round to no step
            up, down = np.where(cramped, ub - here, up), np.where(cramped, lb - here, down)
        first, other = np.where(up >= -down, up, down), np.where(up >= -down, down, up)
        slopes, moved = probe(first)
        if not all_finite(slopes):
            return np.where(np.isfinite(slopes), slopes, probe(other)[0]), effect
        if central and self.central:
            second, b = probe(np.where(other == -first, other, first / 2))
            a, b = moved.take(owners), b.take(owners)
            extrapolated = (b * slopes - a * second) / (b - a)
            slopes = np.where(np.isfinite(extrapolated), extrapolated, slopes)
        return slopes, effect


class ComplexSteps(Differences):
    """Exact to rounding, for an analytic function that accepts complex x."""

    def __init__(self, evaluate: Callable[[Any], Any], box: Box, sizes: Sizes) -> None:
        super().__init__(evaluate, box, sizes, screens=False)

    def operator(self, x: Vector, f: Vector) -> LinearOperator:
        def product(v: Vector) -> Vector:
            return self._evaluate(x + _IMAGINARY_STEP * 1j * v).imag / _IMAGINARY_STEP

        return operator((f.size, x.size), product, _no_transpose)

    def _estimate(self, x: Vector, f: Vector, steps: Vector, group: Group) -> Vector:
        trial = x.astype(complex)
        trial[group.columns] += _IMAGINARY_STEP * 1j
        return self._evaluate(trial).imag[group.rows] / _IMAGINARY_STEP


def _no_transpose(_: Vector) -> NoReturn:
    raise NoTranspose("This method needs jac or jac_sparsity for a dense problem of this size.")


def read_sparsity(sparsity: Any, shape: tuple[int, int], name: str) -> Pattern:
    """The stored entries of a sparse matrix, or the nonzeros of a dense one."""
    marks = sp.coo_array(sparsity if sp.issparse(sparsity) else real_array(sparsity, name))
    if marks.shape != shape:
        raise ValueError(f"{name} has shape {marks.shape} where {shape} is expected.")
    return Pattern.from_blocks([(marks.row, marks.col)], shape)
