"""The default tolerance of `root` and `mcp`, which follows the scale of F."""

import numpy as np

from sparsebox.core.point import Point
from sparsebox.core.result import Result, solved_here
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.sparse.matrices import term_sizes
from sparsebox_kernels.vectors import max_abs

DEFAULT = 1e-8
SMALL_SCALE = 1e-2


class DefaultTolerance:
    """1e-8, tightened where F is tiny. `noise` says how far rounding may force it up.

    The size of F's terms is judged by |J| |x|, which unlike F does not vanish near a root.
    """

    def __init__(self, warm_start: Result | None) -> None:
        self._warm_start = warm_start
        self._first_scale: float | None = None
        self._unit, self._tol = 0.0, DEFAULT

    def inherited(self, start: Point) -> float | None:
        """The tolerance of a warm start that solved this very problem."""
        earlier = self._warm_start
        if earlier is None or not solved_here(earlier, start.optimality):
            return None
        return min(DEFAULT, earlier.tol)

    def at(self, point: Point, error: Vector, jacobian: Matrix) -> float:
        """It only ever falls, or an earlier point could pass on the strength of a later one."""
        if self._first_scale is None:
            self._unit = min(1.0, max_abs(point.x))
            self._first_scale = self._scale(point, point.fun, jacobian)
            self._tol = min(DEFAULT, 1e-3 * _least_that_matters(point, error, jacobian))
        if point.optimality < SMALL_SCALE:
            # At a multiple root J vanishes too, so the scale may sink only so far.
            scale = max(self._scale(point, error, jacobian), 1e-6 * min(1.0, self._first_scale))
            self._tol = min(self._tol, DEFAULT * (scale if scale < SMALL_SCALE else 1.0))
        return self._tol

    def may_be_noise(self, point: Point) -> bool:
        """A point that has run off to where everything rounds away is no solution."""
        return self._first_scale is None or point.optimality <= DEFAULT * max(
            1.0, self._first_scale
        )

    def _scale(self, point: Point, error: Vector, jacobian: Matrix) -> float:
        terms = term_sizes(jacobian, np.maximum(np.abs(point.x), self._unit))
        sizes = np.fmax(np.abs(point.fun), np.where(terms < np.inf, terms, 0.0))
        if error is not point.fun:  # a row that a bound holds says nothing about the others
            sizes = sizes[error == point.fun] if (error == point.fun).any() else np.ones(1)
        return max_abs(sizes)


def _least_that_matters(point: Point, error: Vector, jacobian: Matrix) -> float:
    """The load F - J x, which on a fine grid is far below the terms; and x, if bounds test it."""
    load = np.abs(point.fun - jacobian @ point.x)
    load = max_abs(load) if (load > noise(jacobian, point.x, 0.0)).any() else np.inf
    distances = max_abs(point.x) if error is not point.fun else 0.0
    return min(load if load >= 0 else np.inf, distances or np.inf)


def noise(jacobian: Matrix, x: Vector, unit: float) -> Vector:
    """For each equation, what rounding in x, taken as `unit` at least, and in its terms can do."""
    sizes = term_sizes(jacobian, np.maximum(np.abs(x), unit))
    return 50 * EPS * np.where(np.isfinite(sizes), sizes, 0.0)
