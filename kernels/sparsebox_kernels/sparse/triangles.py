"""Updates of the small upper-triangular factors of the reduced-Hessian method (Zhang 2023, 3.4).

The basis is B = Z T, where Z has orthonormal columns. R^T R is the reduced Hessian, and g is the
reduced gradient. T and R occupy the leading `size` rows and columns of their arrays. For a step s
and a change y in the gradient, the BFGS update replaces R by the triangular factor of

    R + u v^T,  with u = R s / |R s| and v = y / sqrt(s.y) - R^T u.

Givens rotations restore the triangular form after each update.
"""

import math

import numpy as np

from ..jit import Mask, Rows, Vector, kernel

_MIN_CURVATURE_COSINE = 1e-14  # A smaller s.y / (|s| |y|) is only rounding error.


@kernel
def _rotation(a: float, b: float) -> tuple[float, float]:
    length = math.hypot(a, b)
    return (a / length, b / length) if length > 0 else (1.0, 0.0)


@kernel
def _rotate_rows(a: Rows, i: int, c: float, s: float, size: int) -> None:
    for j in range(i, size):
        a[i, j], a[i + 1, j] = c * a[i, j] + s * a[i + 1, j], c * a[i + 1, j] - s * a[i, j]


@kernel
def _clear_subdiagonal(a: Rows, size: int) -> None:
    for i in range(size - 1):
        c, s = _rotation(a[i, i], a[i + 1, i])
        _rotate_rows(a, i, c, s, size)
        a[i + 1, i] = 0.0


@kernel
def invert(t: Rows, size: int) -> tuple[Rows, float]:
    """Return T^-1, and an estimate of T's condition number once its columns have unit length."""
    inverse, condition = np.zeros((size, size)), 0.0
    for i in range(size - 1, -1, -1):
        inverse[i, i], length = 1.0, 0.0
        for k in range(i + 1, size):
            for j in range(k, size):
                inverse[i, j] -= t[i, k] * inverse[k, j]
        for k in range(i + 1):
            length += t[k, i] * t[k, i]
        for j in range(i, size):
            inverse[i, j] /= t[i, i]
            condition = max(condition, abs(inverse[i, j]) * math.sqrt(length))
    return inverse, condition


@kernel
def solve(t: Rows, b: Vector, transposed: bool) -> Vector:
    """Return T^-1 b, or T^-T b if `transposed`."""
    size, x = b.size, np.empty(b.size)
    for step in range(size):
        i = step if transposed else size - 1 - step
        value = b[i]
        for k in range(i) if transposed else range(i + 1, size):
            value -= (t[k, i] if transposed else t[i, k]) * x[k]
        x[i] = value / t[i, i]
    return x


@kernel
def bfgs_update(r: Rows, s: Vector, y: Vector) -> None:
    """Make R the factor of the BFGS update of R^T R, unless the pair has no positive curvature."""
    size, u = s.size, np.zeros(s.size)
    sy = ss = yy = uu = 0.0
    for i in range(size):
        for j in range(i, size):
            u[i] += r[i, j] * s[j]
        sy, ss, yy, uu = sy + s[i] * y[i], ss + s[i] * s[i], yy + y[i] * y[i], uu + u[i] * u[i]
    if not (sy > _MIN_CURVATURE_COSINE * math.sqrt(ss) * math.sqrt(yy) and uu > 0):
        return
    v = np.empty(size)
    for j in range(size):
        u[j] /= math.sqrt(uu)
        v[j] = y[j] / math.sqrt(sy)
        for i in range(j + 1):
            v[j] -= r[i, j] * u[i]
    for i in range(size - 2, -1, -1):  # turn u into a multiple of the first unit vector
        c, sine = _rotation(u[i], u[i + 1])
        u[i] = c * u[i] + sine * u[i + 1]
        _rotate_rows(r, i, c, sine, size)
    for j in range(size):
        r[0, j] += u[0] * v[j]
    _clear_subdiagonal(r, size)


@kernel
def drop_first(t: Rows, r: Rows, g: Vector) -> None:
    """Remove the first column of B = Z T, and make T triangular again by rotations.

    The same rotations act on Z, whose last column then drops out, so R and g are rotated to match.
    """
    size = g.size
    for i in range(size):
        for j in range(size - 1):
            t[i, j] = t[i, j + 1]
    for i in range(size - 1):
        c, s = _rotation(t[i, i], t[i + 1, i])
        _rotate_rows(t, i, c, s, size - 1)
        t[i + 1, i] = 0.0
        g[i], g[i + 1] = c * g[i] + s * g[i + 1], c * g[i + 1] - s * g[i]
        for k in range(i + 2):
            r[k, i], r[k, i + 1] = c * r[k, i] + s * r[k, i + 1], c * r[k, i + 1] - s * r[k, i]
        c, s = _rotation(r[i, i], r[i + 1, i])
        _rotate_rows(r, i, c, s, size)
        r[i + 1, i] = 0.0


@kernel
def cholesky(a: Rows, least: Vector, skip: bool) -> tuple[Rows, Mask]:
    """Return R with R^T R = A, and a mask of the pivots that exceed `least`.

    Any other pivot gives a zero row of R. Unless `skip` is true, its diagonal is then sqrt(least).
    """
    size = a.shape[0]
    r, sound = np.zeros((size, size)), np.empty(size, np.bool_)
    for i in range(size):
        for j in range(i, size):
            r[i, j] = a[i, j]
        for k in range(i):
            for j in range(i, size):
                r[i, j] -= r[k, i] * r[k, j]
        sound[i] = r[i, i] > least[i]
        pivot = math.sqrt(max(r[i, i], least[i]))
        for j in range(i, size):
            r[i, j] = r[i, j] / pivot if sound[i] else 0.0
        if not skip:
            r[i, i] = pivot
    return r, sound
