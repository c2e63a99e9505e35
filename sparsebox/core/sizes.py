"""What is known of the sizes of the variables before any derivative is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsebox.core.arrays import finite_vector, flattened
from sparsebox.core.options import check_choice
from sparsebox.core.types import Vector


@dataclass(eq=False)
class Sizes:
    """Shared by one solve's functions, so that all follow when `units` is estimated."""

    start: Vector
    cold_start: Vector | None = None  # x0, if `start` is a warm one, whose zeros are not exact
    units: Vector | None = None  # the user's x_scale, or an estimate
    relative_step: Vector | None = None  # the user's diff_step
    grid: tuple[int, ...] | None = None  # the shape of x0, if it is no vector

    @classmethod
    def parse(
        cls,
        start: Vector,
        cold_start: Vector,
        x_scale: Any,
        diff_step: Any,
        grid: tuple[int, ...] | None,
    ) -> "Sizes":
        if isinstance(x_scale, str):  # SciPy's way of asking for what happens anyway
            check_choice("x_scale", x_scale, ["jac"])
            x_scale = None
        units = _positive(flattened(x_scale, grid), "x_scale", start.size)
        step = _positive(flattened(diff_step, grid), "diff_step", start.size)
        return cls(start, cold_start, units, step, grid)

    def shaped(self, x: Any) -> Any:
        """As the user's functions take it."""
        return x if self.grid is None else x.reshape(self.grid)

    @property
    def typical(self) -> Vector:
        """Zero where nothing is known."""
        if self.units is not None:
            return self.units
        return np.abs(self.start if self.cold_start is None else self.cold_start)


def _positive(value: Any, name: str, n: int) -> Vector | None:
    if value is None:
        return None
    vector = finite_vector(value, name, None if np.size(value) == 1 else n)
    if vector.min() <= 0:
        raise ValueError(
            f"{name} must be positive, but {name}[{vector.argmin()}] is {vector.min()}."
        )
    return np.resize(vector, n)
