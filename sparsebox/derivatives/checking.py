"""Finding the wrong entries of a Jacobian J by bisection on its columns.

For a random step v in a range of columns, let D_k = (F(x + k v) - F(x - k v)) / (2 k). A row of J
agrees with F if

    |D_1 - J v| <= 3 |D_1 - D_2| + 20 eps (|F| + |J| |x|) + rtol |D_1|,

where the first term allows for truncation and the second for rounding. A range in which some row
disagrees is halved, until single columns remain.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.derivatives.differences import Differences
from sparsebox.sparse.matrices import term_sizes

_ROUNDING = 20 * EPS  # Generous, since a false alarm misleads the user.


class WrongEntry(NamedTuple):
    row: int
    column: int
    given: float
    estimated: float


def wrong_entries(
    evaluate: Callable[[Vector], Vector],
    jacobian: Matrix,
    box: Box,
    x: Vector,
    f: Vector,
    rtol: float,
    limit: int,
) -> list[WrongEntry]:
    rng = np.random.default_rng(0)
    steps = Differences(evaluate, box, Sizes(x), central=True).steps(x)
    steps = np.minimum(steps, np.minimum(x - box.lb, box.ub - x) / 4)
    steps *= rng.uniform(0.5, 1.0, x.size) * rng.choice([-1.0, 1.0], x.size)
    with np.errstate(invalid="ignore"):
        rounding = _ROUNDING * (np.abs(f) + np.nan_to_num(term_sizes(jacobian, x), posinf=0.0))
    found: list[WrongEntry] = []
    suspects = [(0, x.size)]
    while suspects and len(found) < limit:
        start, stop = suspects.pop()
        v = np.zeros(x.size)
        v[start:stop] = steps[start:stop]
        near, far = ((evaluate(x + k * v) - evaluate(x - k * v)) / (2 * k) for k in (1, 2))
        given = _product(jacobian, v, start, stop)
        allowed = 3 * np.abs(near - far) + rounding + rtol * np.abs(near)
        rows = np.flatnonzero(~(np.abs(near - given) <= allowed) & np.isfinite(allowed))
        if rows.size and stop - start > 1:
            middle = (start + stop) // 2
            suspects += [(middle, stop), (start, middle)]
        elif v[start]:
            slopes = given[rows] / v[start], near[rows] / v[start]
            entries = zip(rows[:limit], *slopes, strict=False)
            found += [WrongEntry(int(i), start, float(a), float(b)) for i, a, b in entries]
    return found[:limit]


def _product(jacobian: Matrix, v: Vector, start: int, stop: int) -> Vector:
    """Return J v, ignoring any NaN of J outside the columns start:stop, where v is zero."""
    product = jacobian @ v
    if np.isfinite(product).all() or not hasattr(jacobian, "__getitem__"):
        return product
    return jacobian[:, start:stop] @ v[start:stop]
