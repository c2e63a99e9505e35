"""The default tolerance of minimisation, which follows the scale of the gradient."""

from collections.abc import Callable

import numpy as np

from sparsebox.core.monitor import Monitor
from sparsebox.core.result import Result, solved_here
from sparsebox.core.types import EPS, Vector
from sparsebox.model.box import Box
from sparsebox_kernels.vectors import max_abs

DEFAULT_TOL = 1e-6
_SMALL_SCALE = 1e-2
_NUDGE = 1e-4


class GradientTolerance:
    """1e-6, tightened if the objective is tiny.

    A small gradient may mean a tiny objective or a good point. One nudge of x tells which.
    """

    def __init__(self, gradient_at: Callable[[Vector], Vector], box: Box, monitor: Monitor) -> None:
        self._gradient_at, self._box, self._monitor = gradient_at, box, monitor
        self._gate, self._floor = DEFAULT_TOL, 0.0

    def start(
        self, x: Vector, gradient: Vector, optimality: float, warm_start: Result | None
    ) -> None:
        size = max_abs(gradient)
        self._floor = 1e-6 * min(1.0, size)  # at a flat minimum the curvature vanishes too
        self._monitor.tol = _tolerance_for(size) or DEFAULT_TOL
        if not x.any():  # the gradient at zero is the data, whatever the units of x
            self._gate = self._monitor.tol
        if warm_start is not None and solved_here(warm_start, optimality):
            self._monitor.tol, self._gate = min(DEFAULT_TOL, warm_start.tol), 0.0

    def revise(self, x: Vector, gradient: Vector, optimality: float) -> None:
        """Look at the scale whenever the point might pass."""
        if 0 < optimality <= self._gate:
            scale = max_abs(gradient)
            if scale < _SMALL_SCALE:
                scale = max(scale, max_abs(self._term_sizes(x, gradient, 0)), self._floor)
            self._monitor.tol = self._gate = min(self._gate, _tolerance_for(scale))

    def noise(self, x: Vector, gradient: Vector, exact: bool) -> Vector:
        """For each entry of the gradient, what rounding or differencing may leave of it."""
        sizes = np.max([np.abs(self._term_sizes(x, gradient, seed)) for seed in range(3)], axis=0)
        return (1e3 * EPS if exact else EPS ** (2 / 3)) * sizes

    def _term_sizes(self, x: Vector, gradient: Vector, seed: int) -> Vector:
        return curvature_terms(self._gradient_at, self._box, x, gradient, seed)


def curvature_terms(
    gradient_at: Callable[[Vector], Vector], box: Box, x: Vector, gradient: Vector, seed: int = 0
) -> Vector:
    """About |H| max(|x|, 1), by one difference."""
    random = np.sin((1.7 + seed) * np.arange(1, x.size + 1) ** 2)
    step = _NUDGE * np.maximum(np.abs(x), 1.0) * np.copysign(0.5 + 0.5 * np.abs(random), random)
    above, below = box.ub - x, x - box.lb
    cramped = np.minimum(above, below) <= 2 * np.abs(step)
    step[cramped] = np.copysign(step, above - below)[cramped]
    change = gradient_at(x + np.clip(step, -below / 2, above / 2)) - gradient
    return np.where(np.isfinite(change), change / _NUDGE, 0.0)


def _tolerance_for(scale: float) -> float:
    return DEFAULT_TOL * (scale if scale < _SMALL_SCALE else 1.0)
