"""A problem of `root`, `mcp` or `minimize` as one square system, for `trace` and `solutions`."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sparsebox.api.mcp import mcp
from sparsebox.api.minimize import minimize
from sparsebox.api.prepared import Prepared, in_units, preparation_of
from sparsebox.api.root import root
from sparsebox.api.run import Run
from sparsebox.api.solver import bound_arguments
from sparsebox.complementarity.problem import Complementarity
from sparsebox.core.point import Point
from sparsebox.core.result import Result
from sparsebox.core.types import Vector
from sparsebox.equations.root_system import RootSystem
from sparsebox.inputs.constraints import Constraints, as_list
from sparsebox.inputs.free import FreeVariables
from sparsebox.inputs.objective import Objective
from sparsebox.sensitivities.stationarity import Stationarity


def check_function(function: Any) -> None:
    if not any(function is known for known in (root, mcp, minimize)):
        raise TypeError("function must be sparsebox.root, mcp or minimize.")


def prepare(function: Callable[..., Result], fun: Any, x0: Any, given: Mapping[str, Any]) -> Any:
    kind: Any = preparation_of(function)
    return kind(bound_arguments(function, fun, x0, **given), is_lasting=True)


class SquareSystem:
    """For `minimize` it is the KKT conditions, whose unknowns begin with x."""

    def __init__(self, function: Any, prepared: Prepared, run: Run) -> None:
        given, monitor, sizes = prepared.given, run.monitor, prepared.sizes.starting_at(None, None)
        box, self.sizes = in_units(prepared.box, sizes), sizes
        self._conditions: Stationarity | None = None
        self.is_for_minima = function is minimize
        equations: Any
        monitor.parts.serve(given.fun)
        monitor.keep_partial_start(Point(sizes.start, np.nan, np.inf))  # The limits hold from here.
        if function is minimize:
            derivatives = given.jac, given.hess, given.args, sizes
            fun, jac, hess = prepared.tracer.objective(given.fun, *derivatives)
            second = hess, given.hessp, given.hess_sparsity
            objective = Objective(fun, jac, second, given.args, box, sizes, monitor)
            rows = prepared.tracer.constraints(as_list(given.constraints), sizes)
            stacked = Constraints(rows, box, sizes, monitor)
            equations = Stationarity(objective, stacked, box, box.project(sizes.start))
            self._conditions, box, self._pool = equations, equations.box, objective.pool
        else:
            equations = prepared.system_function(run, sizes, box, given.args, box.size)
        kind = RootSystem if function is root else Complementarity
        self.system = kind(equations, FreeVariables(box), monitor, run.algebra)

    def close(self) -> None:
        if self._conditions:
            self._pool.close()

    def unknowns(self, x: Any, multipliers: list[Vector] | None = None) -> Vector:
        free, x = self.system.free, np.ravel(x)
        return free.reduce(self._conditions.point(x, multipliers) if self._conditions else x)

    def x(self, z: Vector) -> Any:
        return self.sizes.shaped(self.system.free.expand(z)[: self.sizes.start.size].copy())
