"""Telling a function that is flat from one whose changes are lost in rounding or underflow.

On the way back to the start, a flat function leaves its value at an edge, with a kink or a jump.
One that has faded away comes out of rounding little by little.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.box import Box
from sparsebox.core.types import Mask, Matrix, Vector
from sparsebox.sparse.matrices import NoTranspose, column_term_sizes, term_sizes
from sparsebox.verdict.certificate import ROUGH_RTOL, RUN_OFF_RATIO, Scales

_FAINT = 1e-10  # A variable with less effect on every row, beside its terms, is all but unseen.
_EDGE_RTOL = 1e-6  # The edge is found to this share of its distance from the start.
_BEYOND_THE_EDGE = 1e-2  # The change is sampled again this share of that distance past the edge.
_KINK_GROWTH = 100  # A kink's change grows at least so much between the two samples.
_JUMP_SHARE = 1e-3  # A jump makes at least this share of the whole change at once.
_UNDERFLOW_SHARE = 1e-200  # An underflow makes less than this share.
_MAX_BISECTIONS = 200


def faint_variables(jacobian: Matrix, size: Vector, terms: Vector) -> Mask:
    """Mark the variables whose change by their own size hardly shows in any row's `terms`."""
    try:
        effects = size * column_term_sizes(jacobian, np.where(terms > 0, 1 / terms, 0.0))
        return (effects <= _FAINT) & (size > 0)
    except NoTranspose:
        return np.zeros(size.size, bool)


def has_faded(
    changes: Callable[[Vector], Vector],
    rounding: Vector | float,
    x: Vector,
    moved: Mask | bool,
    scales: Scales,
    box: Box,
) -> bool:
    """Whether `changes`, which are zero at x, have faded on the `moved` variables' way there."""

    def shown(share: float) -> float:
        change = np.abs(changes(box.project(origin + share * (x - origin))))
        return float(np.where(change <= rounding, 0.0, change).max(initial=0.0))

    for anchor in (scales.start, x / RUN_OFF_RATIO):  # The start may be on the plateau too.
        origin = np.where(moved, box.project(anchor), x)
        if not np.array_equal(origin, x) and (whole := shown(0.0)):
            break
    else:
        return False
    near, far = 0.0, 1.0  # the shares of the way that bracket the edge
    first = whole  # the change just off the plateau
    for _ in range(_MAX_BISECTIONS):
        if far - near <= _EDGE_RTOL * far:
            break
        middle = (near + far) / 2
        if seen := shown(middle):
            near, first = middle, seen
        else:
            far = middle
    if first < _UNDERFLOW_SHARE * whole:
        return True
    is_gradual = shown(near * (1 - _BEYOND_THE_EDGE)) < _KINK_GROWTH * first
    return is_gradual and not first >= _JUMP_SHARE * whole


def holds_only_at_infinity(
    errors_at: Callable[[Vector], Vector],
    errors: Vector,
    jacobian: Matrix,
    x: Vector,
    scales: Scales,
    box: Box,
    usual: Vector | None = None,
) -> bool:
    """Whether rows hold only as one variable vanishes and another runs off: x y = 1, x = 0."""
    if not (far := scales.run_off(x, usual)).any():
        return False
    vanishing = np.abs(errors) > ROUGH_RTOL * term_sizes(jacobian, x)
    if isinstance(jacobian, LinearOperator) or not vanishing.any():
        return False
    tiny = (column_term_sizes(jacobian, vanishing.astype(float)) > 0) & ~far
    # A product vanishes with one of its factors, and the other may be sizeable.
    tiny &= np.abs(x) <= ROUGH_RTOL * np.where(scales.typical > 0, scales.typical, scales.one)
    before, after = np.abs(errors), np.abs(errors_at(box.project(np.where(tiny, 0.0, x))))
    carried, first = term_sizes(jacobian, x * far), np.abs(errors_at(scales.start))
    undone = (after - before > carried / 2) & (carried > 0)
    unmet = vanishing & (np.minimum(before, after) > ROUGH_RTOL * first) & (first > 0)
    return bool((undone | unmet).any())
