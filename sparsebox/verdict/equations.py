"""The forward error of equations or complementarity, after Deuflhard (2004, 2.1)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.constants import ROUNDING
from sparsebox.core.factor import Factor
from sparsebox.core.lazy import lazy
from sparsebox.core.point import Certificate
from sparsebox.core.types import EPS, Mask, Matrix, Vector
from sparsebox.linalg.backend import solve_loosely
from sparsebox.sparse.blocks import Blocks, blocks_of
from sparsebox.sparse.matrices import term_sizes, times
from sparsebox.verdict.certificate import (
    FORWARD_RTOL,
    NEGLIGIBLE_CHANGE,
    ROOT_RTOL,
    ROUGH_RTOL,
    RUN_OFF_RATIO,
    Demand,
    Scales,
    refusal,
)
from sparsebox.verdict.plateaus import faint_variables, has_faded, holds_only_at_infinity
from sparsebox.verdict.probes import MIN_RELATIVE_STEP, STEP_MAGNIFICATION
from sparsebox.verdict.residuals import LEAST_SIZE, Residuals, Rows
from sparsebox_kernels.probing.errors import worst_ratio
from sparsebox_kernels.vectors import max_abs

_MAX_CONTRACTION = 0.1  # Kantorovich's theorem needs 1/4, which x^2 + a approaches for any a.
_MIN_STRETCH = 30  # A correction at the level of rounding is stretched, so that its effect shows.
_INCONSISTENCY_RTOL = 1e-10  # Dependent rows may disagree by this share of F(x0).
_MAX_OVERSTATEMENT = 100  # Random moves may understate the terms of J x, but not by so much.
_PINNED_GAP_LEFT = 1e-100  # F may be undefined on the bound itself.
_NEGLIGIBLE_MOVES = [sign * FORWARD_RTOL / 4**k for k in range(4) for sign in (1, -1)]
_FADED = "F only fades away as x runs off, so there is no evidence of a root here."
_HIDDEN = "x has run so far along a null vector that rounding hides F."


@dataclass(frozen=True)
class Equations(Rows):
    """The rows, with the means to find Newton's correction."""

    at_start: Callable[[], Vector]
    jacobian: Callable[[], Matrix | None]
    factor: Callable[[Matrix, Mask], Factor | None]  # with the marked variables held
    least_squares: Callable[[Matrix, Vector, Vector, Mask], Factor | None]  # given terms and sizes

    def backward(self, scales: Scales, factor: Factor | None, demand: Demand) -> "_Measured":
        return _Measured(self, scales, factor, demand)


class _Measured(Residuals):
    """Adds the forward error to the backward error of `Residuals`."""

    _at: Equations

    def __init__(self, at: Equations, scales: Scales, factor: Factor | None, demand: Demand):
        super().__init__(at, scales, factor is None or factor.is_exact, demand)
        self._factor = factor

    def forward(self) -> Certificate:
        """Newton's correction must be small beside each variable, and must do what it predicts."""
        at, pinned = self._at, self._pinned
        if self._flat_rows_have_faded():
            return refusal(_FADED, faded=True)
        if pinned.all():
            return self._judge(np.zeros(at.x.size), self._size, None, is_regular=True)
        if (jacobian := self._jacobian) is None:
            return self._without_jacobian()
        faint = faint_variables(jacobian, self._own_size, np.where(pinned, 0.0, self._own_terms))
        if at.complementary:
            faint &= ~pinned
        if faint.any() and self._has_faded(~pinned, NEGLIGIBLE_CHANGE * self._own_terms, faint):
            return refusal(_FADED, faded=True)
        d, is_regular = self._correction(jacobian)
        if self._has_run_off:
            is_blind = isinstance(jacobian, LinearOperator) and self._is_unreduced()
            if d is None or is_blind or not is_regular:
                return refusal(_HIDDEN, faded=True)
        elif d is None:
            return self._without_jacobian()
        if (faint.any() or not is_regular) and self._holds_only_at_infinity(jacobian):
            return refusal(_FADED, faded=True)
        if faint.any() and self._is_at_rounding():
            d = np.where(faint, 0.0, d)
        return self._judge(d, self._own_size, jacobian, is_regular)

    def _correction(self, jacobian: Matrix) -> tuple[Vector | None, bool]:
        """Return Newton's correction and True, or if J is singular the least one and False."""
        at, pinned, f = self._at, self._pinned, self._at.residual
        if max_abs(to_bounds := self._to_bounds):
            f = f + times(jacobian, to_bounds)
        f = np.where(pinned, 0.0, f)
        if self._has_run_off:  # Noise reveals any error that a nearly singular J would magnify.
            f = f + EPS * self._terms * ~pinned * np.random.default_rng(0).choice([-1, 1], f.size)
        elif not max_abs(f):
            return np.zeros(at.x.size), True
        if f.size == at.x.size:
            factor = self._factor
            d = None if factor is None else solve_loosely(factor, -f)
            if d is None or (at.complementary and ((d == 0) & (np.abs(f) > self._rounding)).any()):
                factor = at.factor(jacobian, pinned)
                d = None if factor is None else solve_loosely(factor, -f)
            if d is not None and factor is not None and self._is_regular(jacobian, factor, d):
                return d, True
        if (np.abs(f) <= self._rounding).all():
            return np.zeros(at.x.size), False
        least = at.least_squares(jacobian, self._own_terms, self._own_size, pinned)
        return None if least is None else solve_loosely(least, -f), False

    def _is_regular(self, jacobian: Matrix, factor: Factor, d: Vector) -> bool:
        """Whether the second correction, after a visible move along d, is much the smaller."""
        at, size = self._at, self._own_size
        if (error := worst_ratio(d, size)) <= FORWARD_RTOL and not self._has_run_off:
            return True
        if not 0 < error < np.inf:
            return error == 0
        stretch = 1.0 if error > ROUGH_RTOL else max(_MIN_STRETCH, MIN_RELATIVE_STEP / error)
        move = at.box.project(at.x + stretch * d) - at.x
        misfit = at.evaluate(at.box.project(at.x + move)) - at.residual - times(jacobian, move)
        second = solve_loosely(factor, np.where(self._pinned, 0.0, misfit))
        return second is not None and worst_ratio(second, size) < worst_ratio(move, size) / 2

    def _judge(
        self, d: Vector, size: Vector, jacobian: Matrix | None, is_regular: bool
    ) -> Certificate:
        """Test the size of the correction d, and then what it leaves of the residual."""
        at, pinned, f = self._at, self._pinned, self._at.residual
        d = np.where(pinned, self._to_bounds, d) if at.complementary else d
        if (error := worst_ratio(d, size)) > FORWARD_RTOL:  # Zero has no size of its own.
            vanishing = np.abs(at.box.project(at.x + d)) <= ROUGH_RTOL * np.abs(at.x)
            size = np.maximum(size, vanishing * self._size)
            error = worst_ratio(d, size)
        tolerance = FORWARD_RTOL
        if error > tolerance and self._demand.allows_noise and self._is_at_rounding():
            tolerance = ROUGH_RTOL
        backward = np.inf
        if jacobian is not None and not pinned.any():
            backward = worst_ratio(f, self._terms)
        measures = Certificate(error / tolerance, backward, error)
        if not measures.passes:
            j = np.nan_to_num(np.abs(d) / size).argmax()
            return measures._replace(remark=f"Newton's step would still move {{{j}}}.")
        if not (excess := self._shortfall(d, jacobian, is_regular)) <= 1:
            remark = "Newton's step does not remove the residual, so there may be no root here."
            return measures._replace(excess=excess, remark=remark)
        return measures

    def _shortfall(self, d: Vector, jacobian: Matrix | None, is_regular: bool) -> float:
        """The largest ratio of what the correction leaves in a row to what it may leave."""
        at, pinned, f, box = self._at, self._pinned, self._at.residual, self._at.box
        moved = box.project(at.x + d)
        if has_gaps := bool(max_abs(self._to_bounds)):
            bound = np.where(f > 0, box.lb, box.ub)
            inside = np.where(bound == 0, _PINNED_GAP_LEFT * at.x, np.nextafter(bound, at.x))
            moved = np.where(self._to_bounds != 0, inside, moved)
        if not has_gaps and (jacobian is None or (pinned | (np.abs(f) <= self._rounding)).all()):
            return 0.0
        after = f if np.array_equal(moved, at.x) else at.evaluate(moved)
        left = np.where(pinned & (after * np.sign(f) >= 0), 0.0, np.abs(after))
        allowed = _MAX_CONTRACTION * np.abs(f) + self._effect * (NEGLIGIBLE_CHANGE / ROOT_RTOL)
        if jacobian is None:
            return worst_ratio(left, allowed)
        if is_regular:
            misfit = np.abs(after - f - times(jacobian, moved - at.x))
            if self._demand.allows_noise:  # A slope that no probe confirms predicts nothing.
                misfit[self._terms < term_sizes(jacobian, self._own_size)] = np.inf
            left = np.where(pinned, left, np.minimum(left, misfit) * (np.abs(f) > self._rounding))
            predicted = np.maximum(np.abs(f), term_sizes(jacobian, d))
            allowed = _MAX_CONTRACTION * predicted + NEGLIGIBLE_CHANGE * self._terms
            if has_gaps:  # The root of a pinned row may lie in the negligible gap to its bound.
                allowed += pinned * term_sizes(jacobian, self._to_bounds)
        else:
            allowed = self._rounding + _INCONSISTENCY_RTOL * np.minimum(self._data, self._terms)
        left[(self._effect == 0) & (after == f) & ~pinned] = 0.0
        if not (excess := worst_ratio(left, allowed)) <= 1 and self._demand.allows_noise:
            # Towards a multiple root the step still gains, while from a near miss it overshoots.
            noise, curved = self._noise
            gains = (np.abs(after) < np.abs(f)) | self._halves_along(d)
            left[np.abs(f) <= noise + curved * gains] = 0.0
            return worst_ratio(left, allowed + noise)
        return excess

    def _halves_along(self, d: Vector) -> Mask:
        """Mark the rows that some negligible move along d halves. Noise may have set d's length."""
        at, unit = self._at, np.nan_to_num(d / worst_ratio(d, self._own_size))
        trials = [at.evaluate(at.box.project(at.x + share * unit)) for share in _NEGLIGIBLE_MOVES]
        return np.fmin.reduce(np.abs(trials)) < np.abs(at.residual) / 2

    def _without_jacobian(self) -> Certificate:
        """With no correction to judge, only a residual that rounding explains will do."""
        f = np.where(self._pinned | (self._effect == 0), 0.0, self._at.residual)
        if (excess := worst_ratio(f, self._effect * (ROUNDING / ROOT_RTOL))) <= 1:
            remark = "There is no Newton step here to show the error in x."
        else:
            remark = "There is no Newton step here to verify x by."
        return Certificate(excess, remark=remark)

    def _flat_rows_have_faded(self) -> bool:
        at, typical, one = self._at, self._scales.typical, self._scales.one
        change = STEP_MAGNIFICATION * self._effect
        unseen: Vector | float = 0.0
        if (np.abs(at.x) > RUN_OFF_RATIO * np.where(typical > 0, typical, one)).any():
            unseen = ROUNDING * np.abs(at.at_start())  # Far out, a row may flicker in its last bit.
        flat = (change <= unseen) & ~(self._pinned & (at.residual != 0))
        return bool(flat.any()) and self._has_faded(flat, 2 * change, variables=True)

    def _has_faded(self, rows: Mask, rounding: Vector | float, variables: Mask | bool) -> bool:
        at = self._at

        def changes(x: Vector) -> Vector:
            return np.where(rows, at.evaluate(x) - at.residual, 0.0)

        return has_faded(changes, rounding, at.x, variables, self._scales, at.box)

    def _holds_only_at_infinity(self, jacobian: Matrix) -> bool:
        at, free = self._at, ~self._pinned
        errors = free * at.residual
        where = at.x, self._scales, at.box, self._usual
        return holds_only_at_infinity(lambda x: free * at.evaluate(x), errors, jacobian, *where)

    def _is_unreduced(self) -> bool:
        """Whether F is much as at the start. Products alone then cannot tell that J is regular."""
        left = max_abs(self._at.residual * ~self._pinned)
        return left > ROUGH_RTOL * max_abs(self._at.at_start())

    def _is_at_rounding(self) -> bool:
        f = np.abs(self._at.residual) * ~self._pinned
        is_explained = (f <= self._rounding).all()
        if not is_explained and self._demand.allows_noise:
            is_explained = (f <= self._rounding + np.add(*self._noise)).all()
        return bool(is_explained)

    @lazy
    def _jacobian(self) -> Matrix | None:
        known = None if self._factor is None else self._factor.matrix
        return self._at.jacobian() if known is None else known

    @lazy
    def _to_bounds(self) -> Vector:
        """The move that puts the pinned variables on their bounds."""
        at = self._at
        if not at.complementary:
            return np.zeros(1)
        gaps = at.box.distance_downhill(at.x, at.residual)
        return np.where(self._pinned, -np.sign(at.residual) * gaps, 0.0)

    @lazy
    def _blocks(self) -> Blocks:
        return blocks_of(self._jacobian, paired=self._at.complementary)

    @lazy
    def _usual(self) -> Vector:
        """The largest typical size in each variable's block."""
        return self._blocks.columns.spread(self._blocks.columns.largest(self._scales.typical))

    @lazy
    def _own_size(self) -> Vector:
        """The sizes, with nothing borrowed from variables that share no equations."""
        x, columns = self._at.x, self._blocks.columns
        typical, one = self._scales.typical, self._scales.one
        largest, usual = columns.spread(columns.largest(x)), self._usual
        known = np.minimum(typical, np.maximum(largest, one))
        size = np.where(typical > 0, known, np.maximum(largest, np.minimum(usual, one)))
        floor = LEAST_SIZE * np.minimum(largest, np.maximum(RUN_OFF_RATIO * usual, one))
        return np.maximum(size, np.maximum(np.abs(x), floor))

    @lazy
    def _terms(self) -> Vector:
        """|J| size, the size of each row's terms."""
        terms = term_sizes(self._jacobian, self._own_size)
        if self._demand.allows_noise:  # A stall draws x to where differences overstate the slope.
            *_, effect = self._probes.effects(self._own_size, ROOT_RTOL)
            terms = np.minimum(terms, _MAX_OVERSTATEMENT / ROOT_RTOL * effect)
        return terms + self._at.fixed_terms

    @lazy
    def _own_terms(self) -> Vector:
        """The terms at x itself, where they are not zero."""
        terms = term_sizes(self._jacobian, self._at.x) + self._at.fixed_terms
        return np.where(terms > 0, terms, NEGLIGIBLE_CHANGE * self._terms)

    @lazy
    def _rounding(self) -> Vector:
        return ROUNDING * self._terms

    @lazy
    def _data(self) -> Vector:
        """The largest F(x0) or J x in each row's block. No run along a null vector raises it."""
        jacobian, x, rows = self._jacobian, self._at.x, self._blocks.rows
        image = np.abs(times(jacobian, x)) - FORWARD_RTOL * self._terms  # J may be differenced.
        data = np.fmax(np.abs(self._at.at_start()), image)
        norms = term_sizes(jacobian, np.ones(x.size))
        first = np.nan_to_num(data / norms, posinf=0.0)
        return norms * rows.spread(rows.largest(first))

    @lazy
    def _has_run_off(self) -> bool:
        """Whether x has grown so much that rounding in F is no longer small beside F(x0)."""
        usual = np.where(self._usual > 0, self._usual, max_abs(self._scales.typical))
        if not (np.abs(self._at.x) > RUN_OFF_RATIO * usual).any():
            return False
        rows, rounding = self._blocks.rows, EPS * self._own_terms
        first = ROUGH_RTOL * rows.spread(rows.largest(self._at.at_start()))
        hidden = (rounding > ROOT_RTOL * self._data) & (self._data > 0)
        hidden |= (rounding > first) & (first > 0)  # A shifted x inflates J x, but not F(x0).
        return bool((hidden & ~self._pinned).any())
