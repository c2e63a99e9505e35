"""Conjugate gradients for a quadratic in a box, without restarts when the active set changes.

The problem is to minimise x.A x / 2 - b.x subject to lb <= x <= ub. A face is the set of points
with the active variables held on their bounds. With z the preconditioned residual b - A x on the
free variables, Hestenes and Stiefel's formula gives the next direction d:

    d <- z - (z.A d / d.A d) d.
"""

from collections.abc import Callable

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.types import Vector
from sparsebox_kernels.box import face_of
from sparsebox_kernels.vectors import add_multiple, dot, scale_and_add

_STEPS_PER_PROJECTION = 6  # Each projection costs an extra product.
_FACE_RESIDUAL_REDUCTION = 0.01  # A face is left early once z.r has fallen to this share.


def conjugate_gradients_in_box(
    product: Callable[[Vector], Vector],
    precondition: Callable[[Vector], Vector],
    b: Vector,
    box: Box,
    is_small: Callable[[Vector], bool],
    limit: int,
) -> tuple[Vector, bool]:
    """Lower x.A x / 2 - b.x from zero, which must be in the box, with about `limit` products.

    A few steps on one face ignore the bounds; then x is projected, and the face chosen anew.
    Restarting there would move the edge of an active set only one cell for each solve.

    Return the lowest x found, and whether its residual on the face `is_small`. The iteration also
    ends at negative curvature, and when a projection undoes the gain of its steps.
    """
    x, residual, free, scratch = np.zeros_like(b), b.copy(), np.empty_like(b), np.empty_like(b)
    direction, image, curvature = np.zeros_like(b), np.zeros_like(b), 1.0
    for _ in range(0, limit, _STEPS_PER_PROJECTION + 1):
        face_of(x, residual, box.lb, box.ub, direction, free)
        if is_small(np.multiply(free, residual, out=scratch)):
            return x, True
        trial, before, first = x.copy(), residual.copy(), 0.0
        for _ in range(_STEPS_PER_PROJECTION):
            z = precondition(np.multiply(free, residual, out=scratch))
            z *= free
            size = dot(z, residual)
            first = first or size
            if not size > _FACE_RESIDUAL_REDUCTION * first:
                break
            # Hestenes and Stiefel's factor keeps directions conjugate after a change of face.
            scale_and_add(direction, -dot(z, image) / curvature, z)
            slope, image = dot(direction, residual), product(direction)
            if not (curvature := dot(direction, image)) > 0:
                return x, False
            add_multiple(trial, slope / curvature, direction)
            add_multiple(residual, -slope / curvature, image)
        projected = box.project(trial)
        if not np.array_equal(projected, trial):
            residual -= product(projected - trial)
        if not dot(projected - x, before + residual) > 0:  # twice the fall in the quadratic
            break
        x = projected
    return x, False
