"""A candidate answer, as the monitor sees it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsebox.core.types import Vector


@dataclass(slots=True, eq=False)
class Point:
    """A point of the user's own problem. Each family of methods adds what it needs.

    The monitor keeps the best point by reference, so its arrays must not be overwritten.
    """

    x: Vector
    fun: Any
    optimality: float
    # This is the error divided by the largest error that the default test of success allows, so at
    # most 1 passes. It is infinite until that test has been applied to the point.
    excess: float = field(default=math.inf, kw_only=True)

    def beats(self, other: "Point", start: "Point") -> bool:
        """Whether this is at least as good an answer as `other`, for a solve begun at `start`."""
        return self.optimality <= other.optimality

    def scalars(self) -> dict[str, float]:
        """This point's row of the history."""
        return {"optimality": self.optimality}

    def fields(self) -> dict[str, Any]:
        """This point's part of a result, sharing no memory with the solver."""
        fun = self.fun.copy() if isinstance(self.fun, np.ndarray) else self.fun
        return {"x": self.x.copy(), "fun": fun, "optimality": self.optimality}
