"""What is known about the magnitudes of the variables before any derivative is evaluated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsebox.core.arrays import finite_vector, flattened, is_grid
from sparsebox.core.options import check_choice
from sparsebox.core.types import Vector


@dataclass(eq=False)
class Sizes:
    """One solve's functions share this object, so all see `units` once it has been estimated."""

    start: Vector
    cold_start: Vector | None = None  # the user's x0, since a warm start's zeros are not exact
    units: Vector | None = None  # the user's x_scale, or an estimate of it
    relative_step: Vector | None = None  # the user's diff_step
    grid: tuple[int, ...] | None = None  # the shape of x0, unless that is a vector
    is_measured: bool = False  # the cold start has true scales, however small x becomes

    @classmethod
    def parse(cls, x0: Any, size: int | None, x_scale: Any, diff_step: Any) -> "Sizes":
        """Check the user's arguments. x0 may be a grid, unless other data give the `size`."""
        grid = np.shape(x0) if size is None and is_grid(x0) else None
        start = finite_vector(flattened(x0, grid), "x0", size)
        if isinstance(x_scale, str):
            # SciPy's x_scale="jac" asks for automatic scaling, which is the default here.
            check_choice("x_scale", x_scale, ["jac"])
            x_scale = None
        units = positive_vector(flattened(x_scale, grid), "x_scale", start.size)
        step = positive_vector(flattened(diff_step, grid), "diff_step", start.size)
        return cls(start, start, units, step, grid)

    def starting_at(self, x0: Any, warm_x: Any) -> "Sizes":
        """A copy for one solve, which starts from `warm_x`, else from `x0`, else as before."""
        grid, n = self.grid, self.start.size
        if grid is not None and is_grid(x0) and np.shape(x0) != grid:
            raise ValueError(f"x0 has the shape {np.shape(x0)} where {grid} is expected.")
        x = cold = self.start.copy() if x0 is None else finite_vector(flattened(x0, grid), "x0", n)
        if warm_x is not None:
            x = finite_vector(flattened(warm_x, grid), "warm_start.x", n)
        return Sizes(x, cold, self.units, self.relative_step, grid)

    def shaped(self, x: Any) -> Any:
        """Give x the shape of x0, which the user's functions expect."""
        return x if self.grid is None else x.reshape(self.grid)

    @property
    def typical(self) -> Vector:
        """The typical magnitude of each variable, or zero where it is unknown."""
        return np.abs(self.x0) if self.units is None else self.units

    @property
    def x0(self) -> Vector:
        return self.start if self.cold_start is None else self.cold_start


def positive_vector(value: Any, name: str, n: int) -> Vector | None:
    """Check an optional argument that has one positive number, or n of them."""
    if value is None:
        return None
    vector = finite_vector(value, name, None if np.size(value) == 1 else n)
    if vector.min() <= 0:
        raise ValueError(
            f"{name} must be positive, but {name}[{vector.argmin()}] is {vector.min()}."
        )
    return np.resize(vector, n)
