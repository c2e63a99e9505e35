"""The default tolerance of `root` and `mcp`, which follows the scale of F."""

from collections.abc import Callable

import numpy as np

from sparsebox.core.monitor import Monitor
from sparsebox.core.point import Point
from sparsebox.core.result import Result
from sparsebox.core.status import Status, Stop
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.model.matrices import term_sizes
from sparsebox_kernels.vectors import max_abs

DEFAULT = 1e-8
_SMALL_SCALE = 1e-2
_ROUNDING = 50 * EPS


class DefaultTolerance:
    """1e-8, tightened if F is tiny at the start and loosened if rounding in F forbids it.

    The size of F's terms is judged by |J| |x|, which unlike F does not vanish near a root.
    """

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._scale: float | None = None

    def start(
        self, point: Point, differentiate: Callable[[], object], warm_start: Result | None
    ) -> None:
        """`differentiate` evaluates the Jacobian at the start, which reaches `observe`."""
        monitor = self._monitor
        solved = warm_start is not None and warm_start.get("success")
        if warm_start is not None and solved and warm_start.optimality == point.optimality:
            monitor.tol = min(DEFAULT, warm_start.tol)  # the same problem: its verdict stands
        elif 0 < max_abs(point.fun) < _SMALL_SCALE:
            differentiate()
        else:
            monitor.tol = DEFAULT

    def observe(self, point: Point, error: Vector, jacobian: Matrix) -> None:
        """Revise the tolerance at a point with componentwise `error`; stop if it is now met."""
        monitor, first = self._monitor, self._scale is None
        if self._scale is not None and point.optimality > DEFAULT * self._scale:
            return
        sizes = np.nan_to_num(term_sizes(jacobian, point.x), nan=0.0, posinf=0.0)
        if first:
            self._scale = scale = max(max_abs(point.fun), max_abs(sizes))
            monitor.tol = monitor.tol or DEFAULT * (scale if scale < _SMALL_SCALE else 1.0)
        # Row by row, so that large terms in one equation excuse no error in another.
        if (np.abs(error) <= np.maximum(monitor.tol, _ROUNDING * sizes)).all():
            monitor.tol = max(monitor.tol, point.optimality)
            monitor.offer(point)
            raise Stop(Status.SUCCESS)
