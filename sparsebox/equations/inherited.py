"""Whether the Jacobian of an earlier problem may stand in for this one's in the test of success.

Let A be the earlier Jacobian and J the present one. The correction A^-1 F measures the error in x
only if every eigenvalue of E = I - A^-1 J is small. Chord steps that contract do not show this: if
J is far softer than A in one direction, an error in that direction leaves almost no residual.

The power method from a random vector p finds such a direction (Dixon 1983). In units of the sizes
of the n variables, p has a component of about |p| / sqrt(n) along it, which E does not shrink. So
A is accepted once

    |E^k p| <= _MISS_PROBABILITY |p| / sqrt(n).

Each product J p is a difference of F, so no Jacobian is evaluated.
"""

import math
from collections.abc import Callable

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.types import Vector
from sparsebox.equations.system import PROBE_STEP
from sparsebox_kernels.box import largest_excess
from sparsebox_kernels.probing.probes import random_move
from sparsebox_kernels.vectors import norm

_MISS_PROBABILITY = 1e-4  # that p misses a direction in which A and J differ greatly
_MAX_STEPS = 4  # A new Jacobian costs less than more steps.


def is_still_accurate(
    error_of: Callable[[Vector], Vector | None], box: Box, x: Vector, size: Vector
) -> bool:
    """Run the power method. `error_of(p)` returns E p, or None if the solve with A fails."""
    excess = math.sqrt(x.size) / _MISS_PROBABILITY  # the factor by which |E^k p| has yet to fall
    p = np.empty(x.size)
    random_move(x, PROBE_STEP * size, box.lb, box.ub, 0, 1.0, p)
    length = norm(p / size)
    for steps_left in range(_MAX_STEPS - 1, -1, -1):
        if not length or largest_excess(x + p, box.lb, box.ub) or (error := error_of(p)) is None:
            return False
        rate = norm(error / size) / length
        excess *= rate
        if excess <= 1:
            return True
        if not (rate < 1 and excess * rate**steps_left <= 1):
            return False
        p = error / rate
    return False
