"""An elastic solid and a viscous fluid in a cube, where a factor is out of reach at full size."""

import numpy as np
import scipy.sparse as sp

from .kinds import Equations, LinearComplementarity, box
from .matrices import blocks, diagonal, identity, product, second_difference


def forward_difference(n):
    return identity(n)[1:] - identity(n)[:-1]


def elastic_cube(side):
    """A rigid ball is pressed into a cube of trilinear elements, with Poisson's ratio 0.3."""
    slope, shear, bulk = forward_difference(side + 1)[:, 1:], 1.0, 1.5
    clamped = slope, abs(slope) / 2  # the nodes of the far face are left out
    free = forward_difference(side + 1), abs(forward_difference(side + 1)) / 2

    def integral(line, first, second):
        """Of two hat functions along one axis, each differentiated or not."""
        a, b = line[not first], line[not second]
        return a.T @ b if first or second else a.T @ b + line[0].T @ line[0] / 12

    def gradients(i, j):
        return product(
            integral(line, k == i, k == j) for k, line in enumerate((clamped, free, free))
        )

    laplacian = sum(gradients(k, k) for k in range(3))
    stiffness = sum(
        sp.kron(
            bulk * gradients(i, j) + shear * gradients(j, i) + (i == j) * shear * laplacian,
            np.outer(np.eye(3)[i], np.eye(3)[j]),
            format="csr",
        )
        for i in range(3)
        for j in range(3)
    )
    depth, y, z = np.indices((side, side + 1, side + 1)).reshape(3, -1)
    ball = 0.1 * ((y / side - 0.5) ** 2 + (z / side - 0.5) ** 2) - 0.005
    ub = np.full((depth.size, 3), np.inf)
    ub[:, 0] = np.where(depth == side - 1, ball, np.inf)
    ub = ub.ravel()
    return LinearComplementarity.of(stiffness, np.zeros(ub.size), np.minimum(0, ub), -np.inf, ub)


def stirred_cube(side, reynolds=100):
    """Steady flow under a sliding lid, in velocities and pressure on a staggered grid."""
    step, axes = forward_difference(side), range(3)
    along = second_difference(side - 1)
    across = second_difference(side) + diagonal(np.isin(np.arange(side), (0, side - 1)) * 1.0)
    centred = diagonal([-0.5, 0.5], offsets=[-1, 1], shape=(side, side)).tocsr()
    mean = abs(step) / 2

    def on_faces(i, k, operator):
        """`operator` along axis k, for the velocity along axis i."""
        return product(operator if a == k else identity(side - (a == i)) for a in axes)

    def carried(i, k):
        """The velocity along k, where that along i is kept."""
        if i == k:
            return identity(side * side * (side - 1))
        return product(mean if a == i else mean.T if a == k else identity(side) for a in axes)

    viscous = sp.block_diag(
        [sum(on_faces(i, k, along if k == i else across) for k in axes) for i in axes]
    ) * (side**2 / reynolds)
    slopes = [
        sp.block_diag([on_faces(i, k, centred[1:, 1:] if k == i else centred) for i in axes]) * side
        for k in axes
    ]
    zero = sp.csr_array(carried(0, 0).shape)
    winds = [
        blocks(*([carried(i, k) if j == k else zero for j in axes] for i in axes)) for k in axes
    ]
    gradient = sp.vstack([on_faces(i, i, step) for i in axes], format="csr") * side
    n, datum = gradient.shape[0], diagonal(np.eye(1, side**3)[0])
    lid = np.zeros(n)
    lid[side - 1 : n // 3 : side] = 2 * side**2 / reynolds

    def fun(x):
        u, p = x[:n], x[n:]
        convection = sum(
            (wind @ u) * (slope @ u) for wind, slope in zip(winds, slopes, strict=True)
        )
        return np.r_[viscous @ u + convection + gradient @ p - lid, datum @ p - gradient.T @ u]

    def jac(x):
        convection = sum(
            diagonal(wind @ x[:n]) @ slope + diagonal(slope @ x[:n]) @ wind
            for wind, slope in zip(winds, slopes, strict=True)
        )
        return blocks([viscous + convection, gradient], [-gradient.T, datum])

    return Equations(fun=fun, jac=jac, x0=np.zeros(n + side**3), bounds=box(n + side**3))
