"""What a least-squares fit adds to the test of a minimum: its residual F and Jacobian J."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sparsebox.core.constants import ROUNDING
from sparsebox.core.factor import Factor
from sparsebox.core.point import Certificate
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.sparse.matrices import column_norms, column_term_sizes, term_sizes
from sparsebox.verdict.certificate import (
    FORWARD_RTOL,
    MINIMUM_RTOL,
    NEGLIGIBLE_CHANGE,
    ROOT_RTOL,
    RUN_OFF_RATIO,
    Demand,
    Scales,
    refusal,
)
from sparsebox.verdict.minima import Measured, Minimum
from sparsebox.verdict.plateaus import has_faded
from sparsebox.verdict.probes import ratio
from sparsebox_kernels.vectors import norm

MIN_SENSITIVITY = 1e-8  # The square of a smaller relative change in F is lost in the cost.
_RESIDUAL_CHANGE_RTOL = 1e-5  # Such a step is a tiny part of the parameters' standard error.
_MAX_UNDETERMINED_SHARE = 0.9  # Growth of one factor of a product a * b has a share of 0.71.
_PLATEAU = "The fit has run to a plateau, on which the data do not determine x."


@dataclass(frozen=True)
class LeastSquares(Minimum):
    residual: Vector
    jacobian: Matrix
    # For a nonlinear fit: F at another x, and the least step that changes F by a given vector.
    residual_at: Callable[[Vector], Vector] | None = None
    least_step: Callable[[Vector], Vector | None] | None = None

    def backward(self, scales: Scales, factor: Factor | None, demand: Demand) -> Measured:
        return _MeasuredFit(self, scales, factor, demand)


class _MeasuredFit(Measured):
    at: LeastSquares

    def backward_excess(self) -> float:
        """Bound the cosine between F and each column of J, unless rounding in x explains F."""
        at, is_near = self.at, self.rtol > ROUNDING
        self._terms = term_sizes(at.jacobian, self.size if is_near else at.x)
        residual, rounding = np.abs(at.residual), ROUNDING * self._terms
        excused = rounding * (self.demand.allows_noise | (residual <= rounding))
        self.cancelled = column_term_sizes(at.jacobian, MINIMUM_RTOL * residual + excused)
        excess = self.stationarity()
        # Each probe costs a Jacobian.
        return super().backward_excess() if excess > 1 and is_near else excess

    def may_level_off(self) -> bool:
        return False

    def forward(self) -> Certificate:
        if self._is_on_a_plateau():
            return refusal(_PLATEAU, faded=True)
        return self.by_newton()

    def step_excess(self, error: float, gain: float) -> float:
        """A step that is small beside x can still change F, if the terms of F cancel."""
        rounding = (ROUNDING if self.rtol > ROUNDING else EPS) * norm(self._terms)
        excess = ratio(gain**0.5, _RESIDUAL_CHANGE_RTOL * norm(self.at.residual) + rounding)
        return min(excess, error / FORWARD_RTOL) if self.demand.allows_noise else excess

    def _scale(self) -> float:
        return abs(self.at.value)

    def _is_on_a_plateau(self) -> bool:
        """Whether some parameters have faded from F, alone or by running off together."""
        at, scales = self.at, self.scales
        if (residual_at := at.residual_at) is None or at.least_step is None:
            return False
        inside = (at.box.lb < at.x) & (at.x < at.box.ub)
        norms, least_change = column_norms(at.jacobian), MIN_SENSITIVITY * norm(at.residual)
        faint = inside & (norms * self.size <= least_change)
        rounding = least_change + NEGLIGIBLE_CHANGE * self._terms
        if faint.any() and has_faded(
            lambda x: residual_at(x) - at.residual, rounding, at.x, faint, scales, at.box
        ):
            return True
        far = inside & scales.run_off(at.x)
        if not far.any() or norm(at.residual) <= ROOT_RTOL * norm(self._terms):
            return False
        if (far & faint).any():
            return True
        nearer = np.where(far, at.x * (scales.typical / self.size)[far].max(), at.x)
        if norm(residual_at(at.box.project(nearer)) - at.residual) <= norm(rounding):
            return False  # Only the ratios of those parameters matter.
        # The part of the way from x0 that F does not see is growth that the data did not ask for.
        way = inside * (at.x - scales.start)
        if (seen := at.least_step(at.jacobian @ way)) is None:
            return False
        # A free rotation or shift is undetermined too, but it moves the ordinary parameters.
        extreme = far | (RUN_OFF_RATIO * np.abs(at.x) < scales.typical)
        unseen, whole = norms * (way - seen), norm(norms * way)
        return norm(unseen) > _MAX_UNDETERMINED_SHARE * whole and norm(unseen * extreme) > whole / 2
