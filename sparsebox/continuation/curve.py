"""A curve of solutions of F(x, p) = 0, or of the complementarity problem with that F.

Its points are y = (w, p), with Robinson's (1992) normal map

    G(y) = F(x, p) + r (w - x) = 0,    x = clip(w, lb, ub),

for positive row sizes r. So w is x for a free variable, and lies beyond the bound for a held one.
A *cell* is the box of all y with the same held variables. Within a cell G is smooth, and the curve
has a kink where it passes to the next.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sparsebox.core.box import Box
from sparsebox.core.factor import Factor
from sparsebox.core.types import Matrix, Vector
from sparsebox.linalg.algebra import LinearAlgebra
from sparsebox.linalg.backend import LOOSE_RTOL, Singular
from sparsebox.linalg.direct.checked import Accuracy
from sparsebox.linalg.held import held_inverse
from sparsebox.sparse.matrices import term_sizes, times
from sparsebox_kernels.vectors import max_abs, norm

# Near a fold J is nearly singular, and its error lies along the curve, where it does no harm.
_ACCURACY = Accuracy(goal=1e-8, acceptable=1e-2)
_FORCING = 1e-4  # One step from a good prediction then passes the test of success.
_TANGENT_RTOL = 1e-3  # of |dF/dp|, as the residual that an iterative solve may leave in a tangent
_SINGULAR_SHIFT = 1e-9  # times each row's size; it only lets a singular J give its null vector


class Value(NamedTuple):
    u: Vector  # x followed by p
    f: Vector
    point: Any  # the problem's own record of the evaluation


@dataclass(eq=False)
class Station:
    """A point of the curve."""

    y: Vector
    sides: Vector  # -1 where held at the lower bound, 1 at the upper, and else 0
    value: Value
    tangent: Vector
    orientation: float  # the sign of the bordered determinant, or 0 if that is not known
    edge: int | None = None  # the entry of y that was landed on an edge of the cell


class Curve(ABC):
    row_sizes: Vector  # as `measure_rows` found them at the start

    def __init__(
        self, box: Box, span: tuple[float, float], is_complementary: bool, algebra: LinearAlgebra
    ) -> None:
        self.box = Box(np.append(box.lb, min(span)), np.append(box.ub, max(span)))
        self.is_complementary, self.algebra = is_complementary, algebra

    @abstractmethod
    def evaluate(self, u: Vector) -> Value: ...

    @abstractmethod
    def linearise(self, value: Value) -> tuple[Matrix, Vector] | None:
        """The derivatives of F by x and by p, or None if they are not finite."""

    def accepts(self, value: Value, piece: "Piece", is_last_try: bool) -> bool:
        """Whether the point is accurate enough to be reported."""
        return True

    def solve_near(self, u: Vector) -> Value | None:
        """A solution at the same p by other means, for when very many bounds change."""
        return None

    def measure_rows(self, value: Value) -> None:
        if (slopes := self.linearise(value)) is None:
            raise Singular
        sizes = term_sizes(slopes[0], np.ones(value.f.size))
        self.row_sizes = np.where(sizes > 0, sizes, max_abs(sizes) or 1.0)

    def lifted(self, value: Value) -> Vector:
        """The y of a solution."""
        if not self.is_complementary:
            return value.u
        pushed = value.u - np.append(value.f / self.row_sizes, 0.0)
        return np.where(self.box.excess(pushed) != 0, pushed, value.u)

    def sides_of(self, y: Vector) -> Vector:
        sides = np.zeros(y.size)
        if self.is_complementary:
            sides[:-1] = ((y >= self.box.ub).astype(float) - (y <= self.box.lb))[:-1]
        return sides

    def cell(self, sides: Vector) -> Box:
        lb, ub = self.box.lb, self.box.ub
        if not sides.any():
            return Box(lb.copy(), ub.copy())
        return Box(
            np.where(sides < 0, -np.inf, np.where(sides > 0, ub, lb)),
            np.where(sides > 0, np.inf, np.where(sides < 0, lb, ub)),
        )

    def evaluate_in(self, sides: Vector, y: Vector) -> Value:
        """Evaluate at the projection of y, with each held variable on its bound."""
        return self.evaluate(self.box.project(np.where(sides, sides * np.inf, y)))


class Piece:
    """G linearised in one cell. Only J is factored: p is eliminated as in Keller (1977)."""

    def __init__(self, curve: Curve, value: Value, sides: Vector, heading: Vector | None) -> None:
        """Raise `Singular` if J is not finite. `heading` is a guess at the tangent."""
        if (slopes := curve.linearise(value)) is None:
            raise Singular
        self.jacobian, self._by_p = slopes
        self._curve, self._held = curve, sides[:-1] != 0
        self._holds = bool(self._held.any())
        self._is_shifted = False
        try:
            self.inverse = self._factor(0.0)
            self.null = self._null_vector(heading)
            self.sign = curve.algebra.determinant_sign("path")
        except Singular:
            self._is_shifted = True
            self.inverse = self._factor(_SINGULAR_SHIFT)
            self.null, self.sign = self._null_vector(None), 0

    def residual(self, y: Vector, value: Value) -> Vector:
        """G(y), extended linearly where a free variable has left the box."""
        return value.f + self._times(y - value.u) if (y != value.u).any() else value.f

    def solve(self, b: Vector, rtol: float = 0.0) -> Vector:
        """The change in y, at fixed p, that changes G by b."""
        if not self._holds:
            return np.append(self.inverse.solve(b, rtol), 0.0)
        dx = self.inverse.solve(np.where(self._held, 0.0, b), rtol)
        beyond = (b - times(self.jacobian, dx)) / self._curve.row_sizes
        return np.append(np.where(self._held, beyond, dx), 0.0)

    def for_verdict(self) -> Factor | None:
        """The factor of J with the held variables left out, unless it had to be shifted."""
        if self._is_shifted:
            return None
        return self.inverse.inside(lambda solve, b: solve(b * ~self._held)).of(self.jacobian)

    def _times(self, dy: Vector) -> Vector:
        dx, pushes = dy[:-1], 0.0
        if self._holds:
            dx, pushes = np.where(self._held, 0.0, dx), self._held * self._curve.row_sizes * dx
        return times(self.jacobian, dx) + pushes + self._by_p * dy[-1]

    def _null_vector(self, heading: Vector | None) -> Vector:
        """The tangent with dp = 1. An iterative solver need only correct a good guess."""
        if heading is not None and heading[-1] and not self.inverse.is_exact:
            guess = heading / heading[-1]
            left, wanted = self._times(guess), norm(self._by_p)
            if norm(left) < wanted:
                rtol = min(LOOSE_RTOL, _TANGENT_RTOL * wanted / (norm(left) or wanted))
                return guess - self.solve(left, rtol)
        null = self.solve(-self._by_p)
        null[-1] = 1.0
        return null

    def _factor(self, shift: float) -> Factor:
        curve, held = self._curve, self._held
        if not (self._holds or shift):
            return curve.algebra.factor("path", self.jacobian, _FORCING, _ACCURACY)
        weights = np.where(held, 1.0, shift * curve.row_sizes), 1.0 - held
        size = max_abs(curve.row_sizes)
        return held_inverse(
            curve.algebra, "path", self.jacobian, weights, size, _FORCING, _ACCURACY
        )
