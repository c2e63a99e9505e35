"""Running a method for bounds, for `minimize` and for least squares."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsebox.api.run import Run
from sparsebox.bounded.affine_newton import AffineNewtonOptions, affine_newton, degenerate
from sparsebox.bounded.auto import AutoCourse, AutoOptions, auto
from sparsebox.bounded.course import BoxCourse
from sparsebox.bounded.framework import SearchOptions
from sparsebox.bounded.interior_gradient import InteriorGradientOptions, interior_gradient
from sparsebox.bounded.problem import Minimisation
from sparsebox.bounded.projected_gradient import projected_gradient
from sparsebox.bounded.projected_interior import ProjectedInteriorOptions, projected_interior
from sparsebox.bounded.projected_newton import projected_newton
from sparsebox.bounded.saddles import lower_point
from sparsebox.bounded.ubopt import UboptOptions, ubopt
from sparsebox.core.box import Box
from sparsebox.core.result import Result
from sparsebox.core.sizes import Sizes
from sparsebox.core.types import Vector
from sparsebox.fitting.nonlinear import NonlinearLeastSquares
from sparsebox.inputs.objective import Objective, released
from sparsebox_kernels.vectors import max_abs

_ACTIVE_BOUND_RTOL = 1e-6  # The default accuracy of x: a nearer bound may be active.

Method = tuple[Callable[..., None], type]  # The function, and the class of its options.

METHODS: dict[str, Method] = {
    "auto": (auto, AutoOptions),
    "ubopt": (ubopt, UboptOptions),
    "projected-gradient": (projected_gradient, SearchOptions),
    "interior-gradient": (interior_gradient, InteriorGradientOptions),
    "projected-newton": (projected_newton, SearchOptions),
    "affine-newton": (affine_newton, AffineNewtonOptions),
    "projected-interior": (projected_interior, ProjectedInteriorOptions),
}
_NEWTON_METHODS = projected_newton, affine_newton, projected_interior


def solve_bounded(
    run: Run,
    problem: Minimisation,
    sizes: Sizes,
    name: str,
    solver: Callable[..., None],
    options: Any,
) -> Result:
    if solver in _NEWTON_METHODS and not problem.objective.second.may_difference:
        raise ValueError(f"method {name!r} needs a Hessian, which hess='limited-memory' forbids.")
    if solver is auto and problem.objective.second.available:
        problem.escape = partial(lower_point, problem)

    course = (AutoCourse if solver is auto else BoxCourse)(
        problem, sizes, is_warm=run.warm_start is not None
    )
    result = run.solve(course, name, partial(solver, problem, options=options))
    if isinstance(options, AffineNewtonOptions):
        result.degenerate = np.flatnonzero(degenerate(problem.best(), options))
    return result


def solve_fit(
    run: Run,
    problem: Minimisation,
    sizes: Sizes,
    name: str,
    solver: Callable[..., None],
    options: Any,
) -> Result:
    """Call `solve_bounded`, and give the result the field names of SciPy's least squares."""
    assert isinstance(problem.objective, Objective)
    with released(problem.objective, problem):
        result = solve_bounded(run, problem, sizes, name, solver, options)
        result.update(cost=problem.best().value, grad=result.pop("jac"))
        result.active_mask = active_mask(result.x, result.grad, problem.box)
        if isinstance(problem, NonlinearLeastSquares):
            result.jac = problem.reported_jacobian()
    return result


def active_mask(point: Vector, gradient: Vector, box: Box) -> NDArray[np.int_]:
    """Return -1 for an active lower bound, 1 for an active upper bound, and 0 elsewhere.

    Interior methods stop short of a bound. So a bound also counts as active if x is near it, and
    the gradient pushes x towards it by at least the distance that remains.
    """
    x, g = point.ravel(), gradient.ravel()
    near = _ACTIVE_BOUND_RTOL * (max_abs(x) or 1.0)
    lower = x - box.lb <= np.clip(g, 0.0, near)
    upper = box.ub - x <= np.clip(-g, 0.0, near)
    return np.where(lower, -1, upper.astype(int)).reshape(point.shape)
