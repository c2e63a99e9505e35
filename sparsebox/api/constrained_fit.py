"""Running a least-squares fit under general constraints."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sparsebox.api.bounded import Method, active_mask
from sparsebox.api.constrained import solve_constrained
from sparsebox.api.run import Run
from sparsebox.constrained.program import Program
from sparsebox.core.box import Box
from sparsebox.core.options import check_choice, parse_options
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.equations.auto import AutoOptions
from sparsebox.fitting.losses import Loss
from sparsebox.fitting.squares import Squares
from sparsebox.inputs.constraints import Constraints
from sparsebox.inputs.function import VectorFunction
from sparsebox.inputs.objective import released


def fit_options(methods: Mapping[str, Method], given: Any, is_constrained: bool) -> Any:
    """Check a fit's `method`, and return its parsed `options`."""
    name = check_choice("method", given.method, methods)
    if is_constrained and name != "auto":
        raise ValueError(f"method {name!r} takes bounds only. Use 'auto' with constraints.")
    return parse_options(AutoOptions if is_constrained else methods[name][1], given.options)


def solve_constrained_fit(
    run: Run,
    function: VectorFunction,
    loss: Loss,
    rows: list[Any],
    box: Box,
    sizes: Sizes,
    options: Any,
) -> Result:
    """Solve as `minimize` would, and give the result the field names of a fit."""
    monitor, limits = run.monitor, run.monitor.limits
    squares = Squares(function, loss, box, sizes, monitor)
    stacked, residual = Constraints(rows, box, sizes, monitor), squares.residual
    program = Program(squares, stacked, box, monitor, run.algebra)

    def as_fit(result: Result) -> Result:
        f = residual.raw_value(np.ravel(result.x)).copy()
        result.update(cost=result.fun, fun=f, grad=result.pop("jac"))
        return result

    if (callback := monitor.callback) is not None:
        monitor.callback = lambda result: callback(as_fit(result))
    # One evaluation is kept back, for the residuals at the answer.
    monitor.limits = replace(limits, max_nfev=limits.max_nfev - 1)
    with released(squares, stacked, program), np.errstate(all="ignore"):
        result = solve_constrained(run, program, sizes, "auto", options)
        # The limits hold only while there is a best point to end with.
        best, monitor.best, monitor.limits = monitor.best, None, limits
        as_fit(result).update(jac=None, nfev=monitor.nfev)
        result.active_mask = active_mask(result.x, -result.bound_multipliers, box)
        monitor.best = best
        if np.isfinite(result.cost):
            result.jac = residual.reported_jacobian(np.ravel(result.x), result.fun)
        result.update(nfev=monitor.nfev, njev=monitor.njev)
    return result
