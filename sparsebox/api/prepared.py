"""A problem whose arguments have been checked once, for any number of solves."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, ClassVar, TypeVar

import numpy as np

from sparsebox.api.run import NEWTON_MAXITER, Run, Settings, check_warm_start
from sparsebox.autodiff.jax_derivatives import Tracer
from sparsebox.core.box import Box
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.inputs.bounds import TwoByTwo, parse_bounds
from sparsebox.inputs.function import VectorFunction

Public = TypeVar("Public", bound=Callable[..., Result])

# The arguments that can change with no new preparation.
PER_SOLVE = frozenset({"x0", "args", "bounds", "warm_start"})


class Prepared(ABC):
    """Each public solver has a subclass, which takes that function's arguments by name."""

    two_by_two: ClassVar[TwoByTwo] = "by type"
    default_maxiter = NEWTON_MAXITER
    size: int | None = None  # the number of variables, if the data say it
    rows: int | None = None  # the length that F must have

    def __init__(self, arguments: Mapping[str, Any], is_lasting: bool = False) -> None:
        self.given = given = SimpleNamespace(**{"args": (), **arguments})
        self.tracer = Tracer(is_lasting)
        self.check()
        self.settings = Settings.read(vars(given), self.default_maxiter)
        check_warm_start(given.warm_start)
        scales = arguments.get("x_scale"), arguments.get("diff_step")
        x0 = np.zeros(self.size or 0) if given.x0 is None and self.size else given.x0
        self.sizes = Sizes.parse(x0, self.size, *scales)
        self.box = self._read_bounds(given.bounds)

    @abstractmethod
    def check(self) -> None:
        """Check the arguments that are this solver's own, and keep what they come to."""

    @abstractmethod
    def run(self, run: Run, sizes: Sizes, box: Box, args: Any) -> Result:
        """Wrap the user's functions, and drive the method."""

    def solve(self, changes: Mapping[str, Any] = {}) -> Result:
        """Solve, with new values for any of the arguments `PER_SOLVE`."""
        given = self.given
        box = self._read_bounds(changes["bounds"]) if "bounds" in changes else self.box
        check_warm_start(warm_start := changes.get("warm_start", given.warm_start))
        if (x0 := changes.get("x0")) is None and given.x0 is None:
            x0 = box.project(self.sizes.start)
        sizes = self.sizes.starting_at(x0, None if warm_start is None else warm_start["x"])
        run = Run(self.settings, warm_start, sizes)
        run.monitor.parts.serve(getattr(given, "fun", getattr(given, "M", None)))
        return self.run(run, sizes, box, changes.get("args", given.args))

    def system_function(
        self, run: Run, sizes: Sizes, box: Box, args: Any, rows: int | None
    ) -> VectorFunction:
        fun, jac = self.tracer.equations(self.given.fun, self.given.jac, args, sizes)
        problem = self.given.jac_sparsity, args, box, sizes, run.monitor
        return VectorFunction(fun, jac, *problem, size=rows, is_system=True)

    def _read_bounds(self, bounds: Any) -> Box:
        return parse_bounds(bounds, self.sizes.start.size, self.two_by_two, self.sizes.grid)


def in_units(box: Box, sizes: Sizes) -> Box:
    return box if sizes.units is None else replace(box, units=sizes.units)


def prepared_by(kind: type[Prepared]) -> Callable[[Public], Public]:
    """Tell `Solver` which class prepares the problems of a public function."""

    def marked(function: Public) -> Public:
        function._preparation = kind, function  # type: ignore[attr-defined]
        return function

    return marked


def preparation_of(function: Any) -> type[Prepared] | None:
    """None unless this is a public solver itself: a user's wrapper may have copied its mark."""
    kind, owner = getattr(function, "_preparation", (None, None))
    return kind if owner is function else None
