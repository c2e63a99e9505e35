"""Systems with banded Jacobians, with the bounds and starts of Kanzow and Klug 2005."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from sparsebox.core.types import Vector
from sparsebox.problems.problem import Problem, band_matrix, problem, require


def seven_diagonal(n: int = 100_000) -> Problem:
    """The seven-diagonal system of Luksan 1994, with x >= 0."""
    require(n >= 7, "n must be at least 7.")
    after_first, before_last = np.arange(n) > 0, np.arange(n) < n - 1

    def neighbours(x: Vector) -> list[Vector]:
        """x[i - 3], ..., x[i + 3] but for x[i], with zeros beyond the ends."""
        padded = np.pad(x, 3)
        return [padded[k : k + n] for k in (0, 1, 2, 4, 5, 6)]

    def fun(x: Vector) -> Vector:
        m3, m2, m1, p1, p2, p3 = neighbours(x)
        f = after_first * (8 * x * (x * x - m1) - 2 * (1 - x)) + before_last * 4 * (x - p1 * p1)
        return f + m1 * m1 - m2 + p1 - p2 * p2 + m2 * m2 - m3 + p2 - p3 * p3

    def jac(x: Vector) -> sp.csr_array:
        _, m2, m1, p1, p2, p3 = neighbours(x)
        centre = after_first * (24 * x * x - 8 * m1 + 2) + 4 * before_last
        below = {-3: -1.0, -2: 2 * m2 - 1, -1: 2 * m1 - 8 * x}
        return band_matrix(n, below | {0: centre, 1: 1 - 8 * p1, 2: 1 - 2 * p2, 3: -2 * p3})

    return problem(fun, jac, np.ones(n), 0, np.inf)


def reactor(n: int = 100_000) -> Problem:
    """The first countercurrent reactor problem of Bogle and Perkins 1990, with x >= -1."""
    require(n >= 4 and n % 2 == 0, "n must be even and at least 4.")
    leads = np.arange(n) % 2 == 0
    ahead = np.where(leads, 0.5, 1.5)

    def partner(x: Vector) -> Vector:
        return x.reshape(-1, 2)[:, ::-1].ravel()

    def fun(x: Vector) -> Vector:
        padded = np.concatenate([[1.0, 0.0], x, [0.0, 1.0]])
        return 0.5 * padded[:-4] - ahead * padded[4:] - x * (1 + 4 * partner(x))

    def jac(x: Vector) -> sp.csr_array:
        coupling = {-1: -4 * x * ~leads, 0: -1 - 4 * partner(x), 1: -4 * x * leads}
        return band_matrix(n, {-2: 0.5, **coupling, 2: -ahead})

    return problem(fun, jac, np.ones(n), -1, np.inf)


def bvp1(n: int = 800) -> Problem:
    """The equation v'' + 4 v' / t + (t v - 1) v = 0 on [0, 20] (Kelley 2003), with v >= 0.

    The boundary conditions are v'(0) = v(20) = 0. x holds v and v' at each node in turn.
    """
    require(n >= 4 and n % 2 == 0, "n must be even and at least 4.")
    t = np.linspace(0, 20, n // 2)
    half = t[1] / 2  # of a step of the trapezoidal rule
    drag = np.append(0.0, 4 / t[1:])

    def fun(x: Vector) -> Vector:
        v, slope = x[::2], x[1::2]
        force = drag * slope + (t * v - 1) * v
        f = np.empty_like(x)
        f[0], f[-1] = slope[0], v[-1]
        f[1:-1:2] = np.diff(slope) + half * (force[1:] + force[:-1])
        f[2::2] = np.diff(v) - half * (slope[1:] + slope[:-1])
        return f

    def jac(x: Vector) -> sp.csr_array:
        stiffness = half * (2 * t * x[::2] - 1)
        d = np.zeros((5, n))  # the diagonals -2 to 2
        d[3, 0] = d[1, -1] = 1
        d[1:, 1:-1:2] = stiffness[:-1], half * drag[:-1] - 1, stiffness[1:], half * drag[1:] + 1
        d[:4, 2::2] = [[-1], [-half], [1], [-half]]
        return band_matrix(n, dict(zip(range(-2, 3), d, strict=True)))

    bump = np.exp(-0.1 * t * t)
    start = np.column_stack([bump, -0.2 * t * bump]).ravel()
    return problem(fun, jac, start, np.tile([0, -np.inf], n // 2), np.inf)


def bvp2(n: int = 500) -> Problem:
    """w'' = (w + t + 1)^3 / 2, w(0) = w(1) = 0 (More and Cosnard 1979), with -0.5 <= w <= 0."""
    t = np.linspace(0, 1, n)
    fun, jac = _two_point(n, 0, 0, lambda w: (w + t + 1) ** 3 / 2, lambda w: 1.5 * (w + t + 1) ** 2)
    return problem(fun, jac, np.full(n, -0.25), -0.5, 0)


def bvp3(n: int = 500) -> Problem:
    """w'' = 1.5 w^2, w(0) = 4, w(1) = 1 (Stoer and Bulirsch 1993), with w >= 0."""
    functions = _two_point(n, 4, 1, lambda w: 1.5 * w * w, lambda w: 3 * w)
    return problem(*functions, np.ones(n), 0, np.inf)


def _two_point(
    n: int, left: float, right: float, g: Callable[[Vector], Vector], dg: Callable[[Vector], Vector]
) -> tuple[Callable[[Vector], Vector], Callable[[Vector], sp.csr_array]]:
    """Discretise w'' = g(w) on [0, 1], with the end values as unknowns; return (fun, jac)."""
    require(n >= 3, "n must be at least 3.")
    h2 = (n - 1) ** -2.0
    inner = np.pad(np.ones(n - 2), 1)

    def fun(w: Vector) -> Vector:
        return np.concatenate([[w[0] - left], h2 * g(w)[1:-1] - np.diff(w, 2), [w[-1] - right]])

    def jac(w: Vector) -> sp.csr_array:
        return band_matrix(n, {-1: -inner, 0: 1 + inner * (1 + h2 * dg(w)), 1: -inner})

    return fun, jac
