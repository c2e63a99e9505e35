"""Limited-memory BFGS on the free variables, from a first inverse Hessian H0 that is not I.

S and Y hold the last steps and changes in the gradient, and R is the upper triangle of S^T Y. In
the compact form of Byrd, Nocedal and Schnabel 1994, the product of the inverse Hessian with g is

    a = R^-1 S^T g,    r = H0 (g - Y a),    H g = r + S R^-T (diag(R) a - Y^T r).

H0 is a multiple of the user's preconditioner, or else of the diagonal sqrt(sum s^2 / sum y^2). A
variable that joins the working set is zeroed in all pairs, so they outlast a change of face.
"""

import math
from typing import Any

import numpy as np

from sparsebox.bounded.box_point import BoxPoint
from sparsebox.bounded.framework import Directions
from sparsebox.bounded.problem import Minimisation
from sparsebox.core.threads import ThreadPool
from sparsebox.core.types import Indices, Mask, Vector
from sparsebox_kernels.methods import pairs
from sparsebox_kernels.sparse import triangles
from sparsebox_kernels.vectors import dot, max_abs

# There are this / sqrt(n) pairs, within these limits. Few fit the cache once n is large.
_MEMORY_SCALE, _FEWEST_PAIRS, _MOST_PAIRS = 7000, 6, 40
_MIN_COSINE = 1e-7  # A smaller s.y / |s| |y| is lost in single precision.
_KEPT_WEIGHT = 0.97  # The diagonal remembers some 30 steps. From fewer it would be mostly chance.
_SUM_FLOOR = 0.003  # Each sum of squares gains this share of the mean, as some x_i hardly move.
_CHANCE_RATIO = 3.0  # Even on a uniform mesh the ratios of those sums scatter by so much.


class LimitedMemory(Directions):
    is_well_scaled = True

    def __init__(self, problem: Minimisation, memory: int | None = None) -> None:
        n, self._pool = problem.box.size, problem.pool
        memory = memory or min(max(int(_MEMORY_SCALE / n**0.5), _FEWEST_PAIRS), _MOST_PAIRS)
        self._precondition = problem.algebra.fixed_preconditioner(n)
        # Rows of S and Y have length 1, and `_ratios` keeps each |s| / |y|.
        self._s, self._y = np.empty((2, memory, n), np.float32)
        self._ratios = np.zeros(memory)
        self._products = np.zeros((memory, memory))  # S^T Y
        self._step, self._change, self._direction = np.empty((3, n))
        self._slots = np.empty(0, np.int64)  # the rows in use, oldest first
        self._diagonal = _Diagonal(n, self._pool)
        self._scale, self._count = 0.0, 0  # H0's multiple, and the pairs learnt so far
        self._is_pending = False  # whether S^T Y lacks its newest column, which `at` fills in

    def at(self, point: BoxPoint) -> tuple[Vector, float]:
        d, free, slots = self._direction, ~point.working, self._slots
        np.multiply(point.gradient, free, out=d)
        if not slots.size:
            self._apply_first(d, free)
            return d, -(self._scale or 1 / (max_abs(d) or 1.0))
        s_g, s_y = self._products_with(self._s, d, self._change)
        if self._is_pending:
            self._products[slots, slots[-1]] = s_y
            self._is_pending = False
        upper = np.triu(self._products[slots][:, slots])
        a = triangles.solve(upper, s_g, False)
        self._pool.share(pairs.add_rows, self._y, slots, -a, d)
        self._apply_first(d, free)  # d is now r / scale.
        y_r = self._products_with(self._y, d, d)[0]
        diagonal = upper.diagonal() * self._ratios[slots] / self._scale
        b = triangles.solve(upper, diagonal * a - y_r, True)
        self._pool.share(pairs.add_rows, self._s, slots, b, d)
        return d, -self._scale

    def learn(self, old: BoxPoint, new: BoxPoint) -> None:
        s, y, free = self._step, self._change, ~new.working
        self._drop(np.flatnonzero(~(free | old.working)))
        ends: Any = old.x, new.x, old.gradient, new.gradient, new.flags, s, y
        ss, sy, yy = np.sum(self._pool.run(lambda k: pairs.secant(*(v[k] for v in ends))), axis=0)
        if not _MIN_COSINE * math.sqrt(ss) * math.sqrt(yy) < sy < math.inf:
            return
        self._count += 1
        if self._precondition is None:
            self._scale = sy / self._diagonal.learn(s, y, ss, sy, yy)
        elif not self._scale or self._count.bit_count() == 1:
            # This costs a product with the preconditioner, so it is done at doubling intervals.
            self._scale = sy / dot(y, self._precondition(y))
        self._store(s, y, ss, yy)

    def reset(self) -> bool:
        had_pairs = bool(self._slots.size)
        self._slots, self._scale = self._slots[:0], 0.0
        return had_pairs

    def _store(self, s: Vector, y: Vector, ss: float, yy: float) -> None:
        memory = self._ratios.size
        kept = self._slots[1:] if self._slots.size == memory else self._slots
        slot = min(set(range(memory)).difference(kept.tolist()))
        y /= math.sqrt(yy)
        np.multiply(s, 1 / math.sqrt(ss), out=self._s[slot], casting="same_kind")
        self._y[slot], self._ratios[slot] = y, math.sqrt(ss / yy)
        self._slots, self._is_pending = np.append(kept, slot), True

    def _products_with(self, rows: pairs.SingleRows, a: Vector, b: Vector) -> Vector:
        return np.sum(self._pool.share(pairs.products, rows, self._slots, a, b), axis=0)

    def _apply_first(self, v: Vector, free: Mask) -> None:
        """Multiply v by H0, but for its scale."""
        if self._precondition is None:
            v *= self._diagonal.values
        else:
            np.multiply(self._precondition(v), free, out=v)

    def _drop(self, held: Indices) -> None:
        """Zero these variables in all pairs, and give up the pairs that have no curvature left."""
        if not (held.size and (slots := self._slots).size):
            return
        where = np.ix_(slots, held)
        lost = np.einsum("ik,jk", self._s[where], self._y[where], dtype=float)
        self._products[np.ix_(slots, slots)] -= lost
        self._s[where] = self._y[where] = 0.0
        self._slots = slots[self._products[slots, slots] > _MIN_COSINE]


class _Diagonal:
    """The diagonal D that best fits D y = s and D^-1 s = y at once. It follows any units of x."""

    def __init__(self, n: int, pool: ThreadPool) -> None:
        self._pool = pool
        self.values = np.ones(n)
        self._sums, self._totals = np.zeros((2, n)), np.zeros(2)  # of s^2 and y^2, fading with age

    def learn(self, s: Vector, y: Vector, ss: float, sy: float, yy: float) -> float:
        """Take in a pair, and return y.D y."""
        self._totals = _KEPT_WEIGHT * self._totals + np.array([ss, yy]) / sy
        weights = _KEPT_WEIGHT, 1 / sy
        floors = tuple(_SUM_FLOOR / s.size * self._totals)

        def update(k: slice) -> float:
            sums = self._sums[0, k], self._sums[1, k]
            return pairs.update_diagonal(
                s[k], y[k], weights, floors, _CHANCE_RATIO, *sums, self.values[k]
            )

        return sum(self._pool.run(update))
