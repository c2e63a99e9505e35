"""The sizes of x and p that scale the difference steps.

A solution near zero does not show whether its units are tiny, or it is zero but for the solver's
error. The functions do: only in tiny units do they bend clearly over a tiny step. Their rounding
is read from what a cubic fails to fit along one short line.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.types import EPS, Mask, Vector
from sparsebox_kernels.vectors import max_abs

_NEAR_ZERO_FRACTION = 1e-4  # An entry below this * max|x| may just be passing through zero.
_SIZE_RATIO = 8  # Between one trial size and the next.
_LARGEST_SIZE = 0.5  # From a larger size, a first difference finds its step by its own search.
_LARGEST_NOISY_SIZE = 1e4  # The steps then stay below about 1, and so inside most domains.
_LINE_FRACTION = EPS**0.25  # Of the size: the best step for a second difference.
_BEND_RTOL = 1e-6  # A bend is clear if rounding and truncation leave it six digits.
_PLACES = (np.arange(8) / 7) ** 0.7  # Uneven, and so are their squares: rounding can be regular.
_BASIS = np.linalg.qr(np.vander(_PLACES, increasing=True))[0]  # Orthogonal, by rising degree.


class Measured(NamedTuple):
    sizes: Vector
    is_clear: bool  # The functions bend clearly over the steps of these sizes.
    terms: float  # The size of the terms whose rounding that showed, though they may cancel.


class _Line(NamedTuple):
    """The norms of the values' linear part, their quadratic part, and what no cubic fits."""

    slope: float
    bend: float
    misfit: float

    @property
    def bends_clearly(self) -> bool:
        return self.misfit < _BEND_RTOL * self.bend


def typical_sizes(values: Vector) -> Vector:
    """Return the sizes that the values suggest, so that an entry near 0 gets no tiny step."""
    return np.maximum(np.abs(values), _near_zero(values) * min(max_abs(values) or 1.0, 1.0))


def _near_zero(values: Vector) -> Mask:
    return np.abs(values) < _NEAR_ZERO_FRACTION * (max_abs(values) or 1.0)


def measured_sizes(
    evaluate: Callable[[Vector], Vector], x: Vector, box: Box, noisy: bool
) -> Measured:
    """Raise the typical sizes until `evaluate` bends clearly over their steps.

    If it never does, as when it is linear, return the sizes over which it is smoothest. `noisy`
    says that they are for differences of differences.
    """
    along = partial(_along_a_line, evaluate, x, box)
    best = sizes = typical_sizes(x)
    # Large entries stay put at first, since their bend would hide that of the small.
    near_zero = _near_zero(x)
    in_doubt = near_zero if near_zero.any() else np.ones(x.size, bool)
    floor, least_roughness = max_abs(sizes[in_doubt]), np.inf
    while floor <= (_LARGEST_NOISY_SIZE if noisy else _LARGEST_SIZE):
        line = along(sizes * in_doubt)
        if line.bends_clearly:
            whole = line if in_doubt.all() else along(sizes)
            return Measured(sizes, whole.bends_clearly, line.misfit / EPS)
        if not np.isfinite(line.misfit):
            break
        if line.misfit < least_roughness * line.slope:
            best, least_roughness = sizes, line.misfit / line.slope
        floor *= _SIZE_RATIO
        sizes, in_doubt = np.maximum(sizes, floor), sizes < floor
    return Measured(best, False, 0.0)


def _along_a_line(
    evaluate: Callable[[Vector], Vector], x: Vector, box: Box, sizes: Vector
) -> _Line:
    line = box.random_step(x, _LINE_FRACTION * sizes)
    values = np.array([evaluate(x + place * line) for place in _PLACES])
    parts = np.linalg.norm(_BASIS.T @ (values - values[0]), axis=1)
    return _Line(parts[1], parts[2], parts[4:].sum() + EPS * max_abs(values[0]))
