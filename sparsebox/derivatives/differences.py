"""Finite differences that never leave the box.

Column j of the Jacobian of F is estimated, with e_j the j-th unit vector, as

    (F(x + h e_j) - F(x)) / h                   forward, with h = eps^(1/2) max(|x_j|, unit_j);
    (F(x + h e_j) - F(x - h e_j)) / (2 h)       central, with h = eps^(1/3) max(|x_j|, unit_j);
    Im F(x + i h e_j) / h                       by a complex step, with h = 1e-100.

The unit of a variable is 1 unless it is given or estimated. A step goes at most half way to a
bound; where that makes the two sides unequal, two one-sided differences are extrapolated instead
of a central one. Steps are shortened where F is nonlinear on a smaller scale, and lengthened where
rounding hides their effect. See docs/algorithms/differences.md.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.arrays import real_array
from sparsebox.core.box import Box, rounding_width
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import EPS, TINY, Dense, Matrix, Vector
from sparsebox.derivatives.colouring import Colouring, Group
from sparsebox.derivatives.faint import MIN_RELATIVE_CHANGE, FarSteps
from sparsebox.derivatives.length_scales import STEP_REDUCTION, best_steps, length_scales
from sparsebox.sparse.matrices import NoTranspose, operator, term_sizes
from sparsebox.sparse.patterns import Pattern
from sparsebox_kernels.probing.colouring import quotients
from sparsebox_kernels.vectors import all_finite, max_abs

_MAX_STEP_RATIO = 1e-4  # This share of the scale on which F is nonlinear leaves four digits.
_SIZE_FLOOR = 1e-2  # The user's step stops shrinking with x at this share of its typical size.
_MAX_UNCHECKED_STEP = 1e-2  # A step beyond this share of |x| is compared with a shorter one.
_CENTRAL_RTOL = 1e-2  # The slopes of the two may differ by this share.
_FORWARD_RTOL = 0.3  # Looser, since the test of success rests on central differences.
_RECHECK_FACTOR = 3  # The comparison is repeated once |x| has changed by this factor.
_MAX_CHANGE_FROM_ZERO = 0.1  # A step from zero that changes F by a larger share shows tiny units.
_ROUNDING = 10 * EPS  # Assumed in a value of F, and in its terms |J| |x|.
_FORWARD_GROWTH = 1e4  # Twice lengthened by this, a lost step is near the size of x.
_CENTRAL_GROWTH = 1e2  # The same, for the longer central step.
_MIN_RANDOM_FRACTION = 0.3  # Of the usual step, so that every variable visibly affects F.
_CHECK_STEP_DIVISOR = 16  # Screening takes a step this much shorter, still clear of rounding.
_AGREEMENT = 1e-2  # Along that step p, J p may be wrong by this share of |J| |p|.
_RECHECK_GROWTH = 100  # Screening is repeated once x, and so the steps, have grown by this factor.
_IMAGINARY_STEP = 1e-100  # Nothing is subtracted, so it can be too short for any truncation error.


class Differences:
    """Estimates the Jacobian of `evaluate`. A fixed variable gets a zero column."""

    def __init__(
        self,
        evaluate: Callable[[Vector], Vector],
        box: Box,
        sizes: Sizes,
        central: bool = False,
        screens: bool = True,
        relative_step: Vector | None = None,
        quietly: Callable[[Vector], Vector] | None = None,
    ) -> None:
        """If `screens` is true, the first estimate is checked for steps that are too long.

        `relative_step` is this function's own, which takes the place of the one in `sizes`.
        `quietly` is `evaluate` without floating-point warnings. If it is given and no step is,
        steps that stay lost in rounding grow far beyond x.
        """
        self._evaluate, self._box, self.central = evaluate, box, central
        self._sizes = sizes
        self._given_step = sizes.relative_step if relative_step is None else relative_step
        start = np.abs(sizes.start)
        # A warm start's zeros are not exact, so only the user's x0 shows the variables' scales.
        if sizes.cold_start is not None:
            start = np.where(sizes.cold_start == 0, start, np.maximum(start, abs(sizes.cold_start)))
        # The scale on which F is nonlinear, by the start or a difference; infinite if unknown.
        self._start_size = np.where(start == 0, np.inf, start)
        self._checked_size = self._start_size.copy()
        self._lengths: Vector | None = None  # the length scales, once any has proved far below |x|
        self._may_shorten = self._given_step is None and not sizes.is_measured
        self._screened_size = 0.0 if screens and self._may_shorten else np.inf
        self._far = FarSteps(quietly, box) if quietly and self._given_step is None else None

    def steps(self, x: Vector) -> Vector:
        """Return the difference steps, cut where a small start or narrow box shows small units."""
        size, units, given = np.abs(x), self._sizes.units, self._given_step
        if given is not None:
            typical = self._sizes.typical
            at_zero = np.where(typical > 0, typical, 1.0)
            return given * np.where(size > 0, np.maximum(size, _SIZE_FLOOR * typical), at_zero)
        relative = EPS ** (1 / 3 if self.central else 1 / 2)
        usual = relative * np.maximum(size, 1.0 if units is None else units)
        if self._lengths is not None:
            usual = np.minimum(usual, best_steps(x, self._lengths, self.central))
        unit = np.minimum(self._start_size, self._box.ub - self._box.lb)
        return np.minimum(usual, _MAX_STEP_RATIO * np.maximum(size, unit))

    def screen_again(self) -> None:
        """Have the next estimate checked for steps that are too long, if any is ever checked."""
        if self._screened_size < np.inf:
            self._screened_size = 0.0

    def random_step(self, x: Vector) -> Vector:
        """A step of the usual size in every free variable, exactly representable from x."""
        return (x + self._box.random_step(x, self.steps(x), _MIN_RANDOM_FRACTION)) - x

    def dense(self, x: Vector, f: Vector) -> Dense:
        jacobian, steps = np.zeros((f.size, x.size)), self.steps(x)
        every_row = np.arange(f.size, dtype=np.int32)
        owners, free = np.zeros_like(every_row), np.flatnonzero(~self._box.fixed)
        groups = [Group(np.array([j]), every_row, owners) for j in free]
        for j, group in zip(free, groups, strict=True):
            jacobian[:, j] = self._estimate(x, f, steps, group)
        return self.dense(x, f) if self._shortens(x, f, jacobian, groups) else jacobian

    def sparse(
        self, x: Vector, f: Vector, colouring: Colouring, guesses: bool = False
    ) -> sp.csr_array:
        """If it `guesses`, the rows that the colouring skips are right along `random_step` only."""
        pattern, steps = colouring.pattern, self.steps(x)
        data = np.zeros(pattern.nnz)
        jacobian = pattern.matrix(data)
        for group, positions in colouring.groups:
            data[positions] = self._estimate(x, f, steps, group)
        if guesses and colouring.skipped.size:
            step, skipped = self.random_step(x), colouring.skipped
            rows, along = pattern.rows[skipped], step[pattern.indices[skipped]]
            missing = self._evaluate(x + step) - f - jacobian @ step
            data[skipped] = missing[rows] * along / (np.bincount(rows, along**2)[rows] + TINY)
        if self._shortens(x, f, jacobian, [group for group, _ in colouring.groups]):
            return self.sparse(x, f, colouring, guesses)
        return jacobian

    def operator(self, x: Vector, f: Vector) -> LinearOperator:
        """Return J as an operator of directional differences, for a Jacobian too big to form."""
        # The shortest step sets the length of a difference, and must not hide the other variables.
        steps = self.steps(x)
        steps = np.maximum(steps, min(steps.mean(), EPS**0.5))
        room = np.maximum(self._box.ub - x, x - self._box.lb)
        steps = np.where(self._box.fixed, np.inf, np.minimum(steps, room / 2))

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
        """Check `jacobian` along a far shorter step; return whether any step had to be cut."""
        if not max_abs(x) > _RECHECK_GROWTH * self._screened_size:
            return False
        self._screened_size = max_abs(x)
        step = (x + np.where(x != 0, self.random_step(x), 0.0) / _CHECK_STEP_DIVISOR) - x
        error = np.abs(self._evaluate(x + step) - f - jacobian @ step)
        doubt = term_sizes(jacobian, _AGREEMENT * np.abs(step) + _ROUNDING * np.abs(x))
        if not (error > doubt + _ROUNDING * np.abs(f)).any():
            return False
        steps, lengths = self.steps(x), np.full(x.size, np.inf)
        for group in groups:
            here, h = x[group.columns], steps[group.columns]
            trial = partial(self._one_sided, x, f, group)
            lengths[group.columns] = length_scales(trial, group.owners, here, h, self.central)
        if found := bool(np.isfinite(lengths).any()):
            self._lengths = lengths if self._lengths is None else np.minimum(self._lengths, lengths)
        return found

    def _one_sided(self, x: Vector, f: Vector, group: Group, h: Vector) -> Vector:
        return self._slopes(x, f, h, group, central=False)[0]

    def _estimate(self, x: Vector, f: Vector, steps: Vector, group: Group) -> Vector:
        columns = group.columns
        h = steps.take(columns)
        slopes, effect = self._slopes(x, f, h, group)
        # A start at zero shows no scale. If the usual step changes F much, that step is the scale.
        if self._start_size.take(columns).max() == np.inf and (size := max_abs(f)) > 0:
            change = np.bincount(group.owners, np.abs(slopes), columns.size) * h
            unknown = (self._start_size[columns] == np.inf) & (x[columns] == 0)
            tiny = unknown & (change > _MAX_CHANGE_FROM_ZERO * size)
            if tiny.any():
                self._start_size[columns[tiny]] = h[tiny]
                h = np.where(tiny, _MAX_STEP_RATIO * h, h)
                slopes, effect = self._slopes(x, f, h, group)
        if self._may_shorten and self._shrink_with_x(x, f, h, group, slopes):
            h = self.steps(x).take(columns)
            slopes, effect = self._slopes(x, f, h, group)
        if (effect <= MIN_RELATIVE_CHANGE).any():
            return self._lengthened(x, f, h, group, slopes, effect)
        return slopes

    def _lengthened(
        self, x: Vector, f: Vector, h: Vector, group: Group, slopes: Vector, effect: Vector
    ) -> Vector:
        """Improve the slopes of the columns whose whole effect was lost in rounding."""
        lost = effect <= MIN_RELATIVE_CHANGE
        if self._far is not None:
            lost &= ~self._far.still_idle(x, f, group, effect == 0)
        for _ in range(2):
            if not lost.any():
                return slopes
            rounding = _ROUNDING * np.abs(f[group.rows]) / h[group.owners]
            growth = _CENTRAL_GROWTH if self.central else _FORWARD_GROWTH
            h = np.where(lost, np.maximum(growth * h, EPS**0.5), h)
            longer, effect = self._slopes(x, f, h, group)
            # A change that rounding cannot explain is curvature, so the shorter step's slope stays.
            agrees = (slopes == 0) | (np.abs(longer - slopes) <= rounding)
            shorter, slopes = slopes, np.where(np.isfinite(longer) & agrees, longer, slopes)
            if self.central and self._far is not None and (lost & (effect > _ROUNDING)).any():
                # Richardson's extrapolation removes the truncation error, but triples the rounding.
                excess = 4 / 3 * (longer - self._slopes(x, f, np.where(lost, h / 2, h), group)[0])
                pays = np.abs(excess) * h[group.owners] > 3 * EPS * np.abs(f[group.rows])
                agrees = np.abs(longer - excess - shorter) <= rounding
                slopes = np.where(pays & agrees, longer - excess, slopes)
            lost &= effect <= MIN_RELATIVE_CHANGE
        if self._far is None or not lost.any():
            return slopes
        return self._far.slopes(x, f, group, lost, h, slopes)

    def _shrink_with_x(self, x: Vector, f: Vector, h: Vector, group: Group, slopes: Vector) -> bool:
        """Lower the scale of variables that have become small; return whether any was lowered.

        A variable far below its start may be passing through zero, or may really have so small a
        scale. A shorter step tells which, since it changes the slopes only in the second case.
        """
        columns, size = group.columns, np.abs(x.take(group.columns))
        checked = self._checked_size[columns]
        known = (_RECHECK_FACTOR * size >= checked) & (size <= _RECHECK_FACTOR * checked)
        fallen = (size > 0) & (size < h / _MAX_UNCHECKED_STEP) & ~known
        if not fallen.any():
            return False
        self._checked_size[columns[fallen]] = size[fallen]
        shorter = self._slopes(x, f, np.where(fallen, h / STEP_REDUCTION, h), group)[0]
        change = np.bincount(group.owners, np.abs(shorter - slopes), columns.size)
        total = np.bincount(group.owners, np.abs(slopes), columns.size)
        nonlinear = fallen & (change > (_CENTRAL_RTOL if self.central else _FORWARD_RTOL) * total)
        self._start_size[columns[nonlinear]] = size[nonlinear]
        return bool(nonlinear.any())

    def _slopes(
        self, x: Vector, f: Vector, h: Vector, group: Group, central: bool = True
    ) -> tuple[Vector, Vector]:
        """Return the group's Jacobian entries, and each column's largest relative change in F."""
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
        # If the bounds differ only by rounding, half way may be no step, so go the whole way.
        if (narrow := ub - lb <= rounding_width(here)).any():
            up, down = np.where(narrow, ub - here, up), np.where(narrow, lb - here, down)
        first, other = np.where(up >= -down, up, down), np.where(up >= -down, down, up)
        slopes, moved = probe(first)
        if not all_finite(slopes):
            return np.where(np.isfinite(slopes), slopes, probe(other)[0]), effect
        if central and self.central:
            # The slope at x of the parabola through the three points; for b = -a it is the mean.
            second, moved_again = probe(np.where(other == -first, other, first / 2))
            a, b = moved.take(owners), moved_again.take(owners)
            extrapolated = (b * slopes - a * second) / (b - a)
            slopes = np.where(np.isfinite(extrapolated), extrapolated, slopes)
        return slopes, effect


class ComplexSteps(Differences):
    """Complex-step derivatives, exact to rounding if F is analytic and accepts complex x."""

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
