"""The default test of success: a pure function of the conditions at x. See docs/success.md."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from sparsebox.core.factor import Factor
from sparsebox.core.point import Certificate
from sparsebox.core.types import Mask, Vector
from sparsebox_kernels.probing.errors import fill_sizes
from sparsebox_kernels.vectors import max_abs

ROOT_RTOL = 1e-8  # The backward error allowed in an equation.
MINIMUM_RTOL = 1e-6  # The same for a gradient, and the share of f that is negligible.
FORWARD_RTOL = 1e-6  # Newton's correction may be this share of each variable's size.
ROUGH_RTOL = 1e-3  # The share that must do where nothing better can be had.
NEGLIGIBLE_CHANGE = 1e-12  # No variable need be resolved more finely, relative to its size.
RUN_OFF_RATIO = 1e3  # A variable this far above its typical size may be on its way to infinity.
FAR_RATIO = RUN_OFF_RATIO**2  # From this multiple of its start, or of 1, x counts as running off.


class Scales(NamedTuple):
    """The user's x0, and each variable's typical size, or zero where that is unknown."""

    start: Vector
    typical: Vector
    one: float = 1.0  # the user's 1, in the units of x

    def sizes(self, x: Vector) -> Vector:
        """Return |x|, but at least the typical size, or without one that of the other variables.

        A typical size counts for at most max(1, max |x|), so a huge start loosens nothing.
        """
        largest, size = max_abs(x), np.empty(x.size)
        unknown = max(largest, min(self.one, max_abs(self.typical)))
        fill_sizes(x, self.typical, float(max(self.one, largest)), float(unknown), size)
        return size

    def rescaled(self, units: Vector) -> "Scales":
        return Scales(self.start / units, self.typical / units, min(1, 1 / units.max()))

    def run_off(self, x: Vector, usual: Vector | None = None) -> Mask:
        """Mark the variables that are far above their typical size, and above the `usual` one."""
        least = np.minimum(self.one, max_abs(self.typical) if usual is None else usual)
        return (np.abs(x) > np.maximum(RUN_OFF_RATIO * self.typical, least)) & (self.typical > 0)


class Demand(NamedTuple):
    """How much is asked. The default is the test itself; any other asks for more."""

    limit: float = math.inf  # Only rounding excuses an error above this.
    allows_noise: bool = True
    absolute: float = math.inf  # The same limit, for violations and multiple roots alone.


class Conditions(Protocol):
    """The conditions for a solution, with their values at x and the means to evaluate them."""

    def backward(self, scales: Scales, factor: Factor | None, demand: Demand) -> "Backward": ...


class Backward(Protocol):
    """The backward error at x, and what the forward test needs from its measurement."""

    @property
    def certificate(self) -> Certificate: ...

    def forward(self) -> Certificate: ...


def certify(
    conditions: Conditions,
    scales: Scales,
    factor: Factor | None = None,
    demand: Demand = Demand(),  # noqa: B008
) -> Certificate:
    """Judge x by its backward error, and then by its forward error.

    `factor` is that of a derivative near x. Without one, the derivative at x is factored.
    """
    measured = conditions.backward(scales, factor, demand)
    backward = measured.certificate
    if not backward.passes:
        return backward
    forward = measured.forward()
    return forward._replace(
        excess=np.maximum(backward.excess, forward.excess),
        backward_error=min(backward.backward_error, forward.backward_error),
    )


def refusal(reason: str, faded: bool = False) -> Certificate:
    return Certificate(math.inf, remark=reason, faded=faded)
