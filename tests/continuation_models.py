"""Problems whose branches are known."""

import numpy as np
import scipy.sparse as sp


def laplacian(side, dimensions=1):
    line = (side + 1) ** 2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(line if dimensions == 1 else sp.kronsum(line, line))


def bratu(side, dimensions=1):
    a = laplacian(side, dimensions)
    return lambda u, p: a @ u - p * np.exp(u), lambda u, p: a - sp.diags_array(p * np.exp(u))


def reactor(n, peclet=5.0, heat=12.0):
    """The conversion in an adiabatic tubular reactor, by the Damkoehler number."""

    def fun(c, damkoehler):
        padded = np.concatenate([[c[0] * (1 - peclet / n / 2) / (1 + peclet / n / 2)], c, c[-1:]])
        transport = np.diff(padded, 2) * n**2 / peclet - (padded[2:] - padded[:-2]) * n / 2
        return transport + damkoehler * (1 - c) * np.exp(heat * c / (1 + heat * c / 20))

    return fun


def kojima_shindo(x):
    a, b, c, d = x
    return np.array(
        [
            3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
            2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
            3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
            a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
        ]
    )
