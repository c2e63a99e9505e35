"""Small complementarity problems of MCPLIB (Dirkse and Ferris 1995)."""

from typing import Any

import numpy as np

from sparsebox.problems.problem import Problem, small_problem


def kojshin() -> Problem:
    """The four-variable problem of Kojima and Shindo 1986.

    Of its two solutions, (sqrt(1.5), 0, 0, 0.5) is degenerate.
    """
    return _kojima(10, 9, 9)


def josephy() -> Problem:
    """Josephy's variant of `kojshin`, solved by (sqrt(1.5), 0, 0, 0.5) alone."""
    return _kojima(3, 3, 1)


def _kojima(p: float, q: float, r: float) -> Problem:
    def formula(x: Any) -> Any:
        a, b, c, d = x
        return [
            3 * a * a + 2 * a * b + 2 * b * b + c + 3 * d - 6,
            2 * a * a + a + b * b + p * c + 2 * d - 2,
            3 * a * a + a * b + 2 * b * b + 2 * c + q * d - r,
            a * a + 3 * b * b + 2 * c + 3 * d - 3,
        ]

    corners = [[1, 0, 1, 0], [1, 0, 0, 0], [0, 1, 1, 0], [0, 1, 0, 1]]
    starts = [[1] * 4, [100] * 4, *corners, [1.25, 0, 0, 0.5]]
    return small_problem(formula, np.zeros(4), 0, np.inf, starts)


def billups() -> Problem:
    """Billups's one-variable problem, started at a local minimum of the usual merit functions."""
    return small_problem(lambda x: (x - 1) ** 2 - 1.01, [0], 0, np.inf, [[3]])


def munson1() -> Problem:
    """A linear problem in three variables, solved by (1, 0, 0)."""
    matrix = np.array([[1, 2, 3], [0, 1, -1], [1, 1, 0]])
    return small_problem(lambda x: matrix @ x + [-1, 1, 1], np.zeros(3), 0, np.inf)


def nash() -> Problem:
    """A Cournot market of ten firms (Harker 1988). Its Jacobian is unbounded on the boundary."""
    cost = np.array([5, 3, 8, 5, 1, 3, 7, 4, 6, 3])
    elasticity = np.array([1.2, 1, 0.9, 0.6, 1.5, 1, 0.7, 1.1, 0.95, 0.75])

    def formula(x: Any) -> Any:
        price = (5000 / x.sum()) ** (1 / 1.2)
        return cost + (10 * x) ** (1 / elasticity) - price * (1 - x / (1.2 * x.sum()))

    ramp = [1, 1.2, 1.4, 1.6, 1.8, 2.1, 2.3, 2.5, 2.7, 2.9]
    starts = [[10] * 10, ramp, [7, 4, 3, 1, 18, 4, 1, 6, 3, 2]]
    return small_problem(formula, np.ones(10), 0, np.inf, starts)


def mathiesen(*, numeraire: bool = True) -> Problem:
    """The economy of Mathiesen 1987: an activity level and three prices.

    With `numeraire` the second price is 1 and is left out; otherwise the solutions form a ray.
    """

    def formula(x: Any) -> Any:
        level, p1, p2, p3 = (x[0], x[1], 1, x[2]) if numeraire else x
        income = 5 * p2 + 3 * p3
        rows = [p2 + p3 - p1, level - 0.9 * income / p1, 5 - level - 0.1 * income / p2, 3 - level]
        return np.delete(rows, 2) if numeraire else rows

    return small_problem(formula, np.ones(3 if numeraire else 4), 0, np.inf)


def hansmcp() -> Problem:
    """The economy of Scarf and Hansen 1973: 14 prices, 26 activity levels and 4 incomes."""
    output = np.zeros((14, 26))
    output[:13, :12] = _PRODUCTION.T
    traded = zip((0, 1, 2, 6, 7, 8, 9), (0.5, 0.4, 0.8, 1.2, 0.6, 0.7, 0.4), strict=True)
    for k, (good, price) in enumerate(traded):
        overhead = [-0.2, -0.1, -0.02] if good in (1, 2) else [-0.4, -0.2, -0.04]
        for activity, imported in ((12 + k, 1), (19 + k, -1)):
            output[[good, 13], activity] = imported, -imported * price
            output[[3, 11, 12], activity] = overhead
    output[3, 19] = -0.2
    endowment = np.zeros((14, 4))
    endowment[10:13] = [[2, 0.4, 0, 0.8], [3, 2, 0, 7.5], [0.6, 0.8, 1, 0.6]]
    tastes = [
        [1, 2, 1, 1, 1, 3, 1],
        [2, 2, 1, 1, 1, 1, 2],
        [3, 2, 3, 1, 1, 0, 0],
        [1, 2, 1, 1, 1, 1, 3],
    ]
    shares = np.array(tastes).T / 10

    def formula(x: Any) -> Any:
        prices, levels, incomes = np.split(x, [14, 40])
        supply = output @ levels + endowment.sum(axis=1)
        supply[:7] -= shares @ incomes / prices[:7]
        return np.concatenate([supply, -output.T @ prices, incomes - endowment.T @ prices])

    lb, ub = np.repeat([1, 1e-5, 0], [1, 6, 37]), np.repeat([1, np.inf], [1, 43])
    return small_problem(formula, np.ones(44), lb, ub)


# The net output of each of the first 13 goods (columns) per unit of a domestic activity (rows).
_PRODUCTION = np.array(
    [
        [5, -0.9, -0.2, -1, 0, 0, 0.4, -0.2, -1, -0.5, 0, -0.5, -0.4],
        [-3.5, 5, -0.5, -2, 0, 0, 1.3, -0.4, -0.1, -0.4, 0, -1.5, -0.2],
        [-0.1, -0.1, 2, -2, 0, 0, 1.2, -0.2, -0.1, -0.3, 0, -1.5, -0.2],
        [0, 0, -0.1, 2, 0, 0.32, 0, -0.1, -1, -0.3, -0.4, -0.1, -0.02],
        [-0.7, -0.8, -0.1, -2, 4, 0, 0, 0, 0, 0, 0, -0.1, -0.4],
        [0, 0, -0.8, -0.4, 0, 0.8, 1.1, -1, 0, -3, 0, -1.5, -0.3],
        [0, 0, -0.4, -1.8, 0, 0, 6, -2, -0.2, -0.2, 0, -2.5, -0.1],
        [0, 0, -0.1, -1.6, 0, 0, 1.8, 2, -1, -0.2, 0, -2.5, -0.1],
        [0, 0, -0.1, -0.8, 0, 0, 1.2, -0.5, 2, -0.5, 0, -1.5, -0.4],
        [0, 0, -0.1, -0.2, 0, 0, 0.4, -0.2, -0.2, 1, 0, -0.5, -0.4],
        [0, 0, 0, 0, 0, 0, 0.9, 0, 0, 0, 0, -1, 0],
        [0, 0, 0, 0, 0, 0.36, 0, 0, 0, 0, -0.4, 0, 0],
    ]
)
