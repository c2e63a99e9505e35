"""UBOPT, the limited-memory reduced-Hessian method of Zhang 2023, section 3.4.

The columns of B are the last few search directions and the newest gradient g, all zero on the
working set. With B = Z T, Z orthonormal and T triangular, the approximate Hessian is

    H = Z R^T R Z^T + sigma (I - Z Z^T).

R is the Cholesky factor of the reduced Hessian Z^T H Z, and sigma is the curvature assumed outside
the span of B. The direction is d = Z q, where R^T R q = -Z^T g. After each step, R gets the BFGS
update for Z^T s and Z^T y, where s and y are the changes in x and g.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.framework import Directions, SearchOptions, first_curvature, projected_search
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.constants import CACHED_ENTRIES
from sparsebox.core.options import at_least
from sparsebox.core.types import EPS, Dense, Indices, Mask, Vector
from sparsebox_kernels.methods import basis
from sparsebox_kernels.sparse import triangles
from sparsebox_kernels.vectors import dot

_MIN_MEMORY = 4  # So many vectors are worth keeping even if they overflow the cache.
_MAX_MEMORY = 60  # With more, the updates of the triangular factors dominate the time.
_MAX_BASIS_CONDITION = 1e4  # Z loses orthogonality by about EPS * cond(T)^2.
_DRIFT_RTOL = 1e-7  # If |Z q|^2 and |q|^2 differ by more, Z is no longer orthonormal.

# Thresholds on the share of a vector's squared length that lies outside the span of the others:
_CANCELLATION = 1e-2  # With less, cancellation costs that part a digit.
_DEPENDENCE_RATIO = 1e-6  # A column with less would bring cond(T) near its limit.
_MIN_NEW_DIRECTION = 1e-14  # Less is the rounding of one orthogonalisation.
_MIN_NEW_GRADIENT = 1e-20  # Less is the rounding of two.

_MIN_CUBIC_CHANGE = 1e-9  # A smaller s.y / |f| leaves too few correct digits to fit a cubic.
_MAX_CUBIC_CORRECTION = 10.0  # A cubic that changes the curvature by more is a poor model of f.


@dataclass(frozen=True)
class UboptOptions(SearchOptions):
    memory: int | None = at_least(None, 2)
    reinitialise: bool = True
    cubic_secant: bool = False

    def memory_for(self, n: int) -> int:
        """The size of the basis, each of whose vectors costs two passes in every iteration."""
        cheap = min(max(CACHED_ENTRIES // n, _MIN_MEMORY), _MAX_MEMORY)
        return min(self.memory or cheap, max(n, 2))


def ubopt(problem: Minimisation, start: BoxPoint, options: UboptOptions) -> None:
    projected_search(problem, start, ReducedHessian(problem, options), options)


class ReducedHessian(Directions):
    """H = Z R^T R Z^T + sigma (I - Z Z^T), where B = Z T and only B, T and R are stored.

    The columns of B are the recent directions and the newest gradient, oldest first. They are the
    rows `_slots[:_size]` of `_vectors`, and are zero on the working set.
    """

    def __init__(self, problem: Minimisation, options: UboptOptions) -> None:
        n, self._pool = problem.box.size, problem.pool
        self._memory, self._reinitialise = options.memory_for(n), options.reinitialise
        self._cubic_secant = options.cubic_secant
        self._vectors = np.empty((self._memory + 1, n))
        self._slots = np.arange(self._memory + 1)
        self._t, self._r = np.zeros((2, self._memory + 1, self._memory + 1))
        self._size, self._sigma = 0, 0.0
        self._gradient = np.empty(0)  # Z^T g
        self._accepted = False  # whether the last column of B is a gradient
        self._drifted = False  # whether Z has lost its orthogonality
        self._shrunk = False  # whether the last step enlarged the working set
        self._learned = False  # whether there is any curvature to discard

    def at(self, point: BoxPoint) -> tuple[Vector, float] | None:
        if self._size == 0:
            self._sigma = self._sigma or first_curvature(point)
            self._absorb(point, point)
        size = self._size
        half = triangles.solve(self._r, self._gradient, True)
        q = -triangles.solve(self._r, half, False)  # (3.16): R^T R q = -Z^T g
        # The direction replaces the gradient in B, unless that would leave B nearly singular.
        qq = dot(q, q)
        swap = self._accepted and q[-1] * q[-1] > _MIN_NEW_DIRECTION * qq
        d = self._vectors[self._slots[size - 1 if swap else size]]
        dd = self._combine(self._slots[:size], triangles.solve(self._t, q, False), d)
        if swap:
            self._t[:size, size - 1] = q
        self._accepted = False
        self._drifted = not abs(dd - qq) <= _DRIFT_RTOL * qq
        return d, 1.0

    def learn(self, old: BoxPoint, new: BoxPoint) -> None:
        s, y = self._absorb(old, new)
        cubic = self._cubic_secant and not self._shrunk
        if cubic and (sy := dot(s, y)) > _MIN_CUBIC_CHANGE * abs(old.value):
            # Biggs 1973: take the curvature of the cubic that fits f and its slope at both ends.
            ratio = 6 * (old.value - new.value + dot(self._gradient, s)) / sy - 2
            y *= min(max(ratio, 1 / _MAX_CUBIC_CORRECTION), _MAX_CUBIC_CORRECTION)
        triangles.bfgs_update(self._r, s, y)
        if self._size > self._memory:
            triangles.drop_first(self._t, self._r, self._gradient)
            self._size, self._gradient = self._memory, self._gradient[:-1]
            self._slots = np.append(self._slots[1:], self._slots[0])
        self._learned = True

    def reset(self) -> bool:
        learned, self._learned = self._learned, False
        self._size, self._sigma = 0, 0.0
        return learned

    def _absorb(self, old: BoxPoint, new: BoxPoint) -> tuple[Vector, Vector]:
        """Move to the new working set and offer its gradient to the basis; return Z^T s, Z^T y."""
        inverse, condition = triangles.invert(self._t, self._size)
        if self._size and (self._drifted or not condition < _MAX_BASIS_CONDITION):
            self._orthogonalise()
            inverse, _ = triangles.invert(self._t, self._size)
        dots, lost, sy, yy, self._shrunk = self._products(old, new, True, inverse)
        if self._shrunk:
            dots = dots[self._restrict(np.eye(self._size) - lost)]
            inverse, _ = triangles.invert(self._t, self._size)
        if self._reinitialise and sy > 0 and 0 < yy / sy < math.inf:
            self._sigma = yy / sy
        return self._extend(old, new, dots, inverse)

    def _extend(
        self, old: BoxPoint, new: BoxPoint, dots: Dense, inverse: Dense
    ) -> tuple[Vector, Vector]:
        """Add g to the basis, unless it lies in its span; return Z^T s and Z^T y.

        `dots` is [B, g]^T [g, s, y], and `inverse` is T^-1.
        """
        size, gg = self._size, dots[-1, 0]
        reduced = np.empty((3, size + 1))  # The rows are Z^T g, Z^T s and Z^T y.
        reduced[:, :size] = dots[:-1].T @ inverse
        u, oldest_share = reduced[0, :size], 0.0
        # If the part of g outside the basis loses too much to cancellation, form it explicitly.
        if gg - u @ u < _CANCELLATION * gg:
            slots = self._slots[: size + 1]
            self._combine(slots, np.append(-inverse @ u, 1), self._vectors[slots[-1]])
            oldest_share = inverse[0] @ u
            dots = self._products(old, new, False, inverse)[0]
            u = dots[:-1, 0] @ inverse
            reduced[0, :size] += u
        outside = dots[-1, 0] - u @ u
        self._accepted = outside > max(_CANCELLATION * dots[-1, 0], _MIN_NEW_GRADIENT * gg)
        if self._accepted:  # The gradient extends T and R, as in (3.18) and (3.19).
            rho = math.sqrt(outside)
            reduced[0, size] = rho
            reduced[1:, size] = (dots[-1, 1:] - reduced[1:, :size] @ u) / rho
            self._t[size] = self._r[size] = self._r[:, size] = 0.0
            self._t[:size, size], self._t[size, size] = u, rho
            self._r[size, size] = math.sqrt(self._sigma)
            self._size += 1
            # The oldest vector is about to be dropped, so g's part along it joins the new one.
            if oldest_share and size == self._memory:
                ends, weights = self._slots[[0, size]], np.array([oldest_share, 1.0])
                self._combine(ends, weights, self._vectors[ends[1]])
                self._t[0, size] += oldest_share * self._t[0, 0]
        self._gradient = reduced[0, : self._size]
        return reduced[1, : self._size], reduced[2, : self._size]

    def _combine(self, slots: Indices, weights: Vector, out: Vector) -> float:
        """Set `out` to the weighted sum of these vectors, and return its squared length."""
        vectors, run = self._vectors, self._pool.run
        return sum(run(lambda k: basis.combine(vectors, slots, weights, k.start, out[k])))

    def _products(self, old: BoxPoint, new: BoxPoint, load_gradient: bool, inverse: Vector) -> Any:
        """The outputs of `basis.advance`, summed over the parts: dots, lost, s.y, y.y, changed."""
        slots = self._slots[: self._size + 1]

        def work(k: slice) -> tuple[Any, ...]:
            dots, lost = np.zeros((slots.size, 3)), np.zeros(inverse.shape)
            pair = old.x[k], new.x[k], old.gradient[k], new.gradient[k], old.flags[k], new.flags[k]
            scalars = basis.advance(
                self._vectors, slots, k.start, *pair, load_gradient, inverse, lost, dots
            )
            return dots, lost, *scalars

        parts = self._pool.run(work)
        return parts[0] if len(parts) == 1 else [sum(values) for values in zip(*parts, strict=True)]

    def _restrict(self, gram: Vector) -> Mask:
        """Re-factor after Z has changed so that Z^T Z is `gram`, however many rows it lost.

        Columns that have become dependent are dropped. Return which slots stay, the spare last.
        """
        size = self._size
        factor, sound = triangles.cholesky(gram, np.full(size, _DEPENDENCE_RATIO), True)
        factor = factor[sound]
        half = self._r[:size, :size] @ factor.T
        hessian = half.T @ half + self._sigma * (np.eye(len(factor)) - factor @ factor.T)
        self._size = kept = len(factor)
        self._t[:kept, :kept] = factor @ self._t[:size, :size][:, sound]
        least_pivots = EPS * np.abs(hessian.diagonal())
        self._r[:kept, :kept] = triangles.cholesky(hessian, least_pivots, False)[0]
        staying = np.append(sound, True)
        slots = self._slots[: size + 1]
        slots[:] = np.append(slots[staying], slots[~staying])
        return staying

    def _orthogonalise(self) -> None:
        """Make B orthonormal, newest vector first, so that later drops leave the same spans."""
        size = self._size
        slots = self._slots[:size]
        if not np.isfinite(self._t[:size, :size]).all():
            self._size = 0
            return
        q, t = np.linalg.qr(self._t[:size, :size][:, ::-1])
        weights = triangles.invert(np.ascontiguousarray(t), size)[0][::-1, ::-1]
        for j, slot in enumerate(slots):
            self._combine(slots[j:], weights[j:, j].copy(), self._vectors[slot])
        self._r[:size, :size] = np.linalg.qr(self._r[:size, :size] @ q[:, ::-1], "r")
        gram = basis.gram(self._vectors, slots)
        self._t[:size, :size], sound = triangles.cholesky(gram, np.full(size, _CANCELLATION), True)
        if not sound.all():
            self._size = 0
