"""SciPy's robust losses, as a change of residual whose squares sum to the robust cost.

For a loss rho and z_i = (F_i / f_scale)^2, the cost is f_scale^2 sum(rho(z_i)) / 2. That equals
|r|^2 / 2 for r_i = sign(F_i) f_scale sqrt(rho(z_i)), so least-squares steps on r minimise it.
"""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from sparsebox.core.options import check_choice
from sparsebox.core.types import EPS, Matrix, Vector
from sparsebox.sparse.matrices import scaled

Derivatives = tuple[Vector, Vector, Vector]  # rho(z), rho'(z) and rho''(z)


def _soft_l1(z: Vector) -> Derivatives:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _huber(z: Vector) -> Derivatives:
    root, inlier = np.sqrt(np.maximum(z, 1.0)), z <= 1
    return np.where(inlier, z, 2 * root - 1), 1 / root, np.where(inlier, 0.0, -0.5 / root**3)


def _cauchy(z: Vector) -> Derivatives:
    return np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2


def _arctan(z: Vector) -> Derivatives:
    return np.arctan(z), 1 / (1 + z * z), -2 * z / (1 + z * z) ** 2


_ROBUST = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


class Loss:
    """The ordinary least-squares loss, rho(z) = z, which leaves the residual unchanged."""

    def residual(self, f: Vector) -> Vector:
        """The r with |r|^2 / 2 equal to the cost."""
        return f

    def jacobian(self, f: Vector, jacobian: Matrix) -> Matrix:
        """Return the Jacobian of `residual`, given the Jacobian of F."""
        return jacobian

    def reported_jacobian(self, f: Vector, jacobian: Matrix) -> Matrix:
        """The J with J^T J the Gauss-Newton Hessian of the cost, which SciPy returns."""
        return jacobian

    def slopes(self, f: Vector) -> tuple[Vector, Vector]:
        """The first and second derivatives of the cost by each entry of F."""
        return f, np.ones(f.size)

    def weights(self, f: Vector, change: Vector) -> Vector:
        """The curvature to assume in each entry of F, whose last step was `change`."""
        return np.ones(f.size)


class RobustLoss(Loss):
    def __init__(self, rho: Callable[[Vector], Any], scale: float) -> None:
        self._rho, self._scale = rho, scale

    def residual(self, f: Vector) -> Vector:
        r = np.copysign(self._scale * np.sqrt(self._at(f)[0]), f)
        return np.where(np.isfinite(f), r, f)  # a bounded loss must not hide an overflow

    def jacobian(self, f: Vector, jacobian: Matrix) -> Matrix:
        rho, slope, _ = self._at(f)
        # Where rho rounds to zero, z / rho has the limit 1 / slope.
        factor = slope * np.abs(f / self._scale) / np.sqrt(np.where(rho > 0, rho, 1.0))
        return _by_rows(jacobian, np.where(rho > 0, factor, np.sqrt(np.abs(slope))))

    def reported_jacobian(self, f: Vector, jacobian: Matrix) -> Matrix:
        return _by_rows(jacobian, np.sqrt(np.maximum(self.slopes(f)[1], EPS)))

    def slopes(self, f: Vector) -> tuple[Vector, Vector]:
        _, slope, curvature = self._at(f)
        return slope * f, slope + 2 * curvature * (f / self._scale) ** 2

    def weights(self, f: Vector, change: Vector) -> Vector:
        """Pass from reweighted least squares, which is safe, to Newton's method as F settles."""
        _, slope, curvature = self._at(f)
        settled = np.maximum(f * f - np.abs(f * change), 0.0) / self._scale**2
        return np.maximum(slope + 2 * curvature * settled, 0.0)

    def _at(self, f: Vector) -> Vector:
        values = np.asarray(self._rho((f / self._scale) ** 2), dtype=float)
        if values.shape != (3, f.size):
            raise ValueError(
                f"loss must return shape {(3, f.size)}, but gave {values.shape}. "
                "Its rows are rho(z) and the first two derivatives."
            )
        if (values[0] < 0).any():
            raise ValueError("loss must not be negative, but its first row, rho(z), is.")
        return values


def read_loss(loss: str | Callable[[Vector], Any], f_scale: float) -> Loss:
    if not (isinstance(f_scale, Real) and 0 < float(f_scale) < math.inf):
        raise ValueError(f"f_scale must be a positive number, but it is {f_scale!r}.")
    if not callable(loss):
        if check_choice("loss", loss, ["linear", *_ROBUST]) == "linear":
            return Loss()
        return RobustLoss(_ROBUST[loss], float(f_scale))
    if np.asarray(loss(np.zeros(1)), dtype=float).ravel()[:1].any():
        raise ValueError("loss must be zero at zero; subtract that constant from it.")
    return RobustLoss(loss, float(f_scale))


def _by_rows(jacobian: Matrix, factors: Vector) -> Matrix:
    return scaled(jacobian, factors, np.ones(jacobian.shape[1]))
