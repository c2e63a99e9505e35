"""Central differences with an adaptive step, for a Jacobian that is accurate to six digits.

A Newton step tolerates a rough Jacobian, but a sensitivity is only as accurate as its matrices.
Column j of the Jacobian of f is estimated, for a step h, by the slope D(h) of the parabola through
f(x) and f(x +- h e_j), whose leading coefficient is C(h). Two steps h' < h disagree by

    |D(h') - D(h)| + h' |C(h') - C(h)|,

in which the second term reveals a peak that both have stepped over. Ever shorter steps are tried,
and then longer ones, until two in succession agree. The pair that agrees best has the least sum of
truncation and rounding error. A column that changes with the step, and never settles, is refused.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.box import Box
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import EPS, Mask, Matrix, Vector
from sparsebox.derivatives.colouring import Colouring
from sparsebox.derivatives.differences import Differences, read_sparsity
from sparsebox.derivatives.estimation import EstimatedJacobian
from sparsebox.sparse.matrices import term_sizes
from sparsebox_kernels.vectors import max_abs


class _Accuracy(NamedTuple):
    step: float  # The first relative difference step.
    rtol: float  # The relative disagreement in a column at which the search for a step ends.
    rounding: float  # The error expected in a value, as a fraction of the terms of its row.
    signal: float  # A change of this fraction of a row's terms is far above any such error.


_EXACT = _Accuracy(EPS ** (1 / 3), 1e-6, 10 * EPS, 1e-6)
_NOISY = _Accuracy(2e-4, 1e-5, 1e-10, 1e-2)  # For a function that itself uses differences.

# The steps that are tried.
_STEP_RATIO = 8  # Between one step and the next.
_MIN_STEP_FRACTION = 1e-4  # Of the standard step. Below it, rounding can make f look straight.
_MAX_RELATIVE_STEP = 1e-2  # Of max(|x_j|, 1). Only a faint slope gets longer steps.
_CLOSE_LOOK = 1e3  # Times the shortest step. Long steps miss an odd wave centred on a large x_j.
_LARGE_OFFSET = 1e3  # A larger x_j may be a date or a coordinate, whose standard step is too long.

# How their estimates are judged.
_MAX_DISAGREEMENT = 1e-2  # An estimate that differs more from the next one is unusable.
_ROUGH_AGREEMENT = 0.1  # Long steps that agree so well show a slope, though not its value.
_ENTRY_FACTOR = 100  # An entry this far beyond rtol counts alone, as its row may have small units.
_FAINT_FACTOR = 100  # A slope is faint if rounding keeps its error this far beyond rtol.
_CONTRADICTION_FACTOR = 100  # Estimates so many errors apart cannot both be right.
_MIN_TERMS_FRACTION = 1e-6  # Of the largest row's terms, since a row's own may cancel unseen.

# The check of a detected pattern.
_CHECK_STEP_DIVISOR = 64  # Over a step so much shorter than the first, curvature is negligible.
_CHECK_NOISE = 1e-2  # Of the `signal`. A smaller unexplained change may be rounding.
_MAX_DENSE_ENTRIES = 4_000_000  # If the check fails, up to 32 MB are formed in full.

_ADVICE = "Measure it from a nearby origin if it is a date or the like, or pass jac='jax'."


def refined_jacobian(
    evaluate: Callable[[Vector], Vector],
    x: Vector,
    sizes: Vector,
    box: Box,
    noisy: bool,
    sparsity: Any = None,
    name: str = "x",
    other_terms: Vector | float = 0.0,
) -> Matrix:
    """Estimate the Jacobian of `evaluate` at x, with a step chosen for each column.

    It is sparse if a pattern is given or found. If it is too large to form, it is returned as an
    operator, whose steps are not refined. `sizes` scale the first steps. `noisy` says that
    `evaluate` itself uses differences. `other_terms` has the size of each row's terms that do not
    vary with x, which add rounding.
    """
    accuracy = _NOISY if noisy else _EXACT
    f = evaluate(x)
    steps = accuracy.step * sizes
    shares = steps / np.where(x == 0, 1.0, np.abs(x))
    differences = Differences(evaluate, box, Sizes(x, 0 * x, relative_step=shares), central=True)
    given = None if sparsity is None else read_sparsity(sparsity, (f.size, x.size), "The sparsity")
    estimator = EstimatedJacobian(evaluate, differences, box, given, lambda _: None)
    if isinstance(rough := estimator.at(x, f), LinearOperator):
        return rough
    terms = np.nan_to_num(np.abs(f) + other_terms + term_sizes(rough, x), posinf=0.0)

    def refined(colouring: Colouring | None) -> Matrix:
        columns = _Columns(evaluate, x, f, box, colouring)
        search = _Search(columns, sizes, accuracy, columns.entries(rough), terms)
        return columns.matrix(search.run(name))

    jacobian = refined(estimator.colouring)
    if given is not None or estimator.colouring is None:
        return jacobian
    # The pattern was probed with long steps, which miss a narrow peak.
    step = (x + differences.random_step(x) / _CHECK_STEP_DIVISOR) - x
    noise = _CHECK_NOISE * accuracy.signal * (terms + _MIN_TERMS_FRACTION * max_abs(terms))
    if not (np.abs(evaluate(x + step) - f) > 2 * term_sizes(jacobian, step) + noise).any():
        return jacobian
    if f.size * x.size > _MAX_DENSE_ENTRIES:
        raise ValueError(
            f"The functions change too abruptly with {name} for differences. {_ADVICE}"
        )
    return refined(None)


def check_gradient_steps(
    value: Callable[[Vector], float], x: Vector, box: Box, terms: float
) -> None:
    """Refuse a function that is no parabola over the steps by which its gradient is differenced.

    At a minimum the slope is zero for any step, so it cannot show that they are too long.
    """
    room = np.maximum(box.ub - x, x - box.lb) / 2
    columns = _Columns(lambda x: np.array([value(x)]), x, np.array([value(x)]), box, None)
    chosen = (np.abs(x) > _LARGE_OFFSET) & (room > _CLOSE_LOOK * EPS * np.abs(x))
    steps = np.minimum(_EXACT.step * np.abs(x), room)
    wide, narrow = (columns.parabolas(h, chosen) for h in (steps, steps / _STEP_RATIO))
    noise = _NOISY.rounding * terms / narrow.steps**2
    changes = np.abs(narrow.bends - wide.bends) - _MAX_DISAGREEMENT * np.abs(wide.bends)
    if (refused := changes > noise).any():
        j = refused.argmax()
        raise ValueError(
            f"The functions change over too short a distance in x[{j}] for differences of "
            "differences. Give jac, or measure it from a nearby origin."
        )


class _Parabolas(NamedTuple):
    """D(h) and C(h) for each stored entry, and h for each column."""

    slopes: Vector
    bends: Vector
    steps: Vector


class _Columns:
    """The stored entries of a dense or sparse Jacobian as one vector, and their estimates."""

    def __init__(
        self,
        evaluate: Callable[[Vector], Vector],
        x: Vector,
        f: Vector,
        box: Box,
        colouring: Colouring | None,
    ) -> None:
        self._evaluate, self._f, self._colouring = evaluate, f, colouring
        self.x, self.above, self.below = x, box.ub - x, x - box.lb
        self._groups: list[tuple[Any, Any]]
        if colouring is None:
            self.row, self.column = np.divmod(np.arange(f.size * x.size), x.size)
            self._groups = [([j], slice(j, None, x.size)) for j in range(x.size)]
        else:
            self.row, self.column = colouring.pattern.rows, colouring.pattern.indices
            self._groups = [(group.columns, positions) for group, positions in colouring.groups]

    def parabolas(self, steps: Vector, chosen: Mask) -> _Parabolas:
        """Estimate the chosen columns. A step goes at most half way to a bound."""
        first = np.where(self.above >= self.below, steps, -steps)
        second = np.where(np.minimum(self.above, self.below) >= 2 * steps, -first, first / 2)
        (a, by_a), (b, by_b) = (self._quotients(np.where(chosen, h, 0.0)) for h in (first, second))
        bends = (by_a - by_b) / (a - b)
        both = np.isfinite(bends)
        one_sided = np.where(np.isfinite(by_a), by_a, by_b)
        slopes = np.where(both, (a * by_b - b * by_a) / (a - b), one_sided)
        return _Parabolas(slopes, np.where(both, bends, 0.0), steps)

    def _quotients(self, steps: Vector) -> tuple[Vector, Vector]:
        """For each entry, the step as it was rounded and the difference quotient."""
        there, changes = self.x + steps, np.zeros(self.row.size)
        for columns, positions in self._groups:
            if steps[columns].any():
                trial = self.x.copy()
                trial[columns] = there[columns]
                changes[positions] = (self._evaluate(trial) - self._f)[self.row[positions]]
        moved = (there - self.x)[self.column]
        return moved, changes / moved

    def sums(self, entries: Any) -> Vector:
        """The sum of the magnitudes in each column."""
        return np.asarray(np.bincount(self.column, np.abs(entries), self.x.size), float)

    def any(self, marked: Mask) -> Mask:
        return self.sums(marked) > 0

    def entries(self, matrix: Any) -> Vector:
        if self._colouring is not None:
            return np.asarray(matrix.data)
        return np.ravel(matrix.toarray() if sp.issparse(matrix) else matrix)

    def matrix(self, entries: Vector) -> Matrix:
        if self._colouring is None:
            return entries.reshape(self._f.size, self.x.size)
        return self._colouring.pattern.matrix(entries)


class _Comparison(NamedTuple):
    """What two successive steps show about each column."""

    errors: Vector  # Their relative disagreement.
    quiet: Mask  # Rounding explains all of it.
    drifts: Mask  # The slope itself has changed, by far more than noise could change it.
    is_slight: Mask  # The values are off by no more than single precision might put them.


class _Search:
    """The search for each column's step, with the best estimate so far and its error."""

    def __init__(
        self, columns: _Columns, sizes: Vector, accuracy: _Accuracy, rough: Vector, terms: Vector
    ) -> None:
        self._columns, self._accuracy, self._best = columns, accuracy, rough
        x = columns.x
        self._room = np.maximum(columns.above, columns.below) / 2
        self._steps = np.minimum(accuracy.step * sizes, self._room)
        self._shortest = EPS * np.maximum(2 * np.abs(x), EPS * sizes)
        self._free = self._steps >= _STEP_RATIO * self._shortest
        self._errors = np.full(x.size, _MAX_DISAGREEMENT)
        # An entry's own term counts only over the step, since x_j may have a huge offset.
        slopes, j = np.nan_to_num(np.abs(rough), posinf=0.0), columns.column
        others = np.maximum(terms[columns.row] - slopes * np.abs(x[j]), 0.0)
        self._terms = others + slopes * self._steps[j]
        self._signal = accuracy.signal * (self._terms + _MIN_TERMS_FRACTION * max_abs(others))

    def run(self, name: str) -> Vector:
        columns = self._columns
        first = columns.parabolas(self._steps, self._free)
        is_zero = columns.sums(self._best) + columns.sums(first.slopes) == 0
        # Where f looks flat, the rough estimate takes a long step, which may reach another feature.
        strays = np.abs(first.slopes - self._best) * self._steps[columns.column] > self._signal
        self._best = np.where(strays, first.slopes, self._best)
        unresolved, is_slight = self._shorten(first)
        # A slope that slight wiggles have changed may be that of one tread of a staircase.
        change = columns.sums(self._best - first.slopes) / columns.sums(first.slopes)
        doubted = is_slight & (change > _MAX_DISAGREEMENT)
        contradicted, slopes_afar = self._lengthen(first, ~is_zero, doubted)
        unresolved = (unresolved | slopes_afar) & (self._errors >= _MAX_DISAGREEMENT)
        # On a bound the slope may be infinite, and it is not needed while the variable stays there.
        inside = np.minimum(columns.above, columns.below) > self._steps
        if (refused := (unresolved | contradicted) & inside).any():
            j = refused.argmax()
            raise ValueError(
                f"Differences by {name}[{j}] do not settle as their step shrinks, so the functions "
                f"jump there, are noisy, or change over too short a distance. {_ADVICE}"
            )
        return self._best

    def _shorten(self, wide: _Parabolas) -> tuple[Mask, Mask]:
        """Return the columns that drift to the last step, and those with only slight misfits."""
        columns, accuracy, size = self._columns, self._accuracy, np.abs(self._columns.x)
        standard = np.where(size == 0, self._steps, accuracy.step * size)
        # A size beyond 1 may be a mere offset, so it does not raise the floor.
        floor = _MIN_STEP_FRACTION * np.minimum(standard, accuracy.step)
        near = np.maximum(_CLOSE_LOOK * self._shortest, accuracy.step)
        close = columns.parabolas(near, self._free & (self._steps > _STEP_RATIO**2 * near))
        going, is_slight = self._free.copy(), self._free.copy()
        drifted, quiet, improves = np.zeros((3, going.size), bool)
        while True:
            steps = wide.steps / _STEP_RATIO
            usable = self._errors < _MAX_DISAGREEMENT
            going &= (steps >= self._shortest) & (~usable | improves | (steps >= floor))
            if not going.any():
                return drifted & ~quiet, is_slight
            narrow = columns.parabolas(steps, going)
            found = self._compare(wide, narrow)
            sees = going & ~self._overlooks(wide, close)
            improves = sees & (found.errors < self._errors)
            self._keep(improves, wide.slopes, found.errors)
            # A slope that has drifted and comes to rest within rounding is zero, or nearly so.
            rests = sees & found.quiet & (self._errors >= _MAX_DISAGREEMENT)
            self._keep(rests & drifted, wide.slopes, self._errors)
            drifted |= going & found.drifts
            is_slight &= ~going | found.is_slight
            quiet |= sees & found.quiet
            going &= ~quiet & (self._errors > accuracy.rtol)
            wide = narrow

    def _overlooks(self, wide: _Parabolas, close: _Parabolas) -> Mask:
        """Mark the columns in which most of a slope that the close look has found is missing."""
        columns, j = self._columns, self._columns.column
        noise = self._accuracy.rounding * (self._terms + np.abs(wide.slopes * columns.x[j]))
        seen = np.abs(close.slopes) - _STEP_RATIO * noise / close.steps[j]
        missing = (seen > 0) & (np.abs(wide.slopes - close.slopes) > np.abs(close.slopes) / 2)
        return columns.any(missing) & (wide.steps > close.steps)

    def _lengthen(self, narrow: _Parabolas, going: Mask, doubted: Mask) -> tuple[Mask, Mask]:
        """Return the columns whose long steps contradict the short: precisely, and roughly."""
        columns, rtol = self._columns, self._accuracy.rtol
        longest = _MAX_RELATIVE_STEP * np.maximum(np.abs(columns.x), 1.0)
        contradicted, slopes_afar, faint = np.zeros((3, going.size), bool)
        going = going & self._free
        while True:
            steps = narrow.steps * _STEP_RATIO
            going &= ((steps <= longest) | faint) & (steps <= self._room)
            going &= doubted | (self._errors > rtol)
            if not going.any():
                return contradicted, slopes_afar
            wide = columns.parabolas(steps, going)
            errors, quiet, *_ = self._compare(wide, narrow)
            better = going & (errors < self._errors)
            gap = columns.sums(narrow.slopes - self._best) / columns.sums(self._best)
            allowed = np.maximum(_CONTRADICTION_FACTOR * self._errors, _MAX_DISAGREEMENT)
            rival = better | (going & doubted & (errors < _MAX_DISAGREEMENT))
            contradicted |= rival & (self._errors < _MAX_DISAGREEMENT) & (gap > allowed)
            is_plain = columns.any(np.abs(wide.slopes) * steps[columns.column] > self._signal)
            slopes_afar |= going & is_plain & (errors < _ROUGH_AGREEMENT) & (gap > 1 / 2)
            # While the disagreement falls as rounding error does, the longer step is the better.
            is_rounding = (errors < 2 * self._errors / _STEP_RATIO)[columns.column]
            self._keep(better, np.where(is_rounding, wide.slopes, narrow.slopes), errors)
            is_seen = columns.sums(wide.slopes - self._best) < columns.sums(self._best) / 2
            faint = quiet & is_seen & (self._errors > _FAINT_FACTOR * rtol)
            narrow = wide

    def _compare(self, wide: _Parabolas, narrow: _Parabolas) -> _Comparison:
        columns, accuracy = self._columns, self._accuracy
        h = narrow.steps[columns.column]
        drift = np.abs(narrow.slopes - wide.slopes)
        misfit = drift + h * np.abs(narrow.bends - wide.bends)
        scale = np.abs(wide.slopes) + self._signal / h
        glaring = misfit > _ENTRY_FACTOR * accuracy.rtol * scale
        worst = np.zeros(narrow.steps.size)
        np.maximum.at(worst, columns.column[glaring], (misfit / scale)[glaring])
        return _Comparison(
            errors=np.maximum(columns.sums(misfit) / columns.sums(wide.slopes), worst),
            quiet=~columns.any(~(h * misfit <= accuracy.rounding * self._terms)),
            drifts=columns.any(drift > _MAX_DISAGREEMENT * scale),
            is_slight=~columns.any(h * misfit > self._signal),
        )

    def _keep(self, chosen: Mask, slopes: Vector, errors: Vector) -> None:
        self._best = np.where(chosen[self._columns.column], slopes, self._best)
        self._errors = np.where(chosen, errors, self._errors)
