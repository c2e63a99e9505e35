"""The iterations that race a sparse factorisation.

To add an iterative solver:

1. Subclass `Entrant` (linalg/race.py), as `Saddle` does. `cost` gives a hopeful price, `suits`
   refuses a `System` that it cannot take, and `prepare` sets up and returns an `Iteration`.
2. For a new preconditioner, `_on_balanced` supplies the GMRES around it; `suits` must then refuse a
   system without `balance`. A loop of your own calls `turn.goes_on` after each step and
   `turn.accepts` on its answer, and raises `Singular` if it breaks down.
3. Add an instance to `table` in `MatrixRace`.

The race does the rest: it gives out the turns, and ends one when a rival promises to finish sooner.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsebox.core.parts import OfValues
from sparsebox.core.types import TINY, Solve, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.border import with_border
from sparsebox.linalg.costs import CALL_WORK, SMALL_WORK, Cost
from sparsebox.linalg.iterative.gmres import LONG_CYCLE, SHORT_CYCLE, gmres
from sparsebox.linalg.iterative.hierarchy import Hierarchy
from sparsebox.linalg.iterative.multigrid import Conjugate
from sparsebox.linalg.iterative.saddle import SaddlePoint, constraint_rows
from sparsebox.linalg.race import Entrant, Iteration, Race, Turn
from sparsebox.linalg.system import System
from sparsebox.sparse.matrices import diagonal_of, term_sizes, times
from sparsebox.sparse.patterns import Pattern
from sparsebox.sparse.split import Split
from sparsebox_kernels.vectors import norm

_FEW_STEPS = 1.5  # The steps for each digit that are hoped of an iteration before it has run.
_MANY_STEPS = 8  # The most expected of sweeps alone, since a strong flow makes the diameter moot.
_STEPS_ON_REQUEST = 100  # Multigrid's head start over factoring, if it is asked for by name.
_MAX_DISCOUNT = 8  # Below this part of SMALL_WORK, the race itself costs what it could save.


class _Units(NamedTuple):
    """Divisors of the rows. A residual must be small over both, so that no row masks another."""

    balanced: Vector | float  # gives the rows one size
    given: Vector | float  # restores the rows as the caller wrote them


class MatrixRace(Race, OfValues):
    """The entrants, from the cheapest set-up to the dearest."""

    pattern: Pattern  # that of the last matrix

    def __init__(self, only_multigrid: bool) -> None:
        self.hierarchy, self.old_factor = Hierarchy(), OldFactor()
        sweeps = Cycles(self.hierarchy, flat=True, is_named=only_multigrid)
        multigrid = Cycles(self.hierarchy, flat=False, is_named=only_multigrid)
        table = [self.old_factor, sweeps, multigrid, Saddle()]
        super().__init__(*([multigrid] if only_multigrid else table))
        self.only_multigrid = only_multigrid

    def handicap(self, system: System) -> float:
        if not self.only_multigrid:
            return 0.0
        return _STEPS_ON_REQUEST * self.hierarchy.cost(system.pattern, flat=False).solve

    def park(self) -> None:
        """Keep only what a later solve may use."""
        self.old_factor.remember(None)
        # Over a sequence of solves even small factorisations add up, and so are worth racing.
        self.least_price = SMALL_WORK / min(max(self.work / SMALL_WORK, 1), _MAX_DISCOUNT)
        for entrant in self.iterations:
            # No thread would survive a fork.
            if not isinstance(entrant, Cycles) or self.hierarchy.has_threads:
                entrant.release()


class Cycles(Entrant):
    """Multigrid cycles, or if `flat` their Gauss-Seidel sweeps alone, as the preconditioner.

    The iteration is flexible conjugate gradients, or GMRES once those have proved unfit.
    """

    name = "multigrid"

    def __init__(self, hierarchy: Hierarchy, flat: bool, is_named: bool) -> None:
        self._hierarchy, self._flat = hierarchy, flat
        self.has_won = self._is_named = is_named
        self._was_cut_short = False  # whether the race ended the last conjugate gradients early
        self._dominated_steps: float | None = None  # as the first matrix promised

    def cost(self, system: System) -> Cost:
        set_up, load, step = self._hierarchy.cost(system.pattern, self._flat)
        if not self._flat:
            return Cost(set_up, load, _FEW_STEPS * step)
        diameter = system.pattern.shape[0] / max(1, *system.pattern.bandwidths)  # at least
        if self._dominated_steps is None:
            self._dominated_steps = _steps_by_dominance(system)
        steps = min(max(diameter / 10, _FEW_STEPS), _MANY_STEPS, self._dominated_steps)
        return Cost(set_up, load, step * steps)

    def suits(self, system: System) -> bool:
        """Whether every row of the core has a diagonal entry to smooth with."""
        usable = diagonal_of(system.matrix) != 0
        usable[system.pattern.border] = True
        return self._is_named or bool(usable.all())

    def release(self) -> None:
        self._hierarchy.release()

    def prepare(self, system: System) -> Iteration:
        matrix, weights = self._hierarchy.weigh_rows(system.matrix)
        if weights is None:
            return self._prepare(system, _Units(system.row_sizes, 1.0))
        shift = None if system.shift is None else weights * system.shift
        inner = self._prepare(System(matrix, shift, system.balance), _Units(1.0, weights))
        return inner._replace(solve=lambda b, turn: inner.solve(weights * b, turn))

    def _prepare(self, system: System, units: _Units) -> Iteration:
        matrix, shift = system.matrix, system.shift
        # Rows with only a diagonal entry, such as u = g on a boundary, often differ from the rest
        # in sign and size. They are solved first, and held in the iteration.
        if (lone := self._hierarchy.lone_rows(matrix)) is not None:
            shift = np.zeros(lone.size) if shift is None else shift
            gains = np.where(lone, 1 / (diagonal_of(matrix) + shift), 0.0)
            shift = np.where(lone, np.inf, shift)
        steps, cycle, work = self._hierarchy.load(matrix, shift, self._flat)

        def solve(b: Vector, turn: Turn) -> Vector:
            if lone is None:
                return self._iterate(system, units, steps, cycle, b, turn)
            rest = b - times(matrix, gains * b)
            return gains * b + self._iterate(system, units, steps, cycle, rest, turn)

        return Iteration(work, solve, trial=3) if self._flat else Iteration(work, solve)

    def _iterate(
        self, system: System, units: _Units, steps: Conjugate, cycle: Solve, b: Vector, turn: Turn
    ) -> Vector:
        if system.balance is None:
            return _by_conjugate_gradients(steps, cycle, units, b, turn)
        if self._was_cut_short and not steps.is_symmetric():
            self._hierarchy.give_up_definiteness()
        if self._hierarchy.is_definite:
            try:
                self._was_cut_short = not self._flat
                x = _by_conjugate_gradients(steps, cycle, units, b, turn)
                self._was_cut_short = False
                return x
            except Singular:
                self._hierarchy.give_up_definiteness()
                self._was_cut_short = False
                turn.begin_again()
        return _by_gmres(steps.product, cycle, units, SHORT_CYCLE, steps.free(b), turn)


class OldFactor(Entrant):
    """GMRES, preconditioned by the factor of an earlier matrix."""

    def __init__(self) -> None:
        self.remember(None)

    def remember(self, solve: Solve | None, work: float = np.inf) -> None:
        self._solve, self._work = solve, work

    def cost(self, system: System) -> Cost:
        return Cost(0.0, 0.0, _FEW_STEPS * self._step(system) / 2)

    def suits(self, system: System) -> bool:
        return self._solve is not None and system.balance is not None

    def prepare(self, system: System) -> Iteration:
        solve = self._solve
        assert solve is not None
        return Iteration(self._step(system), _on_balanced(system, lambda _: solve), trial=2)

    def _step(self, system: System) -> float:
        # The work counts double, since a new factor would also shorten the later solves.
        return 2 * (self._work + system.pattern.nnz + 6 * CALL_WORK)


class Saddle(Entrant):
    """GMRES with the block preconditioner for saddle-point matrices."""

    def __init__(self) -> None:
        self._parts: tuple[Split, SaddlePoint] | None = None

    def cost(self, system: System) -> Cost:
        set_up, load, step = SaddlePoint.cost(system.pattern)
        return Cost(0.0 if self._parts else set_up, load, _FEW_STEPS * step)

    def suits(self, system: System) -> bool:
        share = np.delete(constraint_rows(system.matrix), system.pattern.border).mean()
        return system.balance is not None and 0 < share < 1 / 2

    def release(self) -> None:
        self._parts = None

    def prepare(self, system: System) -> Iteration:
        if self._parts is None or self._parts[0].pattern is not system.pattern:
            split = Split(system.pattern)
            self._parts = split, SaddlePoint(constraint_rows(split.core_of(system.matrix)))
        split, blocks = self._parts

        def precondition(matrix: sp.csr_array) -> Solve:
            return with_border(split, matrix, None, blocks.preconditioner(split.core_of(matrix)))

        return Iteration(SaddlePoint.cost(system.pattern).solve, _on_balanced(system, precondition))


def _steps_by_dominance(system: System) -> float:
    """Steps for each digit, by Gershgorin's bound on the condition number after Jacobi scaling."""
    sums = term_sizes(system.matrix, np.ones(system.matrix.shape[1]))
    least = (2 * np.abs(diagonal_of(system.matrix)) / np.maximum(sums, TINY)).min() - 1
    return 0.5 / least**0.5 if least > 0 else np.inf


def _on_balanced(
    system: System, preconditioner: Callable[[sp.csr_array], Solve]
) -> Callable[[Vector, Turn], Vector]:
    assert system.balance is not None
    matrix, left, right = system.balance()
    units = _Units(System(matrix, None, None).row_sizes, 1.0)
    solve = partial(_by_gmres, partial(times, matrix), preconditioner(matrix), units, LONG_CYCLE)
    if left is None or right is None:
        return solve
    return lambda b, turn: right * solve(left * b, turn)


def _by_conjugate_gradients(
    steps: Conjugate, precondition: Solve, units: _Units, b: Vector, turn: Turn
) -> Vector:
    sizes = np.asarray(units.balanced if np.ndim(units.balanced) else units.given)
    for left in steps.iterate(precondition, b, x := np.empty_like(b)):
        if not turn.goes_on(left) and turn.accepts(steps.share_left(b, x, sizes)):
            break
    return x


def _by_gmres(
    product: Solve, precondition: Solve, units: _Units, cycle: int, b: Vector, turn: Turn
) -> Vector:
    """GMRES on the balanced rows. It goes on from its residual while the given rows need more."""
    sizes, given = units
    balanced = (lambda v: product(v) / sizes), (lambda r: precondition(r * sizes))
    x, rest, left = np.zeros_like(b), b, 1.0

    def goes_on(share_of_rest: float) -> bool:
        return turn.goes_on(left * share_of_rest)

    while True:
        step, gain = gmres(*balanced, rest / sizes, goes_on, cycle)
        x, left = x + step, left * gain
        rest = b - product(x)
        if not left or turn.accepts(max(left, norm(rest / given) / norm(b / given))):
            return x
        if not gain < 1 / 2:
            raise Singular
