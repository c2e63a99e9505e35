"""The public function that looks for several solutions."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count as naturals
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsebox.api.conditions import SquareSystem, check_function, prepare
from sparsebox.api.prepared import Prepared
from sparsebox.api.run import Run
from sparsebox.complementarity.problem import Complementarity
from sparsebox.complementarity.semismooth import FischerBurmeister
from sparsebox.core.interrupts import current_interruption, public
from sparsebox.core.options import check_integer
from sparsebox.core.result import Result
from sparsebox.core.status import Status, Stop
from sparsebox.core.types import Vector
from sparsebox.equations.deflation import deflated_newton
from sparsebox.equations.restarts import FEW_VARIABLES, restart
from sparsebox.equations.system import System, SystemPoint
from sparsebox_kernels.vectors import max_abs

# A root repels within about its radius, and the next may lie at any distance. So the attempts
# cycle through these multiples of the size of x.
_RADII = 1.0, 10.0, 0.1, 100.0
_MANY_ATTEMPTS, _FEW_ATTEMPTS = 40, 6  # in a row without a new root, for few and many variables
_LEAST_SHARE = 1e-2  # of the largest variable, as the size of one that has been zero so far
_ZERO = 1e-8  # Below this share of the largest variable, one counts as zero.
_CLOSE = 1e-2  # Nearer points may be one root, which is multiple or ill-conditioned.
_ROUNDING_MOVE = 1e-13  # A move of this relative size shows the residual that rounding explains.
_OFF_A_SADDLE = 1e-3  # A minimum is verified from this far away, so that a saddle would be left.
_ENDINGS = Status.STOPPED_BY_CALLBACK, Status.MAX_TIME, Status.MAX_EVALUATIONS


@public
def solutions(
    function: Callable[..., Result],
    fun: Callable[..., Any],
    x0: ArrayLike,
    count: int,
    **arguments: Any,
) -> list[Result]:
    """Find up to `count` distinct solutions of ``function(fun, x0, **arguments)``.

    Each one that is found is deflated [1]_ [2]_, so that Newton's steps are led elsewhere. The
    search ends after a number of fruitless attempts, so there may be more than it returns.

    Parameters
    ----------
    function : {root, mcp, minimize}
        With `root`, there must be as many equations as variables.
    fun, x0, **arguments
        Those of `function`. `max_time` and `max_nfev` hold for the whole search.
    count : int
        The most solutions wanted.

    Returns
    -------
    list of Result
        Each is a success of `function` itself. The list is empty if none was found.

    References
    ----------
    .. [1] P. E. Farrell, A. Birkisson and S. W. Funke, "Deflation techniques for finding distinct
       solutions of nonlinear partial differential equations", 2015.
    .. [2] P. E. Farrell, M. Croci and T. M. Surowiec, "Deflation for semismooth equations", 2020.

    Examples
    --------
    >>> import sparsebox
    >>> found = sparsebox.solutions(sparsebox.root, lambda x: (x - 1) * (x - 2) * (x + 3), [0.5], 5)
    >>> sorted(round(float(result.x[0]), 6) for result in found)
    [-3.0, 1.0, 2.0]
    """
    check_function(function)
    count = check_integer("count", count, 1)
    prepared = prepare(function, fun, x0, arguments)
    run = Run(replace(prepared.settings, callback=None, verbose=0))
    square = SquareSystem(function, prepared, run)
    search = _Search(prepared, square)
    try:
        with suppress(Stop):
            search.run(count)
    except BaseException as error:
        if not current_interruption().explains(error):
            raise
    finally:
        square.close()
        run.algebra.close()
    current_interruption().result = search.found
    return search.found


class _Search:
    def __init__(self, prepared: Prepared, square: SquareSystem) -> None:
        self._prepared, self._square, self._problem = prepared, square, square.system
        self._z0 = square.unknowns(prepared.box.project(prepared.sizes.start))
        self._roots: list[Vector] = []  # For `minimize`, these include saddles.
        self._sizes = self._sizes_with()
        self.found: list[Result] = []

    def run(self, count: int) -> None:
        problem = self._problem
        with np.errstate(all="ignore"):
            start = problem.evaluate(problem.box.interior(self._z0))
            problem.monitor.begin(start)
        self._verify({})
        if len(self.found) == count or not self._z0.size:
            return
        for z in self._candidates(start):
            if not self._is_among(z, self._roots, self._sizes):
                self._verify({"x0": self._square.x(self._beside(z)), "warm_start": None})
                if not self._is_among(z, self._roots, self._sizes):  # The solve went elsewhere.
                    self._deflate(z)
            if len(self.found) == count:
                return

    def _candidates(self, start: SystemPoint) -> Iterator[Vector]:
        problem = self._problem
        patience = _MANY_ATTEMPTS if start.z.size <= FEW_VARIABLES else _FEW_ATTEMPTS
        system: System = problem
        with np.errstate(all="ignore"):
            if isinstance(problem, Complementarity):
                system = FischerBurmeister(problem, 1 / problem.row_sizes(start))
        known, fruitless = (0, 0), 0
        for attempt in naturals():
            # Saddles renew the patience only so often, since there may be no end of them.
            now = len(self.found), min(len(self._roots), patience)
            fruitless = fruitless + 1 if now == known else 0
            known = now
            if fruitless >= patience:
                return
            with np.errstate(all="ignore"):
                first = system.evaluate(self._start(start.z, fruitless, attempt))
                radii = _RADII[fruitless % len(_RADII)] * self._sizes
                point = deflated_newton(system, first, self._roots, radii)
            if point is not None:
                yield point.z

    def _start(self, z0: Vector, fruitless: int, attempt: int) -> Vector:
        """The user's start for each radius, unless it is a root, and then others."""
        is_root = any(max_abs((z0 - root) / self._sizes) < _CLOSE for root in self._roots)
        if fruitless < len(_RADII) and not is_root:
            return z0
        near = self._roots[attempt % len(self._roots)] if self._roots else z0
        return restart(self._problem.box, z0, near, attempt)

    def _verify(self, changes: dict[str, Any]) -> None:
        """Solve with the user's own function, within what is left of the limits."""
        monitor, prepared = self._problem.monitor, self._prepared
        prepared.settings = replace(prepared.settings, limits=monitor.limits_left())
        result = prepared.solve(changes)
        monitor.nfev += result.nfev
        if result.success:
            self._add_if_new(result)
        if result.status in _ENDINGS:
            raise Stop(result.status)

    def _add_if_new(self, result: Result) -> None:
        # Multipliers need not be unique, so all solutions are compared with the same ones.
        multipliers = result.get("multipliers")
        z = self._square.unknowns(result.x, multipliers)
        earlier = (self._square.unknowns(other.x, multipliers) for other in self.found)
        if not self._is_among(z, earlier, self._sizes_with(z)):
            self.found.append(result)
            self._deflate(z)

    def _deflate(self, z: Vector) -> None:
        self._roots.append(z)
        self._sizes = self._sizes_with()

    def _beside(self, z: Vector) -> Vector:
        if not self._square.is_for_minima:
            return z
        move = _OFF_A_SADDLE * self._sizes * np.random.default_rng(0).uniform(-1, 1, z.size)
        return self._problem.box.project(z + move)

    def _sizes_with(self, *others: Vector) -> Vector:
        """The size of each unknown, from the start, the roots so far and any `others`."""
        if (units := self._problem.box.units) is not None:
            return units
        sizes = np.abs([self._z0, *self._roots, *others]).max(axis=0)
        largest = sizes.max(initial=0.0)
        return np.where(sizes > _ZERO * largest, sizes, _LEAST_SHARE * largest or 1.0)

    def _is_among(self, z: Vector, others: Iterable[Vector], sizes: Vector) -> bool:
        return any(self._is_same(z, other, sizes) for other in others)

    def _is_same(self, a: Vector, b: Vector, sizes: Vector) -> bool:
        """Close points are one multiple root, unless the residual rises between them."""
        if not max_abs((a - b) / sizes) < _CLOSE:
            return False
        nudged = self._problem.box.project(a + _ROUNDING_MOVE * sizes)
        with np.errstate(all="ignore"):
            middle, *ends = (self._problem.evaluate(z).norm for z in ((a + b) / 2, a, b, nudged))
        return middle <= 2 * max(ends)
