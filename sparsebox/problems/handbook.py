"""Section 14.1 of Floudas et al., Handbook of Test Problems in Local and Global Optimization."""

from math import e, pi
from typing import Any

import numpy as np

from sparsebox.problems.chemistry import K5, K6, K7, K8, K9, K10, PRESSURE
from sparsebox.problems.problem import Problem, require, small_problem


def floudas(number: int) -> Problem:
    """Problem 14.1.`number`, 1 to 9, started a quarter of the way across its box."""
    require(number in _PROBLEMS, "number must be from 1 to 9.")
    formula, n, lower, upper = _PROBLEMS[number]
    lb, ub = np.full(n, lower, float), np.full(n, upper, float)
    return small_problem(formula, lb + (ub - lb) / 4, lb, ub)


def _himmelblau(x: Any) -> Any:
    a, b = x
    return [
        4 * a**3 + 4 * a * b + 2 * b * b - 42 * a - 14,
        4 * b**3 + 2 * a * a + 4 * a * b - 26 * b - 22,
    ]


def _combustion(x: Any) -> Any:
    x1, x2, x3, x4, x5 = x
    r6, r7, r9 = np.array([K6, K7, K9]) / np.sqrt(PRESSURE)
    r8, r10 = K8 / PRESSURE, K10 / PRESSURE
    shared = x2 * (x3 * x3 + r7 * x3 + r9 * x4 + r8)
    return [
        x1 * x2 + x1 - 3 * x5,
        2 * x1 * x2 + x1 + 3 * r10 * x2 * x2 + shared - 10 * x5,
        x3 * (2 * x2 * x3 + r7 * x2 + 2 * K5 * x3 + r6) - 8 * x5,
        x4 * (r9 * x2 + 2 * x4) - 40 * x5,
        x1 * x2 + x1 + r10 * x2 * x2 + shared + x3 * (K5 * x3 + r6) + x4 * x4 - 1,
    ]


def _badly_scaled(x: Any) -> Any:
    return [1e4 * x[0] * x[1] - 1, np.exp(-x).sum() - 1.001]


def _transcendental(x: Any) -> Any:
    a, b = x
    return [
        (np.sin(a * b) - a) / 2 - b / (4 * pi),
        (1 - 1 / (4 * pi)) * (np.exp(2 * a) - e) + e * (b / pi - 2 * a),
    ]


def _almost_linear(x: Any) -> Any:
    return [*(x[:4] + x.sum() - 6), x.prod() - 1]


def _robot(x: Any) -> Any:
    a, b, c, d, _, f, g, h = x
    return [
        c * (0.004731 * a - 0.3578 * b) - 0.1238 * a - 0.001637 * b - 0.9338 * d + g - 0.3571,
        c * (0.2238 * a + 0.7623 * b) + 0.2638 * a - 0.07745 * b - 0.6734 * d - g - 0.6022,
        f * h + 0.3578 * a + 0.004731 * b,
        0.2238 * b - 0.7623 * a + 0.3461,
        *(x[::2] ** 2 + x[1::2] ** 2 - 1),
    ]


def _circuit(x: Any) -> Any:
    g1, g2, g3, g4, g5 = np.array(
        [
            [0.485, 0.752, 0.869, 0.982],
            [0.369, 1.254, 0.703, 1.455],
            [5.2095, 10.0677, 22.9274, 20.2153],
            [23.3037, 101.779, 111.461, 191.267],
            [28.5132, 111.8467, 134.3884, 211.4823],
        ]
    )
    s, base = 1 - x[0] * x[1], g1 - 1e-3 * g3 * x[6]
    return [
        *(s * x[2] * (np.exp(x[4] * (base - 1e-3 * g5 * x[7])) - 1) - g5 + g4 * x[1]),
        *(s * x[3] * (np.exp(x[5] * (base - g2 + 1e-3 * g4 * x[8])) - 1) - g5 * x[0] + g4),
        x[0] * x[2] - x[1] * x[3],
    ]


def _two_reactors(x: Any) -> Any:
    recycled = 0.935
    a, b = x
    rate_a, rate_b = (1 - recycled) * np.exp(10 * x / (1 + 0.01 * x))
    return [(11 / 15 - a) * rate_a - a, a - 3 * b + (2.2 - 2 * a - 3 * b) * rate_b]


def _stirred_tank(x: Any) -> Any:
    return 1.344e9 / 298 * (x - 448) * np.exp(-7548.11926028431 / x) + x / 298 - 1


# For each number: the residual, n, and the lower and upper bounds.
_PROBLEMS: dict[int, tuple[Any, int, Any, Any]] = {
    1: (_himmelblau, 2, -5, 5),
    2: (_combustion, 5, 1e-4, 100),
    3: (_badly_scaled, 2, [5.49e-6, 2.1961e-3], [4.553, 18.21]),
    4: (_transcendental, 2, [0.25, 1.5], [1, 6.28]),
    5: (_almost_linear, 5, -2, 2),
    6: (_robot, 8, -1, 1),
    7: (_circuit, 9, 0, 10),
    8: (_two_reactors, 2, 0, 1),
    9: (_stirred_tank, 1, 100, 1000),
}
