"""Chandrasekhar's H-equation of radiative transfer.

With the nodes mu_i = (i + 1/2) / n for i = 0, ..., n - 1, the midpoint rule (Kelley 1995) gives

    F_i(x) = x_i - 1 / (1 - c / (2 n) * sum_j mu_i x_j / (mu_i + mu_j)).

The sum is a product with the Hilbert matrix 1 / (i + j + 1), which is computed by FFT.
"""

from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
from scipy.sparse.linalg import LinearOperator

from sparsebox.core.types import Vector
from sparsebox.problems.problem import Problem, problem, require


def h_equation(n: int = 1000, c: float = 0.99, *, matrix_free: bool = False) -> Problem:
    """The midpoint discretisation of Kelley 1995, with x >= 0.

    The Jacobian is full, and singular at the solution if c = 1. With `matrix_free` it is an
    operator whose products cost O(n log n). The physical solution has mean 2 / (1 + sqrt(1 - c)).
    """
    require(n >= 1 and 0 <= c <= 1, "n must be positive, and c between 0 and 1.")
    weights = c * (np.arange(n) + 0.5) / (2 * n)
    length = scipy.fft.next_fast_len(2 * n, real=True)
    spectrum = scipy.fft.rfft(1 / np.arange(1, 2 * n), length)

    def hilbert(v: Vector) -> Vector:
        convolution = scipy.fft.irfft(spectrum * scipy.fft.rfft(v.ravel()[::-1], length), length)
        return convolution[n - 1 : 2 * n - 1]

    def jac(x: Vector) -> Any:
        gain = weights / (1 - weights * hilbert(x)) ** 2
        if not matrix_free:
            return np.eye(n) - gain[:, None] * scipy.linalg.hilbert(n)
        return LinearOperator(
            (n, n),
            lambda v: v.ravel() - gain * hilbert(v),
            lambda v: v.ravel() - hilbert(gain * v.ravel()),
            dtype=float,
        )

    return problem(lambda x: x - 1 / (1 - weights * hilbert(x)), jac, np.ones(n), 0, np.inf)
