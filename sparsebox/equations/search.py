"""The best point of a search for a root, the restarts, and the diagnosis of a failure."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

from sparsebox.core.lazy import lazy
from sparsebox.core.schedule import Runner, Steps, one_turn
from sparsebox.core.status import Status
from sparsebox.core.types import Mask
from sparsebox.equations.blockwise import better_of, blend
from sparsebox.equations.marquardt import descend, levenberg_marquardt
from sparsebox.equations.newton import Newton
from sparsebox.equations.restarts import restart
from sparsebox.equations.stationarity import diagnose, unfinished_rows
from sparsebox.equations.system import System, SystemPoint
from sparsebox.sparse.matrices import NoTranspose


class RootSearch:
    def __init__(self, system: System, start: SystemPoint) -> None:
        self.system = system
        self.start = self.best = self._latest = start

    @lazy
    def _unfinished_rows(self) -> Callable[[SystemPoint], Mask]:
        return lru_cache(maxsize=1)(partial(unfinished_rows, self.system))

    @lazy
    def inside(self) -> SystemPoint:
        """The starting point, moved strictly inside the box."""
        return self.system.move_inside(self.start)

    def is_unfinished(self) -> bool:
        """Whether the best residual exceeds tol and rounding, so that another start could help."""
        return bool(self._unfinished_rows(self.best).any())

    def where_unfinished(self, point: SystemPoint) -> SystemPoint:
        """`point`, but with the blocks that are solved already left as they are."""
        unfinished = self.system.blocks.rows.any(self._unfinished_rows(self.best))
        mixed = blend(self.system, unfinished, point, self.best)
        return mixed if mixed.finite else point

    def runner(
        self,
        method: str,
        steps: Callable[[], Steps],
        handicap: Callable[[], float] = lambda: 1,
        when: Callable[[], bool] = lambda: True,
        **rules: Any,
    ) -> Runner:
        """A stage that runs only while more than rounding is left."""

        def is_needed() -> bool:
            return when() and self.is_unfinished()

        return Runner(method, steps, is_needed, handicap, after=self.take_stock, **rules)

    def take_stock(self, latest: SystemPoint | None) -> None:
        """After a turn, take over the blocks that it improved, unless it only ran off."""
        system = self.system
        self._latest = latest or self._latest
        if system.monitor.has_faded():
            system.monitor.retreat()
        self.best = better_of(system, latest or self.best, system.best())
        # The best point may combine blocks from several points, which the monitor has not seen.
        if system.blocks.count > 1:
            system.offer(self.best)

    def marquardt(self, point: SystemPoint, scale_rows: bool = False) -> Steps:
        try:
            yield from levenberg_marquardt(self.system, point, scale_rows)
        except NoTranspose:
            self.system.monitor.stages.explain("the Jacobian has no transposed product")

    def restarts(self, first: SystemPoint, count: int) -> Iterator[tuple[int, SystemPoint]]:
        for attempt in range(count):
            if not self.is_unfinished():
                return
            self.system.monitor.note(f"restart {attempt + 1}")
            z = restart(self.system.box, first.z, self.best.z, attempt)
            if (point := self.where_unfinished(self.system.evaluate(z))).finite:
                yield attempt, point

    def descend_from(self, point: SystemPoint, scale_rows: bool = False) -> None:
        system = self.system
        self._latest = point
        one_turn(system.monitor, self.runner("newton", partial(Newton(system).steps, point)))
        go_on = partial(self.marquardt, self._latest, scale_rows)
        one_turn(system.monitor, self.runner("levenberg-marquardt", go_on))

    def conclude(self) -> Status:
        """Descend from the best point until |F| stops falling, and say why that is no root."""

        def to_the_minimum() -> Status:
            with suppress(NoTranspose):
                self.take_stock(descend(self.system, self.best))
            return diagnose(self.system, self.best)

        stages = self.system.monitor.stages
        return stages.run("levenberg-marquardt", to_the_minimum) or Status.STALLED
