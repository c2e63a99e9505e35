"""The race between iterating and factoring, for one sequence of matrices.

Each entrant has a *price*: the work that it is expected to need for one solve, with any set-up that
it has not yet paid. The cheapest takes a turn, and its budget is the next price. If it loses, its
own price becomes twice that budget. See docs/algorithms/linear_algebra.md.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

from sparsebox.core.types import EPS, TINY, Vector
from sparsebox.linalg.backend import Singular
from sparsebox.linalg.costs import SMALL_WORK, Cost
from sparsebox.linalg.direct.symbolic import watching

_PATIENCE = 8  # A set-up, or the trial of an iteration, may waste 1 / this of the work at stake.
_REMATCH = 5  # Matrices change, so a record lapses once the total work has grown by this factor.
_MAX_TRIAL_STEPS = 100  # The rate has shown itself by then, however large the budget.
_RESIDUAL_DRIFT = 10  # The true residual may exceed that of the recurrence by this factor.
_ACCEPTABLE_RESIDUAL = 1e-6  # Accepted whatever the goal, which rounding may forbid.


class _OverBudget(Exception):
    """An iteration or an analysis must give way."""


class Iteration(NamedTuple):
    step: float  # the work of one step
    solve: Callable[[Vector, "Turn"], Vector]  # raises `Singular` if it breaks down
    trial: int = 10  # the steps before its rate means anything; the residual often rises at first


class Entrant(ABC):
    """One way to solve. `system` is whatever the caller gave to the `Heat`."""

    name = "krylov"
    record = 0.0  # the work of a solve, or of an iteration's digit, as its last turn showed
    due = 0.0  # the race's total work at which the record lapses
    has_won = False

    @abstractmethod
    def cost(self, system: Any) -> Cost:
        """The least that it may cost. An iteration counts a solve for each digit gained."""

    def suits(self, system: Any) -> bool:
        """Asked only if the answer matters, and not again for the same matrix."""
        return True

    def prepare(self, system: Any) -> Iteration:
        raise Singular

    def release(self) -> None:  # noqa: B027
        """Free the memory of the set-up."""


class _Factoring(Entrant):
    """Stands for the caller's factorisation, whose price is a guess until its analysis is done."""

    known: Cost | None = None

    def cost(self, system: Any) -> Cost:
        return self.known or system.guess

    def suits(self, system: Any) -> bool:
        self.known, self.due = system.analyse(), 0.0
        return True


class Race:
    def __init__(self, *iterations: Entrant) -> None:
        self.factoring, self.iterations = _Factoring(), iterations
        self.work = 0.0
        self.least_price = SMALL_WORK  # of an iteration that has never won
        self.solves = 1  # with the last matrix that was iterated on

    def handicap(self, system: Any) -> float:
        """The work that is added to the price of factoring."""
        return 0.0


class Heat:
    """The race for one matrix."""

    def __init__(
        self,
        race: Race,
        system: Any,
        rtol: float,
        check_time: Callable[[], None],
        use: Callable[[str], None],
    ) -> None:
        self._race, self._system, self.check_time, self._use = race, system, check_time, use
        self._work_before, self._expected, self._solves = race.work, race.solves, 0
        self._has_factored, self._digits = False, _digits(rtol)
        self._entrants = [race.factoring, *race.iterations]
        self._unasked = set(self._entrants)
        for entrant in self._entrants:
            if entrant.due == math.inf:  # It took a turn with the last matrix.
                entrant.due = _REMATCH * race.work
        self._costs: dict[Entrant, Cost] = {}  # They hold until an entrant does some work.
        self._ready: tuple[Entrant, Iteration] | None = None

    def iterates(self) -> bool:
        """Whether an iteration leads. If not, the caller is taken to factor the matrix."""
        return self._iterating_leader() is not None

    def _iterating_leader(self) -> Entrant | None:
        race = self._race
        if self._has_factored:
            return None
        if (leader := self.leader()) is not race.factoring:
            return leader
        cost = race.factoring.cost(self._system)
        race.work += sum(cost)
        if race.factoring.known:
            race.factoring.known = cost._replace(set_up=0.0)
        self._has_factored, self._ready = True, None
        for entrant in race.iterations:
            entrant.release()
        return None

    def solve(self, b: Vector, rtol: float) -> Vector | None:
        """Solve to the relative residual `rtol`. Return None once it is cheaper to factor."""
        race = self._race
        race.solves = self._solves = self._solves + 1
        self._expected, self._digits = max(self._expected, self._solves), _digits(rtol)
        while entrant := self._iterating_leader():
            turn, x = Turn(self, entrant, rtol), None
            try:
                x = turn.run(self._prepared(entrant), b)
            except Singular:
                self._entrants.remove(entrant)
            except _OverBudget:
                pass
            race.work += turn.work
            entrant.due = math.inf
            if x is not None:
                entrant.record, entrant.has_won = turn.work / self._digits, True
                return x
            entrant.record = 2 * turn.budget / self._digits
        return None

    def leader(self, analyses: bool = True) -> Entrant:
        """The cheapest entrant that suits the matrix."""
        while (best := min(self._entrants, key=self.price)) in self._unasked:
            if best is self._race.factoring and not (analyses and len(self._entrants) > 1):
                break
            self._ask(best)
        return best

    def budget(self, runner: Entrant, need: float) -> float:
        """The least price of a rival. A rival below `need` first examines the matrix."""
        while True:
            rival = min((e for e in self._entrants if e is not runner), key=self.price)
            if (price := self.price(rival)) >= need or rival not in self._unasked:
                return price
            self._ask(rival)

    def price(self, entrant: Entrant) -> float:
        if entrant not in self._costs:
            self._costs[entrant] = entrant.cost(self._system)
        set_up, matrix, solve = self._costs[entrant]
        record = entrant.record if self._work_before < entrant.due else 0.0
        unpaid = set_up if max(SMALL_WORK, self._work_before / _PATIENCE) < set_up else 0.0
        price = unpaid + matrix / self._expected
        if entrant is self._race.factoring:
            return max(price + solve, record) + self._race.handicap(self._system)
        price += max(solve, record) * self._digits
        return price if entrant.has_won else max(price, self._race.least_price)

    def _ask(self, entrant: Entrant) -> None:
        """Let an entrant examine the matrix. An analysis pauses once it has cost its price."""
        allowance, spent = self.price(entrant), 0.0

        def watch(work: float) -> None:
            nonlocal spent
            self._race.work += work
            spent += work
            if spent > allowance:
                raise _OverBudget

        try:
            with watching(watch):
                if not entrant.suits(self._system):
                    self._entrants.remove(entrant)
            self._unasked.remove(entrant)
        except _OverBudget:
            entrant.record, entrant.due = 2 * spent, math.inf
        self._costs.pop(entrant, None)

    def _prepared(self, entrant: Entrant) -> Iteration:
        self._use(entrant.name)
        if self._ready is None or self._ready[0] is not entrant:
            cost = entrant.cost(self._system)
            self._race.work += cost.set_up + cost.matrix
            self._ready = None  # Entrants may share their arrays.
            self._ready = entrant, entrant.prepare(self._system)
            self._costs.clear()
        return self._ready[1]


class Turn:
    """Follows one iterative solve, and ends it when a rival promises to finish sooner."""

    def __init__(self, heat: Heat, runner: Entrant, rtol: float) -> None:
        self._heat, self._runner = heat, runner
        self.rtol = self._goal = rtol
        self.budget, self.work = heat.budget(runner, 0.0), 0.0
        self._residuals: list[float] = []

    def run(self, iteration: Iteration, b: Vector) -> Vector:
        self.step, self._trial = iteration.step, iteration.trial
        return iteration.solve(b, self)

    def goes_on(self, left: float) -> bool:
        """Count a step that leaves this relative residual. Return False once it meets `rtol`."""
        self._heat.check_time()
        self._residuals.append(left)
        self.work += self.step
        if left <= self.rtol:
            return False
        if not left < math.inf:
            raise Singular
        while (need := self._need()) > self.budget:
            budget = self._heat.budget(self._runner, min(need, 2 * self.budget))
            if budget <= self.budget:
                raise _OverBudget
            self.budget = budget
        return True

    def begin_again(self) -> None:
        """Forget the rate so far, since another iteration takes over."""
        self._residuals, self.rtol = [], self._goal

    def accepts(self, left: float) -> bool:
        """Judge the recomputed relative residual. If it is too large, aim lower by as much."""
        if left <= max(_RESIDUAL_DRIFT * self._goal, _ACCEPTABLE_RESIDUAL):
            return True
        self.rtol *= self._goal / left
        return False

    def _need(self) -> float:
        """The work still to do at the rate of the later steps, once the trial is over."""
        steps = len(self._residuals)
        share = 1 / 2 if self._runner.has_won else 1 / _PATIENCE  # of the budget, for the trial
        if steps < min(max(share * self.budget / self.step, self._trial), _MAX_TRIAL_STEPS):
            return 0.0
        later, now = self._residuals[(steps - 1) // 2 :], min(self._residuals[-2:]) + TINY
        if not (now < max(later) and self.rtol > 0):
            return math.inf
        rate = math.log(max(later) / now) / (len(later) - 1)
        return max(self.step * math.log(now / self.rtol) / rate, self.work / 2)


def _digits(rtol: float) -> float:
    """The digits that a solve must gain, and one more for its first steps."""
    return 1 - math.log10(min(max(rtol, EPS), 1.0))
