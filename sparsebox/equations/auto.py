"""The default method for F(x) = 0 in a box: a race of stages, and then restarts.

A last descent from the best point tells a local minimum of |F| from a stall.

The stages are listed in `_Stages.runners`. To add one, write a method there that returns its
`Steps`, and list it as a `stage`, which is skipped once only rounding is left. `core.schedule` has
the rules of the race.
"""

from dataclasses import dataclass
from functools import partial

from sparsebox.core.options import at_least
from sparsebox.core.schedule import (
    LONG_SHOT,
    SECOND,
    SLOW_PROGRESS,
    Runner,
    Steps,
    race,
    winner_first,
)
from sparsebox.core.status import Status
from sparsebox.equations.homotopy import NewtonHomotopy, homotopy_steps
from sparsebox.equations.mass_matrix import is_ordered
from sparsebox.equations.newton import Averaged, Newton, Watchdog
from sparsebox.equations.pattern_race import race_for_pattern
from sparsebox.equations.restarts import FEW_VARIABLES
from sparsebox.equations.root_system import RootSystem
from sparsebox.equations.search import RootSearch
from sparsebox.equations.system import System, SystemPoint
from sparsebox.equations.transient import Flow, pseudo_transient

_MANY_RESTARTS, _FEW_RESTARTS = 18, 3  # six rounds of the three kinds, or one


@dataclass(frozen=True)
class AutoOptions:
    restarts: int | None = at_least(None, 0)

    def restarts_for(self, n: int) -> int:
        if self.restarts is not None:
            return self.restarts
        return _MANY_RESTARTS if n <= FEW_VARIABLES else _FEW_RESTARTS

    def costly_restarts_for(self, n: int) -> int:
        """For callers whose restarts each run several methods."""
        return self.restarts_for(n) // 3


def auto(system: System, start: SystemPoint, options: AutoOptions) -> Status:
    search = RootSearch(system, start)
    if isinstance(system, RootSystem):  # the user's own equations, and not part of another solve
        search.start, anderson = race_for_pattern(system, start, search.runner)
        runners = winner_first(system.monitor, _Stages(search).runners(*anderson))
    else:
        runners = _Stages(search).runners()
    race(system.monitor, *runners)
    system.stop_at_conflict(start)
    for attempt, point in search.restarts(search.inside, options.restarts_for(start.z.size)):
        system.step(point)
        search.descend_from(point, scale_rows=attempt % 2 == 1)
    return search.conclude()


class _Stages:
    """Newton's method and its rivals. What held that method back decides which come first."""

    def __init__(self, search: RootSearch) -> None:
        self._search, self._system = search, search.system
        self._newton = Newton(search.system)

    def runners(self, *anderson: Runner) -> list[Runner]:
        start, stage = self._search.start, self._search.runner
        variant = partial(stage, when=lambda: self._newton.obstacle is not None)
        if_square = [
            stage("pseudo-transient", self._transient, self._if_ordered, progress=SLOW_PROGRESS),
            stage("homotopy", self._homotopy, self._if_unordered),
        ]
        return [
            Runner("newton", self._damped, after=self._search.take_stock),
            *anderson,
            *(if_square if start.residual.size == start.z.size else []),
            variant("watchdog", self._watchdog, self._if_at_kink, resumes=False),
            variant("averaged-newton", self._averaged, self._if_at_corner),
            stage("levenberg-marquardt", self._marquardt, lambda: LONG_SHOT),
        ]

    def _damped(self) -> Steps:
        self._search.start = point = self._system.resume(self._search.start)
        self._newton.least_norm = not is_ordered(self._system.jacobian(point))
        return self._newton.steps(point)

    def _watchdog(self) -> Steps:
        return Watchdog(self._system, self._newton.least_norm).steps(self._search.best)

    def _averaged(self) -> Steps:
        start = self._search.where_unfinished(self._search.start)
        return Averaged(self._system, self._newton.least_norm).steps(start)

    def _transient(self) -> Steps:
        start = self._search.where_unfinished(self._search.inside)
        return pseudo_transient(Flow(self._system, start))

    def _homotopy(self) -> Steps:
        start = self._search.where_unfinished(self._search.inside)
        return homotopy_steps(NewtonHomotopy(self._system, start), Newton(self._system).steps)

    def _marquardt(self) -> Steps:
        return self._search.marquardt(self._search.where_unfinished(self._search.inside))

    # The handicaps: 1 lets a stage join the first round, and a larger one a later round.

    def _if_ordered(self) -> float:
        """Pseudo-time must know which variable each row drives, and a flowsheet does not say."""
        return LONG_SHOT if self._newton.least_norm else self._if_curved()

    def _if_unordered(self) -> float:
        return self._if_curved() if self._newton.least_norm else LONG_SHOT

    def _if_curved(self) -> float:
        return 1 if self._newton.obstacle == "curvature" else SECOND

    def _if_at_kink(self) -> float:
        return 1 if self._newton.obstacle == "kink" else LONG_SHOT

    def _if_at_corner(self) -> float:
        return 1 if self._newton.obstacle == "corner" else LONG_SHOT
